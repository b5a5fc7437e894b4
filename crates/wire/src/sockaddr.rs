//! `sockaddr_in` and `sockaddr_in6` as bytes.

use core::net::{IpAddr, Ipv4Addr};

use crate::address::mapped;
use crate::bytes::Reader;
use crate::{Address, Buffer, Family};

pub const AF_UNSPEC: u16 = 0;
pub const AF_INET: u16 = 2;
pub const AF_INET6: u16 = 10;

pub type Sockaddr = Buffer<28>;

/// The `sa_family` field.
#[inline]
pub fn family_field(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_ne_bytes)
}

pub fn number(family: Family) -> u16 {
    if family == Family::V4 { AF_INET } else { AF_INET6 }
}

/// Reads `bytes` in the layout of `family`, whatever their `sa_family` says. `None` if they are too short for it.
#[inline]
pub fn read(bytes: &[u8], family: Family) -> Option<Address> {
    let mut fields = Reader(bytes.get(2..)?);
    let port = u16::from_be_bytes(fields.array()?);
    let next = fields.array::<4>()?;
    let ip = match family {
        Family::V4 => fields.take(8).map(|_| Ipv4Addr::from(next).into())?,
        // Linux accepts the form of RFC 2133, which has no scope.
        Family::V6 => fields.ip()?,
    };
    Some(Address { ip, port })
}

/// The interface that an IPv6 address names, or 0.
pub fn scope_id(bytes: &[u8]) -> u32 {
    bytes.get(24..).and_then(|rest| rest.first_chunk()).map_or(0, |field| u32::from_ne_bytes(*field))
}

pub const INTERFACE_LOCAL: u8 = 1;
pub const LINK_LOCAL: u8 = 2;

/// How far traffic to an IPv6 group may go, as its address says.
pub fn reach_of_group(ip: IpAddr) -> Option<u8> {
    match ip {
        IpAddr::V6(ip) if ip.is_multicast() => Some(ip.octets()[1] & 0xf),
        _ => None,
    }
}

/// `address` as a socket of `family` reports it.
#[inline]
pub fn write(address: Address, family: Family) -> Sockaddr {
    let mut out = Sockaddr::of(&number(family).to_ne_bytes());
    out.put(&address.port.to_be_bytes());
    match (family, address.ip) {
        (Family::V4, IpAddr::V4(ip)) => out.put(&ip.octets()).put(&[0; 8]),
        (Family::V4, IpAddr::V6(_)) => out.put(&[0; 12]),
        (Family::V6, ip) => out.put(&[0; 4]).put(&mapped(ip).octets()).put(&[0; 4]),
    };
    out
}
