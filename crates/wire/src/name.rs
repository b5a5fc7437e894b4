//! The name of a socket's file in the network directory.
//!
//! `T0A0007` is TCP port 7 on host 10, as in the C original. An address that is no host's is spelled out, as in
//! `t7F000101-0007`. On a LAN a loopback address adds its host: `t7F000001@0A-0007`. Further sockets at one address
//! add a slot: `T0A0007.1`.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::bytes::Escaped;
use crate::{Address, Buffer, Family, Host, Scope, Subnet};

/// Holds any file name of ours.
pub type FileName = Buffer<56>;
pub const QUEUE_SUFFIX: &[u8] = b".queue";
const PORT_TABLE_SUFFIX: &[u8] = b".roster";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
}

const LETTERS: [(u8, Protocol, Family); 4] = [
    (b'T', Protocol::Tcp, Family::V4),
    (b'U', Protocol::Udp, Family::V4),
    (b'X', Protocol::Tcp, Family::V6),
    (b'Y', Protocol::Udp, Family::V6),
];

impl Protocol {
    fn letter(self, family: Family) -> u8 {
        LETTERS.iter().find(|row| (row.1, row.2) == (self, family)).map_or(0, |row| row.0)
    }

    /// The file that lists a port's sockets, such as `swrap-U0035.roster`.
    pub fn port_table(self, port: u16) -> FileName {
        *FileName::of(b"swrap-").put(&[self.letter(Family::V4)]).put_hex(port.into(), 4).put(PORT_TABLE_SUFFIX)
    }
}

/// The address part of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Host(Host, Family),
    Other(IpAddr),
    /// On a LAN, at an address that several hosts may have: a loopback address, or one that can move between them.
    Private(Host, IpAddr),
}

impl Place {
    /// Where a socket bound to `ip` by a process on `host` is named. It is also the source of what the socket sends.
    #[inline]
    pub fn of(subnet: Subnet, ip: IpAddr, host: Host) -> Self {
        match subnet.scope(ip) {
            Scope::Host(owner) => Self::Host(owner, Family::of(ip)),
            Scope::Wildcard | Scope::Broadcast | Scope::Multicast => Self::Host(host, Family::of(ip)),
            Scope::Local if subnet.is_private(ip) => Self::Private(host, ip),
            Scope::Local | Scope::Foreign => Self::Other(ip),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    pub protocol: Protocol,
    pub place: Place,
    pub port: u16,
    pub slot: u16,
}

impl Name {
    #[inline]
    pub fn address(self, subnet: Subnet) -> Address {
        let ip = match self.place {
            Place::Host(host, family) => subnet.ip(host, family),
            Place::Other(ip) | Place::Private(_, ip) => ip,
        };
        Address { ip, port: self.port }
    }

    pub fn family(self) -> Family {
        match self.place {
            Place::Host(_, family) => family,
            Place::Other(ip) | Place::Private(_, ip) => Family::of(ip),
        }
    }

    pub fn host(self) -> Option<Host> {
        match self.place {
            Place::Host(host, _) => Some(host),
            Place::Other(_) | Place::Private(..) => None,
        }
    }

    /// The name under which the C original looks for this host and port.
    pub fn plain(self, family: Family) -> Option<Self> {
        Some(Self { place: Place::Host(self.host()?, family), slot: 0, ..self })
    }

    #[inline]
    pub fn write<const N: usize>(self, out: &mut Buffer<N>) {
        let letter = self.protocol.letter(self.family());
        let shortest = |value: u128| (128 - value.leading_zeros()).div_ceil(4).max(1);
        match self.place {
            Place::Host(host, _) => out.put(&[letter]).put_hex(host.number().into(), 2),
            Place::Other(ip) | Place::Private(_, ip) => {
                let bits = match ip {
                    IpAddr::V4(ip) => ip.to_bits().into(),
                    IpAddr::V6(ip) => ip.to_bits(),
                };
                out.put(&[letter.to_ascii_lowercase()]).put_hex(bits, shortest(bits));
                if let Place::Private(host, _) = self.place {
                    out.put(b"@").put_hex(host.number().into(), 2);
                }
                out.put(b"-")
            }
        }
        .put_hex(self.port.into(), 4);
        if self.slot != 0 {
            out.put(b".").put_hex(self.slot.into(), shortest(self.slot.into()));
        }
    }

    #[inline]
    pub fn file(self) -> FileName {
        let mut file = FileName::new();
        self.write(&mut file);
        file
    }

    /// The file that holds the datagrams for which this socket's queue had no room.
    pub fn queue(self) -> FileName {
        *self.file().put(QUEUE_SUFFIX)
    }

    /// Accepts exactly what `write` writes.
    #[inline]
    pub fn parse(file: &[u8]) -> Option<Self> {
        let (letter, rest) = file.split_first()?;
        let &(_, protocol, family) = LETTERS.iter().find(|row| row.0 == letter.to_ascii_uppercase())?;
        let (place, rest) = if letter.is_ascii_uppercase() {
            let (host, rest) = rest.split_at_checked(2)?;
            (Place::Host(Host::new(hex(host)? as u8)?, family), rest)
        } else {
            let (digits, rest) = rest.split_at_checked(rest.iter().position(|&byte| byte == b'-')?)?;
            let (digits, host) = match digits {
                [digits @ .., b'@', high, low] => (digits, Some(Host::new(hex(&[*high, *low])? as u8)?)),
                _ => (digits, None),
            };
            let ip = match family {
                Family::V4 => Ipv4Addr::from_bits(unpadded_hex(digits)?).into(),
                Family::V6 => Ipv6Addr::from_bits(unpadded_hex(digits)?).into(),
            };
            (host.map_or(Place::Other(ip), |host| Place::Private(host, ip)), rest.get(1..)?)
        };
        let (port, rest) = rest.split_at_checked(4)?;
        let slot = if rest.is_empty() { 0 } else { unpadded_hex(rest.strip_prefix(b".")?)? };
        Some(Self { protocol, place, port: hex(port)? as u16, slot })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.file()).fmt(out)
    }
}

#[inline]
fn hex(digits: &[u8]) -> Option<u128> {
    digits.iter().try_fold(0, |value: u128, digit| match digit {
        b'0'..=b'9' => Some(value << 4 | u128::from(digit - b'0')),
        b'A'..=b'F' => Some(value << 4 | u128::from(digit - b'A' + 10)),
        _ => None,
    })
}

fn unpadded_hex<T: TryFrom<u128>>(digits: &[u8]) -> Option<T> {
    hex(digits).filter(|_| digits.len() <= 32 && digits.first().is_some_and(|&first| first != b'0'))?.try_into().ok()
}
