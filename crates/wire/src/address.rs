//! IP addresses, and which host of the network owns each.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::num::NonZeroU8;
use core::ops::RangeInclusive;

use crate::hash::mix;

/// The ports handed to sockets that ask for none: Linux's default range.
pub const EPHEMERAL_PORTS: RangeInclusive<u16> = 32768..=60999;
pub const LOOPBACK_V4: IpAddr = IpAddr::V4(core::net::Ipv4Addr::LOCALHOST);
pub const LOOPBACK_V6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);
const HOSTS_V6: u128 = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0x5357, 0x5f00).to_bits();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn wildcard(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Self::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    pub fn loopback(self) -> IpAddr {
        if self == Self::V4 { Ipv4Addr::LOCALHOST.into() } else { LOOPBACK_V6 }
    }

    pub fn other(self) -> Self {
        if self == Self::V4 { Self::V6 } else { Self::V4 }
    }
}

/// An IP address and port. An IPv4-mapped address is always held as the IPv4 one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub ip: IpAddr,
    pub port: u16,
}

impl Address {
    pub fn family(self) -> Family {
        Family::of(self.ip)
    }

    /// Whether a socket that is connected to this address hears `other`. Port 0 stands for any.
    pub fn accepts(self, other: Self) -> bool {
        self.ip == other.ip && (self.port == other.port || self.port == 0)
    }

    #[inline]
    pub fn hash(self, seed: u64) -> u64 {
        let bits = mapped(self.ip).to_bits();
        mix(mix(seed, (bits >> 64) as u64 ^ u64::from(self.port)), bits as u64)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.ip, self.port).fmt(out)
    }
}

pub fn mapped(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

/// One direction of traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub from: Address,
    pub to: Address,
}

impl Flow {
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}

/// A virtual host, 1 to 254.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host(NonZeroU8);

impl Host {
    /// The default host. Its wildcard also answers for `::1` and the rest of 127/8.
    pub const FIRST: Self = Self(NonZeroU8::MIN);

    pub fn new(number: u8) -> Option<Self> {
        NonZeroU8::new(number).filter(|_| number < 255).map(Self)
    }

    pub fn number(self) -> u8 {
        self.0.get()
    }
}

/// What an IP address means in the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Wildcard,
    Host(Host),
    /// `::1`, or an address in 127/8 that is no host's.
    Local,
    Broadcast,
    Multicast,
    /// Unreachable, unless every address is allowed.
    Foreign,
}

/// The IPv4 range that holds the hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subnet {
    /// 127.0.0.N
    Loopback,
    /// 10.53.57.N
    Ten,
    /// The same, as this host sees it: each has a loopback of its own.
    Lan(Host),
}

impl Subnet {
    pub fn base(self) -> Ipv4Addr {
        match self {
            Self::Loopback => Ipv4Addr::new(127, 0, 0, 0),
            Self::Ten | Self::Lan(_) => Ipv4Addr::new(10, 53, 57, 0),
        }
    }

    #[inline]
    pub fn ip(self, host: Host, family: Family) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::from_bits(self.base().to_bits() | u32::from(host.number())).into(),
            Family::V6 => Ipv6Addr::from_bits(HOSTS_V6 | u128::from(host.number())).into(),
        }
    }

    #[inline]
    pub fn scope(self, ip: IpAddr) -> Scope {
        let base = self.base().to_bits();
        let (in_range, last) = match ip {
            IpAddr::V4(ip) => (ip.to_bits() & !0xff == base, ip.to_bits() as u8),
            IpAddr::V6(ip) => (ip.to_bits() & !0xff == HOSTS_V6, ip.to_bits() as u8),
        };
        if let Some(host) = Host::new(last).filter(|_| in_range) {
            return Scope::Host(host);
        }
        match ip {
            _ if ip.is_unspecified() => Scope::Wildcard,
            _ if ip.is_multicast() => Scope::Multicast,
            IpAddr::V4(ip) if ip.is_broadcast() || ip.to_bits() == base | 0x00ff_ffff => Scope::Broadcast,
            _ if ip.is_loopback() && (ip.is_ipv6() || self != Self::Ten) => Scope::Local,
            _ => Scope::Foreign,
        }
    }

    /// The host whose wildcard covers `ip`.
    #[inline]
    pub fn owner(self, ip: IpAddr) -> Option<Host> {
        match self.scope(ip) {
            Scope::Host(host) => Some(host),
            Scope::Local => Some(if let Self::Lan(own) = self { own } else { Host::FIRST }),
            _ => None,
        }
    }

    /// The address from which a socket on `host`'s wildcard talks to `to`. A reply to it must come back.
    #[inline]
    pub fn source(self, host: Host, to: IpAddr) -> IpAddr {
        match self {
            Self::Lan(_) if to.is_loopback() || to.is_unspecified() => Family::of(to).loopback(),
            _ if to == LOOPBACK_V6 && host == Host::FIRST => to,
            _ => self.ip(host, Family::of(to)),
        }
    }

    /// Whether `ip` means another socket on each host.
    #[inline]
    pub fn is_private(self, ip: IpAddr) -> bool {
        matches!(self, Self::Lan(_)) && ip.is_loopback()
    }

    /// The index of the interface that has `ip`: `lo`, or on a LAN also `eth0`.
    pub fn interface(self, ip: IpAddr) -> i32 {
        if matches!(self, Self::Lan(_)) && !ip.is_loopback() { 2 } else { 1 }
    }
}
