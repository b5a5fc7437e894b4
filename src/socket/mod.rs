//! A wrapped socket, as the kernel describes it: its tag, its name and its annex.

mod store;

use core::ffi::c_int;
use core::net::IpAddr;

use store::TAG_OPTION;
use wire::address::LOOPBACK_V6;
use wire::annex::Key;
use wire::bytes::Reader;
use wire::label::{CaptureId, Label};
use wire::member::{Membership, Traits};
use wire::tag::{Far, Flags, Kind, Near, Pending, Phase, Tag};
use wire::{Address, Buffer, Family, Flow, Host, Member, Name, Place, Scope};

use crate::capture::{Conversation, Side};
use crate::config::{self, Settings};
use crate::net::Network;
use crate::sys::errno::{EBADF, ECONNREFUSED, ECONNRESET, ENOTSOCK, EPIPE, ETIMEDOUT};
use crate::sys::{Errno, Fd, Result, process};
use crate::table::{self, Class};

pub const RECEIVE_BUFFER: Key = Key(libc::SOL_SOCKET as u16, libc::SO_RCVBUF as u16);

#[derive(Clone, Copy)]
pub struct Socket {
    pub fd: Fd,
    pub tag: Tag,
    pub settings: &'static Settings,
    /// The tag as the kernel last had it. `None` for a new socket, which no other call can know of.
    stored: Option<Tag>,
}

/// The type of the Unix socket underneath.
pub fn unix_type(kind: Kind) -> c_int {
    match kind {
        Kind::Tcp => libc::SOCK_STREAM,
        Kind::Udp => libc::SOCK_DGRAM,
        _ => libc::SOCK_SEQPACKET,
    }
}

impl Socket {
    /// A socket that has yet to be saved for the first time.
    pub fn new(fd: Fd, tag: Tag, settings: &'static Settings) -> Self {
        Self { fd, tag, settings, stored: None }
    }

    /// Asks the kernel what `fd` is, and corrects the table. `ENOTSOCK` for anything that is not ours.
    #[inline(never)]
    pub fn look(fd: Fd) -> Result<Self> {
        // Under seccomp, a needless look could get the host killed.
        let barred = process::is_sandboxed() && table::class(fd) == Class::Plain;
        if barred || config::last().is_none() && !config::is_on() {
            return Err(ENOTSOCK);
        }
        let word = fd.number_option(TAG_OPTION);
        let Some(tag) = word.ok().and_then(Tag::decode) else {
            // Programs close a million numbers that were never open, and the table need not grow for those.
            if word == Err(EBADF) {
                table::vacate(fd)
            } else {
                table::remember_plain(fd)
            }
            return Err(ENOTSOCK);
        };
        let settings = table::settings(fd).or_else(config::current_or_last).ok_or(ENOTSOCK)?;
        let socket = Self { fd, tag, settings, stored: Some(tag) };
        if table::class(fd) != socket.class() {
            socket.remember();
        }
        Ok(socket)
    }

    /// The same socket at another number.
    pub fn at(&self, fd: Fd) -> Self {
        Self { fd, ..*self }
    }

    pub fn class(&self) -> Class {
        match self.tag.kind {
            Kind::Udp => Class::Datagram,
            kind if kind != Kind::Tcp || self.settings.capture.is_some() => Class::Watched,
            _ if self.tag.is_connected() && !self.tag.has(Flags::FILED) => Class::Connection,
            _ => Class::Stream,
        }
    }

    pub fn remember(&self) {
        table::remember(self.fd, self.class(), self.settings);
    }

    pub fn network(&self) -> Network {
        Network { settings: self.settings, subnet: self.tag.subnet }
    }

    fn annexed_ip(&self, key: Key) -> IpAddr {
        self.annex().get(key).and_then(|value| Reader(value).ip()).unwrap_or(self.tag.family.wildcard())
    }

