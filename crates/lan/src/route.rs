//! `NETLINK_ROUTE`: links, addresses and routes.

use std::net::IpAddr;

use libc::{EINVAL, ENETUNREACH, ENODEV, EOPNOTSUPP, EPERM};
use netlink_packet_core::{DefaultNla, NlasIterator};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, AddressScope, CacheInfo,
};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage, State};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use wire::lan::GATEWAY;
use wire::{Family, sockaddr};

use crate::interfaces::{Interface, Interfaces, QUEUE_LENGTH, prefix};
use crate::reply::{Answer, emit};

/// The highest type that Linux knows.
const LAST_TYPE: u16 = 127;

fn family(ip: IpAddr) -> u8 {
    sockaddr::number(Family::of(ip)) as u8
}

/// `ip address add` or `del` on `eth0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressChange {
    pub adds: bool,
    pub ip: IpAddr,
    pub len: u8,
}

/// Carries a change out, or gives an errno.
pub type Change<'a> = &'a mut dyn FnMut(AddressChange) -> Result<(), i32>;

pub(crate) fn answer(all: &Interfaces, kind: u16, dump: bool, body: &[u8], change: Change<'_>) -> Answer {
    let asked = body.first().copied().unwrap_or(0);
    // A family that has no such table gets those of all.
    let wanted = |ip: IpAddr| asked == family(ip) || !matches!(asked.into(), libc::AF_INET | libc::AF_INET6);
    let addresses =
        || all.iter().flat_map(|interface| interface.addresses.iter().map(move |&(ip, len)| (interface, ip, len)));
    let by_family = || {
        addresses().filter(|it| it.1.is_ipv4()).chain(addresses().filter(|it| it.1.is_ipv6())).filter(|it| wanted(it.1))
    };
    match kind {
        LAST_TYPE.. => Err(EOPNOTSUPP),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => change(read_change(all, kind, body)?).map(|()| Vec::new()),
        // Of each four types, the third asks and the others change.
        _ if kind % 4 != 2 => Err(EPERM),
        libc::RTM_GETLINK if dump => Ok(all.iter().map(link).collect()),
        libc::RTM_GETLINK => find_link(all, body).map(|interface| vec![link(interface)]),
        libc::RTM_GETADDR if dump => Ok(by_family().map(|(interface, ip, len)| address(interface, ip, len)).collect()),
        libc::RTM_GETROUTE if dump => {
            let mut all_routes = Vec::from_iter(wanted(GATEWAY).then(|| default_route(&all[1])));
            for route in by_family().flat_map(|(interface, ip, len)| routes(interface, ip, len)) {
                all_routes.extend((!all_routes.contains(&route)).then_some(route));
            }
            Ok(all_routes)
        }
        libc::RTM_GETROUTE => find_route(all, body).map(|route| vec![route]),
        _ if dump => Ok(Vec::new()),
        _ => Err(EOPNOTSUPP),
    }
}

/// The value of an attribute that follows a header of `len` bytes.
fn attribute(body: &[u8], len: usize, kind: u16) -> Result<Option<Vec<u8>>, i32> {
    let all: Result<Vec<_>, _> = NlasIterator::new(body.get(len..).ok_or(EINVAL)?).collect();
    Ok(all.map_err(|_| EINVAL)?.iter().find(|it| it.kind() == kind).map(|it| it.value().into()))
}

fn read_ip(bytes: Vec<u8>) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|bytes| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

fn read_change([lo, eth0]: &Interfaces, kind: u16, body: &[u8]) -> Result<AddressChange, i32> {
    let &[asked, len, _, _, index @ ..] = body.first_chunk::<8>().ok_or(EINVAL)?;
    match u32::from_ne_bytes(index) {
        index if index == eth0.index => {}
        index if index == lo.index => return Err(EPERM),
        _ => return Err(ENODEV),
    }
    let given = attribute(body, 8, libc::IFA_LOCAL)?.or(attribute(body, 8, libc::IFA_ADDRESS)?);
    let ip = given.and_then(read_ip).filter(|&ip| family(ip) == asked && len <= whole_length(ip)).ok_or(EINVAL)?;
    Ok(AddressChange { adds: kind == libc::RTM_NEWADDR, ip, len })
}

fn whole_length(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { 32 } else { 128 }
}

