//! Turning the address that a program gives into a destination in the network.

use core::net::IpAddr;

use wire::address::LOOPBACK_V6;
use wire::sockaddr::{self, AF_INET, AF_INET6, LINK_LOCAL};
use wire::tag::{Flags, Kind, Tag};
use wire::variable::Quirks;
use wire::{Address, Family, Flow, Name, Scope};

use crate::config::Settings;
use crate::log::log;
use crate::net::Network;
use crate::socket::{self, Change, Socket};
use crate::sys::Result;
use crate::sys::errno::{EACCES, EAFNOSUPPORT, EINVAL, ENETUNREACH};

/// Reads the address given to `connect`. As in the C original, an IPv4 one makes an IPv6 socket an IPv4 socket.
#[inline]
pub fn of_connect(socket: &mut Socket, given: &[u8]) -> Result<Address> {
    let field = sockaddr::family_field(given);
    let crosses = socket.tag.family == Family::V6 && field == Some(AF_INET);
    if crosses
        && given.len() >= size_of::<libc::sockaddr_in>()
        && !socket.tag.has(Flags::V6_ONLY)
        && socket.settings().quirks != Quirks::None
    {
        become_ipv4(socket)?;
    }
    match (socket.tag.family, field) {
        (Family::V4, Some(AF_INET)) | (Family::V6, Some(AF_INET6)) => {
            sockaddr::read(given, socket.tag.family).ok_or(EINVAL)
        }
        // Linux lets a UDP socket take it for a mapped address.
        _ if crosses && socket.tag.kind == Kind::Udp && socket.tag.has(Flags::V6_ONLY) => Err(EAFNOSUPPORT),
        _ if crosses && socket.tag.kind == Kind::Udp => sockaddr::read(given, Family::V4).ok_or(EINVAL),
        (family, _) => Err(sockaddr::read(given, family).map_or(EINVAL, |_| EAFNOSUPPORT)),
    }
}

#[cold]
fn become_ipv4(socket: &mut Socket) -> Result<()> {
    let mut change = Change::of(socket);
    change.tag.family = Family::V4;
    change.commit(socket)
}

/// Whether an IPv6 address whose length is too short is read whole all the same, as the C original does.
#[cold]
pub fn reads_short_addresses(settings: &Settings) -> bool {
    if settings.quirks != Quirks::All {
        log!(WARN, "address", "an IPv6 address is too short; SOCKET_WRAPPER_QUIRKS=all would read it whole");
    }
    settings.quirks == Quirks::All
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
    // A LAN's default route takes any datagram, and its gateway leads no further.
    let has_route = network.is_lan() && tag.kind == Kind::Udp && to.ip.is_ipv4() || network.has(to.ip);
    match subnet.scope(to.ip) {
        _ if to.ip.is_ipv4() && tag.has(Flags::V6_ONLY) || !has_route => return Err(ENETUNREACH),
        _ if to.ip.is_ipv6() && bound.is_ipv4() => return Err(EAFNOSUPPORT),
        Scope::Host(host) if subnet.is_private(bound) && subnet.owner(bound) != Some(host) => {
            return Err(if bound.is_ipv4() { EINVAL } else { ENETUNREACH });
        }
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

/// Fails if `flow` would leave its host, as it cannot from a socket that is tied to `lo`.
#[cold]
pub fn check_loopback(network: Network, flow: Flow) -> Result<()> {
    let host = network.holder(flow.to.ip).or(network.subnet.owner(flow.to.ip));
    if host == Some(network.settings.host) { Ok(()) } else { Err(ENETUNREACH) }
}

/// Fails if `given` names a group that reaches no further than a link, on any of a LAN host's links but `eth0`.
#[cold]
pub fn check_group_scope(network: Network, group: IpAddr, given: &[u8]) -> Result<()> {
    let needs_link = network.is_lan() && sockaddr::reach_of_group(group).is_some_and(|reach| reach <= LINK_LOCAL);
    if needs_link && !matches!(sockaddr::scope_id(given), 0 | 2) { Err(ENETUNREACH) } else { Ok(()) }
}