    /// The socket's name, and the capture that it speaks of. An accepted socket has its listener's.
    pub fn label(&self) -> Option<(Name, CaptureId)> {
        if !self.tag.has(Flags::FILED | Flags::LABELLED | Flags::ACCEPTED) {
            return None;
        }
        Some(match Label::parse(&self.fd.unix_name().ok()?)? {
            Label::File { name, capture } => (name, capture.unwrap_or(0)),
            Label::Client(name) => (name, 0),
            Label::Courier(envelope) => (self.name_for(envelope.flow.from), 0),
        })
    }

    pub fn name(&self) -> Option<Name> {
        self.label().map(|(name, _)| name)
    }

    /// The name that this socket would first try for `address`.
    pub fn name_for(&self, address: Address) -> Name {
        let place = Place::of(self.tag.subnet, address.ip, self.settings.host);
        Name { protocol: self.tag.kind.protocol(), place, port: address.port, slot: 0 }
    }

    /// The address given to `bind`, for a socket that is named `name`.
    pub fn bound_ip(&self, name: Option<Name>) -> IpAddr {
        let Some(name) = name else { return self.tag.family.wildcard() };
        match self.tag.near {
            Near::Unbound => self.tag.family.wildcard(),
            Near::AsNamed => name.address(self.tag.subnet).ip,
            Near::Wildcard => name.family().wildcard(),
            Near::OtherFamily => self.tag.subnet.ip(name.host().unwrap_or(Host::FIRST), name.family().other()),
            Near::LoopbackV6 => LOOPBACK_V6,
            Near::InAnnex => self.annexed_ip(Key::NEAR),
        }
    }

    pub fn set_bound_ip(&mut self, name: Name, ip: IpAddr) -> Result<()> {
        let spellings = [Near::AsNamed, Near::Wildcard, Near::OtherFamily, Near::LoopbackV6];
        let says_it = |&near: &Near| Self { tag: Tag { near, ..self.tag }, ..*self }.bound_ip(Some(name)) == ip;
        self.tag.near = spellings.into_iter().find(says_it).unwrap_or(Near::InAnnex);
        if self.tag.near == Near::InAnnex {
            self.annotate(Key::NEAR, Some(Buffer::<16>::new().put_ip(ip)))
        } else {
            Ok(())
        }
    }

    pub fn peer(&self) -> Option<Address> {
        let ip = match self.tag.far {
            Far::None => return None,
            Far::Host(host, family) => self.tag.subnet.ip(host, family),
            Far::LoopbackV6 => LOOPBACK_V6,
            Far::InAnnex => self.annexed_ip(Key::FAR),
        };
        Some(Address { ip, port: self.tag.far_port })
    }

    pub fn set_peer(&mut self, peer: Address) -> Result<()> {
        self.tag.far_port = peer.port;
        self.tag.far = match self.tag.subnet.scope(peer.ip) {
            Scope::Host(host) => Far::Host(host, peer.family()),
            _ if peer.ip == LOOPBACK_V6 => Far::LoopbackV6,
            _ => self.annotate(Key::FAR, Some(Buffer::<16>::new().put_ip(peer.ip))).map(|()| Far::InAnnex)?,
        };
        Ok(())
    }

    /// What `getsockname` says.
    pub fn local(&self) -> Address {
        let name = self.name();
        let hidden = self.tag.kind == Kind::Udp && self.tag.has(Flags::PORT_RELEASED);
        let bound = self.bound_ip(name);
        let ip = self
            .peer()
            .filter(|_| bound.is_unspecified())
            .map_or(bound, |peer| source(self.network(), name, bound, peer.ip));
        let unclaimed = || self.annex().get(Key::PORT).and_then(|port| Reader(port).u16()).unwrap_or(0);
        Address { ip, port: name.filter(|_| !hidden).map_or_else(unclaimed, |name| name.port) }
    }

