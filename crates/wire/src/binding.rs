//! What the network knows of a bound socket, and Linux's rules for who may share a port and who receives.
//!
//! A socket that is alone at a host's address or wildcard is described by the mode of its file. Any other is listed
//! in its port's port table, a file of fixed-size records.

use core::net::IpAddr;

use bitflags::bitflags;

use crate::address::LOOPBACK_V6;
use crate::bytes::Reader;
use crate::hash::hash;
use crate::{Address, Buffer, Family, Flow, Host, Name, Place, Protocol, Scope, Subnet};

bitflags! {
    pub struct Traits: u8 {
        /// Bound to `::`, and takes IPv4 too.
        const DUAL = 1;
        const REUSE_ADDRESS = 2;
        const REUSE_PORT = 4;
        const LISTENING = 8;
        /// Made by the C original, which understands only bare payload from plain names.
        const ORIGINAL = 16;
        /// The writer of this record keeps the port table's journal, as those of format 1 do not.
        const JOURNALED = 32;
        /// On a LAN, `SO_BINDTODEVICE` has tied it to `lo`, or to `eth0`.
        const ONLY_LOOPBACK = 64;
        const ONLY_ETHERNET = 128;
    }
}

const DEVICES: Traits = Traits::ONLY_LOOPBACK.union(Traits::ONLY_ETHERNET);

/// Everybody may connect: the directory is the only gate. With no other bit set, it means "see the port table".
pub const LISTED_MODE: u32 = 0o666;
const ALONE_MODE: u32 = 0o1666;
const WILDCARD_MODE: u32 = 0o100;
const TRAIT_MODES: [(Traits, u32); 2] = [(Traits::REUSE_ADDRESS, 0o010), (Traits::LISTENING, 0o001)];

pub const RECORD_LEN: usize = 128;

/// A multicast group, and the one source that is wanted from it, if only one is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

