//! Turning the address that a program gives into a destination in the network.

use core::net::IpAddr;

use wire::address::LOOPBACK_V6;
use wire::sockaddr::{self, AF_INET, AF_INET6};
use wire::tag::{Flags, Kind, Tag};
use wire::{Address, Family, Flow, Name, Scope};

use crate::net::Network;
use crate::socket;
use crate::sys::Result;
use crate::sys::errno::{EACCES, EAFNOSUPPORT, EINVAL, ENETUNREACH};

/// Reads the address given to `connect`. As in the C original, an IPv4 one makes an IPv6 socket an IPv4 socket.
pub fn of_connect(tag: &mut Tag, given: &[u8]) -> Result<Address> {
    let field = sockaddr::family_field(given);
    if field == Some(AF_INET) && given.len() >= size_of::<libc::sockaddr_in>() && !tag.has(Flags::V6_ONLY) {
        tag.family = Family::V4;
    }
    let address = sockaddr::read(given, tag.family).ok_or(EINVAL)?;
    match (tag.family, field) {
        (Family::V4, Some(AF_INET)) | (Family::V6, Some(AF_INET6)) => Ok(address),
        _ => Err(EAFNOSUPPORT),
    }
}

/// The addresses of traffic to `to` from a socket that is named `name` and bound to `bound`.
#[inline]
pub fn route(network: Network, tag: &Tag, name: Option<Name>, bound: IpAddr, mut to: Address) -> Result<Flow> {
    let subnet = network.subnet;
    if to.ip.is_unspecified() {
        // The wildcard means this host, or for IPv4 the address that the socket is bound to.
        let loopback = if to.ip.is_ipv4() || bound.is_ipv4() { Family::V4.wildcard() } else { LOOPBACK_V6 };
        let exact = to.ip.is_ipv4() && bound.is_ipv4();
        to.ip = socket::source(network, name, if exact { bound } else { to.ip }, loopback);
    }
    match subnet.scope(to.ip) {
        _ if to.ip.is_ipv4() && tag.has(Flags::V6_ONLY) || !network.has(to.ip) => return Err(ENETUNREACH),
        _ if to.ip.is_ipv6() && bound.is_ipv4() => return Err(EAFNOSUPPORT),
        Scope::Broadcast | Scope::Multicast if tag.kind != Kind::Udp => return Err(ENETUNREACH),
        // An IPv6 socket keeps a mapped broadcast address as its source, and nothing is routed from there.
        _ if tag.family == Family::V6 && subnet.scope(bound) == Scope::Broadcast => return Err(ENETUNREACH),
        Scope::Broadcast if !tag.has(Flags::BROADCAST) => return Err(EACCES),
        _ => {}
    }
    // A dual-stack socket that is connected over IPv6 can still send to IPv4.
    let bound = if Family::of(bound) == to.family() { bound } else { to.family().wildcard() };
    let from = Address { ip: socket::source(network, name, bound, to.ip), port: name.map_or(0, |name| name.port) };
    Ok(Flow { from, to })
}