    /// How the network should see the socket once it is bound to `ip` under `name`.
    pub fn member_at(&self, name: Name, ip: IpAddr) -> Member {
        let traits = [
            (Traits::DUAL, ip == Family::V6.wildcard() && !self.tag.has(Flags::V6_ONLY)),
            (Traits::REUSE_ADDRESS, self.tag.has(Flags::REUSE_ADDRESS)),
            (Traits::REUSE_PORT, self.tag.has(Flags::REUSE_PORT)),
            (Traits::LISTENING, self.tag.phase == Phase::Listening),
        ];
        let member = Member::new(name, ip, traits.into_iter().filter(|row| row.1).map(|row| row.0).collect());
        let buffer = (self.tag.kind == Kind::Udp).then(|| self.annex().int(RECEIVE_BUFFER)).flatten();
        Member { peer: self.peer(), buffer: buffer.unwrap_or(0) as u32, ..member }
    }

    /// How the network should see the socket, if it owns a file.
    pub fn member(&self) -> Option<Member> {
        let name = self.tag.has(Flags::FILED).then(|| self.name()).flatten()?;
        let ip =
            if self.tag.near == Near::Unbound { name.address(self.tag.subnet).ip } else { self.bound_ip(Some(name)) };
        Some(self.member_at(name, ip))
    }

    /// Tells the network how the socket is now.
    pub fn publish(&mut self) -> Result<()> {
        if !self.tag.has(Flags::FILED) {
            return Ok(());
        }
        // Read under the lock, so that the last to publish has everybody's changes.
        let lock = self.network().directory().lock();
        self.catch_up()?;
        let Some(member) = self.member() else { return Ok(()) };
        let annex = self.annex();
        let joined = || {
            annex.entries().filter(|entry| entry.0 == Key::MEMBERSHIP).filter_map(|entry| Membership::decode(entry.1))
        };
        // A group that was joined on several interfaces is heard once.
        let distinct =
            joined().enumerate().filter(|(index, this)| !joined().take(*index).any(|earlier| earlier == *this));
        self.network().publish(&lock, member, distinct.map(|(_, membership)| membership))
    }

    /// The pending error, which is cleared. The tag must be saved afterwards.
    pub fn take_error(&mut self) -> Option<Errno> {
        if self.tag.is_spent() {
            let _ = self.fd.number_option(libc::SO_ERROR);
        }
        match core::mem::replace(&mut self.tag.pending, Pending::None) {
            Pending::None => None,
            Pending::Refused => Some(ECONNREFUSED),
            Pending::TimedOut => Some(ETIMEDOUT),
            Pending::BrokenPipe => Some(EPIPE),
            Pending::Reset => Some(ECONNRESET),
        }
    }

    /// Fails with the pending error, if there is one, and clears it.
    pub fn report_error(&mut self) -> Result<()> {
        self.take_error().map_or(Ok(()), |errno| self.save().and(Err(errno)))
    }

    /// From this end to its peer.
    pub fn flow(&self) -> Option<Flow> {
        self.peer().map(|to| Flow { from: self.local(), to })
    }

    /// This end of a stream, if it has a peer and is captured.
    pub fn conversation(&self) -> Option<Conversation> {
        let flow = self.settings.capture.filter(|_| self.tag.kind != Kind::Udp).and_then(|_| self.flow())?;
        Some(Conversation {
            settings: self.settings,
            protocol: self.tag.kind.protocol(),
            flow,
            side: if self.tag.has(Flags::ACCEPTED) { Side::Server } else { Side::Client },
            fd: self.fd,
            exposed: self.tag.has(Flags::EXPOSED),
        })
    }
}

/// The address from which a socket that is named `name` and bound to `bound` talks to `to`.
#[inline]
pub fn source(network: Network, name: Option<Name>, bound: IpAddr, to: IpAddr) -> IpAddr {
    match network.subnet.scope(bound) {
        Scope::Host(_) | Scope::Local | Scope::Foreign => bound,
        _ => network.subnet.source(name.map_or(network.settings.host, |name| name.host().unwrap_or(Host::FIRST)), to),
    }
}