impl Membership {
    pub fn encode(self) -> Buffer<32> {
        *Buffer::new().put_ip(self.group).put_ip(self.source.unwrap_or(Family::V6.wildcard()))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(bytes);
        let group = fields.ip().filter(IpAddr::is_multicast)?;
        Some(Self { group, source: Some(fields.ip()?).filter(|ip| !ip.is_unspecified()) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub name: Name,
    /// The address given to `bind`.
    pub ip: IpAddr,
    pub traits: Traits,
    /// The peer of a connected socket.
    pub peer: Option<Address>,
    /// `SO_RCVBUF`, or 0 for the default.
    pub buffer: u32,
    /// Higher for a socket bound later.
    pub order: u32,
    /// A socket has one record without a membership, and one more for each membership.
    pub membership: Option<Membership>,
    /// Of a socket at an address that is no host's, the host of the process that bound it.
    pub bound_by: Option<Host>,
}

impl Binding {
    pub fn new(name: Name, ip: IpAddr, traits: Traits) -> Self {
        Self { name, ip, traits, peer: None, buffer: 0, order: 0, membership: None, bound_by: None }
    }

    /// The socket at a plain name, from the permission bits of its file. `None` if the port table describes it.
    pub fn from_mode(subnet: Subnet, name: Name, mode: u32) -> Option<Self> {
        let ip = name.address(subnet).ip;
        if mode & ALONE_MODE != ALONE_MODE {
            return (mode != LISTED_MODE).then(|| Self::new(name, ip, Traits::ORIGINAL | Traits::LISTENING));
        }
        let traits = TRAIT_MODES.iter().filter(|(_, bit)| mode & bit != 0).map(|&(traits, _)| traits).collect();
        Some(Self::new(name, if mode & WILDCARD_MODE != 0 { name.family().wildcard() } else { ip }, traits))
    }

    /// The permission bits that say all there is to say of this socket, if any do.
    pub fn mode(&self, subnet: Subnet) -> Option<u32> {
        let traits = TRAIT_MODES.iter().filter(|(traits, _)| self.traits.contains(*traits)).map(|(_, bit)| bit);
        let mode = ALONE_MODE | traits.sum::<u32>() | if self.ip.is_unspecified() { WILDCARD_MODE } else { 0 };
        let plain = self.name.plain(self.name.family())?;
        (Self::from_mode(subnet, plain, mode) == Some(*self)).then_some(mode)
    }

    pub fn encode(&self) -> Buffer<RECORD_LEN> {
        let none = Address { ip: Family::V6.wildcard(), port: 0 };
        let mut record = Buffer::of(&self.name.file());
        record.put([0; 48].get(record.len()..).unwrap_or_default());
        let bound_by = self.bound_by.map_or(0, Host::number);
        record.put_ip(self.ip).put(&[self.traits.bits(), bound_by]).put_address(self.peer.unwrap_or(none));
        record.put(&self.buffer.to_le_bytes()).put(&self.order.to_le_bytes());
        *record.put(&self.membership.map_or(Buffer::of(&[0; 32]), Membership::encode)).seal()
    }

    pub fn decode(record: &[u8]) -> Option<Self> {
        let mut fields = Reader::sealed(record)?;
        Some(Self {
            name: Name::parse(fields.take(48)?.split(|&byte| byte == 0).next()?)?,
            ip: fields.ip()?,
            traits: Traits::from_bits_truncate(fields.u8()?),
            bound_by: Host::new(fields.u8()?),
            peer: Some(fields.address()?).filter(|peer| !peer.ip.is_unspecified()),
            buffer: fields.u32()?,
            order: fields.u32()?,
            membership: Membership::decode(fields.take(32)?),
        })
    }

    pub fn reach(&self) -> Reach {
        Reach { name: self.name, wildcard: self.ip.is_unspecified(), dual: self.traits.contains(Traits::DUAL) }
    }

    /// The address that the socket holds now: connecting narrows a wildcard to one address.
    pub fn local_ip(&self, subnet: Subnet) -> IpAddr {
        match (self.peer, self.name.host()) {
            (Some(peer), Some(host)) if self.ip.is_unspecified() => subnet.source(host, peer.ip),
            _ => self.ip,
        }
    }

    /// Whether the socket is bound to a wildcard that includes `family`.
    pub fn takes_any(&self, subnet: Subnet, family: Family) -> bool {
        self.local_ip(subnet).is_unspecified() && (Family::of(self.ip) == family || self.traits.contains(Traits::DUAL))
    }

    /// The host that the socket is on. Each foreign address is a machine of its own.
    pub fn host(&self, subnet: Subnet) -> Option<Host> {
        match self.name.place {
            Place::Host(host, _) | Place::Private(host, _) => Some(host),
            Place::Other(_) => subnet.owner(self.ip),
        }
    }

    /// Whether some address is both sockets'.
    pub fn overlaps(&self, subnet: Subnet, other: &Self) -> bool {
        let ours = self.local_ip(subnet);
        let theirs = other.local_ip(subnet);
        let covers = |wide: &Self, narrow: &Self, ip| {
            wide.takes_any(subnet, Family::of(ip))
                || narrow.traits.contains(Traits::DUAL) && wide.takes_any(subnet, Family::V4)
        };
        let covered = covers(self, other, theirs) || covers(other, self, ours);
        let devices_differ = (self.traits | other.traits).contains(DEVICES);
        self.host(subnet) == other.host(subnet) && !devices_differ && (ours == theirs || covered)
    }

    /// Whether this socket may join `other` at an address and port.
    pub fn may_share_with(&self, other: &Self) -> bool {
        let both = self.traits & other.traits;
        both.contains(Traits::REUSE_PORT)
            || both.contains(Traits::REUSE_ADDRESS) && !other.traits.contains(Traits::LISTENING)
    }

    /// Whether a connected socket lets traffic from `from` in.
    pub fn hears(&self, from: Address) -> bool {
        self.peer.is_none_or(|peer| peer.accepts(from))
    }

    /// The socket's claim on unicast `flow`, whose destination is `host`'s, if it has one. The greatest claim receives.
    pub fn claim(&self, subnet: Subnet, flow: Flow, host: Option<Host>) -> Option<(u8, u64)> {
        let is_private = subnet.is_private(flow.to.ip) || matches!(self.name.place, Place::Private(..));
        let exact = self.local_ip(subnet) == flow.to.ip && (!is_private || self.host(subnet) == host);
        let covered = self.takes_any(subnet, flow.to.family()) && self.name.host() == host;
        let open = self.name.protocol == Protocol::Udp || self.traits.contains(Traits::LISTENING);
        let other_device = if flow.to.ip.is_loopback() { Traits::ONLY_ETHERNET } else { Traits::ONLY_LOOPBACK };
        if !(open && (exact || covered) && self.hears(flow.from)) || self.traits.contains(other_device) {
            return None;
        }
        let single_family = !self.traits.contains(Traits::DUAL) && flow.to.ip.is_ipv4();
        let rank = u8::from(exact) << 2 | u8::from(self.peer.is_some()) << 1 | u8::from(single_family);
        // A group spreads flows by their source; otherwise the newest socket wins.
        let spread = self.traits.contains(Traits::REUSE_PORT) && self.peer.is_none();
        Some((
            rank,
            if spread { hash(flow.from.hash(0), &self.name.file()) >> 32 } else { u64::from(self.order) << 32 },
        ))
    }

    /// Whether unicast to the host's own address in `family` can end at this socket.
    pub fn answers_for_host(&self, subnet: Subnet, family: Family) -> bool {
        let exact = matches!(subnet.scope(self.ip), Scope::Host(_));
        Family::of(self.ip) == family && (exact || self.ip.is_unspecified()) || self.traits.contains(Traits::DUAL)
    }
}

/// As much of a receiver as both ends need to agree on what a bare name means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    pub name: Name,
    pub wildcard: bool,
    pub dual: bool,
}

impl Reach {
    /// The addresses that the receiver assumes for traffic from `sender`. A sender that means others must say so.
    #[inline]
    pub fn assume(self, subnet: Subnet, sender: Name) -> Flow {
        let mut flow = Flow { from: sender.address(subnet), to: self.name.address(subnet) };
        if let (true, Place::Host(host, family)) = (self.wildcard, self.name.place) {
            flow.to.ip = match flow.from.ip {
                LOOPBACK_V6 if host == Host::FIRST => LOOPBACK_V6,
                ip if subnet.is_private(ip) => sender.family().loopback(),
                _ => subnet.ip(host, if self.dual { sender.family() } else { family }),
            };
        }
        if let Some(host) = sender.host() {
            flow.from.ip = subnet.source(host, flow.to.ip);
        }
        flow
    }
}