/// What a monitor hears of a change, and the group that it must have joined for that.
pub(crate) fn announcement(eth0: &Interface, change: AddressChange) -> (u32, (u16, Vec<u8>)) {
    let group = if change.ip.is_ipv4() { libc::RTMGRP_IPV4_IFADDR } else { libc::RTMGRP_IPV6_IFADDR };
    let (_, message) = address(eth0, change.ip, change.len);
    (group as u32, (if change.adds { libc::RTM_NEWADDR } else { libc::RTM_DELADDR }, message))
}

fn find_link<'a>(all: &'a [Interface], body: &[u8]) -> Result<&'a Interface, i32> {
    let name = attribute(body, size_of::<libc::ifinfomsg>(), libc::IFLA_IFNAME)?;
    let found = match (&body[4..8], name) {
        ([0, 0, 0, 0], None) => return Err(EINVAL),
        ([0, 0, 0, 0], Some(name)) => {
            all.iter().find(|it| name.split(|&byte| byte == 0).next() == Some(it.name.as_bytes()))
        }
        (index, _) => all.iter().find(|it| index == it.index.to_ne_bytes()),
    };
    found.ok_or(ENODEV)
}

fn link(interface: &Interface) -> (u16, Vec<u8>) {
    let mut message = LinkMessage::default();
    let ethernet = interface.broadcast.is_some();
    message.header.index = interface.index;
    message.header.link_layer_type = interface.hardware.0.into();
    message.header.flags = LinkFlags::from_bits_retain(interface.flags);
    message.attributes = vec![
        LinkAttribute::IfName(interface.name.into()),
        LinkAttribute::TxQueueLen(QUEUE_LENGTH),
        LinkAttribute::OperState(if ethernet { State::Up } else { State::Unknown }),
        LinkAttribute::Mtu(interface.mtu),
        LinkAttribute::MinMtu(if ethernet { 68 } else { 0 }),
        LinkAttribute::MaxMtu(if ethernet { 65_535 } else { 0 }),
        LinkAttribute::NumTxQueues(1),
        LinkAttribute::NumRxQueues(1),
        LinkAttribute::GsoMaxSegs(65_535),
        LinkAttribute::GsoMaxSize(65_536),
        LinkAttribute::Group(0),
        LinkAttribute::Carrier(1),
        LinkAttribute::Qdisc("noqueue".into()),
        LinkAttribute::Address(interface.hardware.1.into()),
        LinkAttribute::Broadcast(vec![if ethernet { 0xff } else { 0 }; 6]),
    ];
    // Linux always sends these, so readers count on them. The sizes are those of the counters and the device's map.
    let zeros = [
        (libc::IFLA_LINKMODE, 1),
        (libc::IFLA_PROMISCUITY, 4),
        (libc::IFLA_CARRIER_CHANGES, 4),
        (libc::IFLA_PROTO_DOWN, 1),
        (libc::IFLA_MAP, 32),
        (libc::IFLA_STATS64, 192),
        (libc::IFLA_STATS, 96),
    ];
    message.attributes.extend(zeros.map(|(kind, len)| LinkAttribute::Other(DefaultNla::new(kind, vec![0; len]))));
    emit(libc::RTM_NEWLINK, &message)
}

fn address(interface: &Interface, ip: IpAddr, len: u8) -> (u16, Vec<u8>) {
    let mut message = AddressMessage::default();
    let mut lifetime = CacheInfo::default();
    (lifetime.ifa_preferred, lifetime.ifa_valid) = (u32::MAX, u32::MAX);
    message.header.family = AddressFamily::from(family(ip));
    (message.header.prefix_len, message.header.index) = (len, interface.index);
    message.header.flags = AddressHeaderFlags::Permanent;
    message.header.scope = if ip.is_loopback() { AddressScope::Host } else { AddressScope::Universe };
    message.attributes.push(AddressAttribute::Address(ip));
    if ip.is_ipv4() {
        message.attributes.push(AddressAttribute::Local(ip));
        let is_first = ip == interface.addresses[0].0;
        message.attributes.extend(interface.broadcast.filter(|_| is_first).map(AddressAttribute::Broadcast));
        message.attributes.push(AddressAttribute::Label(interface.name.into()));
    }
    message
        .attributes
        .extend([AddressAttribute::Flags(AddressFlags::Permanent), AddressAttribute::CacheInfo(lifetime)]);
    emit(libc::RTM_NEWADDR, &message)
}

fn place(ip: IpAddr) -> RouteAddress {
    match ip {
        IpAddr::V4(ip) => RouteAddress::Inet(ip),
        IpAddr::V6(ip) => RouteAddress::Inet6(ip),
    }
}

fn default_route(eth0: &Interface) -> (u16, Vec<u8>) {
    let mut message = route(eth0.index, (Family::V4.wildcard(), 0), GATEWAY, RouteType::Unicast);
    message.header.protocol = RouteProtocol::Boot;
    message.attributes.splice(1..3, [RouteAttribute::Gateway(place(GATEWAY))]);
    emit(libc::RTM_NEWROUTE, &message)
}

fn route(index: u32, (to, len): (IpAddr, u8), source: IpAddr, kind: RouteType) -> RouteMessage {
    let mut message = RouteMessage::default();
    let table = if kind == RouteType::Unicast { libc::RT_TABLE_MAIN } else { libc::RT_TABLE_LOCAL };
    message.header.address_family = AddressFamily::from(family(to));
    (message.header.destination_prefix_length, message.header.table, message.header.kind) = (len, table, kind);
    message.attributes = vec![
        RouteAttribute::Table(table.into()),
        RouteAttribute::Destination(place(to)),
        RouteAttribute::PrefSource(place(source)),
        RouteAttribute::Oif(index),
    ];
    message
}

/// The routes that the kernel adds for an address.
fn routes(interface: &Interface, ip: IpAddr, len: u8) -> Vec<(u16, Vec<u8>)> {
    let whole = whole_length(ip);
    let network = (prefix(ip, len), len);
    // An address that lies in the network of an earlier one brings no route to that network.
    let is_first = interface.addresses.iter().find(|&&(other, its_len)| (prefix(other, its_len), its_len) == network)
        == Some(&(ip, len));
    let rows = [
        (len < whole && is_first)
            .then_some((network, if ip.is_loopback() { RouteType::Local } else { RouteType::Unicast })),
        Some(((ip, whole), RouteType::Local)),
        interface
            .broadcast
            .filter(|_| ip == interface.addresses[0].0)
            .map(|all| ((all.into(), whole), RouteType::Broadcast)),
    ];
    let message = |(to, kind)| {
        let mut message = route(interface.index, to, ip, kind);
        message.header.protocol = RouteProtocol::Kernel;
        if ip.is_ipv4() {
            message.header.scope = if kind == RouteType::Local { RouteScope::Host } else { RouteScope::Link };
        }
        emit(libc::RTM_NEWROUTE, &message)
    };
    rows.into_iter().flatten().map(message).collect()
}

fn find_route([lo, eth0]: &Interfaces, body: &[u8]) -> Result<(u16, Vec<u8>), i32> {
    const HEADER: usize = 12;
    let given = attribute(body, HEADER, libc::RTA_DST)?;
    let asked = match body[0].into() {
        libc::AF_INET => Family::V4,
        libc::AF_INET6 => Family::V6,
        _ => return Err(EOPNOTSUPP),
    };
    let to = given.map_or(Some(asked.wildcard()), read_ip).filter(|&to| Family::of(to) == asked).ok_or(EINVAL)?;
    let own = eth0.addresses.iter().copied().find(|&(ip, _)| Family::of(ip) == asked).ok_or(ENETUNREACH);
    let is_on_link = own.is_ok_and(|(own, len)| prefix(to, len) == prefix(own, len));
    let (interface, source, kind) = match to {
        _ if to.is_loopback() || to.is_unspecified() => (lo, asked.loopback(), RouteType::Local),
        _ if eth0.addresses.iter().any(|&(ip, _)| ip == to) => (lo, to, RouteType::Local),
        _ if to.is_multicast() => (eth0, own?.0, RouteType::Multicast),
        IpAddr::V4(to) if to.is_broadcast() || Some(to) == eth0.broadcast => (eth0, own?.0, RouteType::Broadcast),
        _ if is_on_link || to.is_ipv4() => (eth0, own?.0, RouteType::Unicast),
        _ => return Err(ENETUNREACH),
    };
    let mut found = route(interface.index, (to, whole_length(to)), source, kind);
    found.header.flags = RouteFlags::Cloned;
    found.header.table = libc::RT_TABLE_MAIN;
    found.attributes[0] = RouteAttribute::Table(libc::RT_TABLE_MAIN.into());
    found
        .attributes
        .extend((kind == RouteType::Unicast && !is_on_link).then(|| RouteAttribute::Gateway(place(GATEWAY))));
    Ok(emit(libc::RTM_NEWROUTE, &found))
}
