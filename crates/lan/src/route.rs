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
use wire::{Family, Host, sockaddr};

use crate::interfaces::{self, Interface, QUEUE_LENGTH, prefix};
use crate::reply::{Answer, emit};

/// The highest type that Linux knows.
const LAST_TYPE: u16 = 127;

fn family(ip: IpAddr) -> u8 {
    sockaddr::number(Family::of(ip)) as u8
}

pub fn answer(host: Host, kind: u16, dump: bool, body: &[u8]) -> Answer {
    let all = interfaces::of(host);
    let asked = body.first().copied().unwrap_or(0);
    // A family that has no such table gets those of all.
    let wanted = |ip: IpAddr| asked == family(ip) || !matches!(asked.into(), libc::AF_INET | libc::AF_INET6);
    let addresses = || all.iter().flat_map(|interface| interface.addresses.map(|(ip, len)| (interface, ip, len)));
    let by_family = || {
        addresses().filter(|it| it.1.is_ipv4()).chain(addresses().filter(|it| it.1.is_ipv6())).filter(|it| wanted(it.1))
    };
    match kind {
        LAST_TYPE.. => Err(EOPNOTSUPP),
        // Of each four types, the third asks and the others change.
        _ if kind % 4 != 2 => Err(EPERM),
        libc::RTM_GETLINK if dump => Ok(all.iter().map(link).collect()),
        libc::RTM_GETLINK => find_link(&all, body).map(|interface| vec![link(interface)]),
        libc::RTM_GETADDR if dump => Ok(by_family().map(|(interface, ip, len)| address(interface, ip, len)).collect()),
        libc::RTM_GETROUTE if dump => {
            Ok(by_family().flat_map(|(interface, ip, len)| routes(interface, ip, len)).collect())
        }
        libc::RTM_GETROUTE => find_route(&all, body).map(|route| vec![route]),
        _ if dump => Ok(Vec::new()),
        _ => Err(EOPNOTSUPP),
    }
}

/// The value of an attribute that follows a header of `len` bytes.
fn attribute(body: &[u8], len: usize, kind: u16) -> Result<Option<Vec<u8>>, i32> {
    let all: Result<Vec<_>, _> = NlasIterator::new(body.get(len..).ok_or(EINVAL)?).collect();
    Ok(all.map_err(|_| EINVAL)?.iter().find(|it| it.kind() == kind).map(|it| it.value().into()))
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
        message.attributes.extend(interface.broadcast.map(AddressAttribute::Broadcast));
        message.attributes.push(AddressAttribute::Label(interface.name.into()));
    }
    message
        .attributes
        .extend([AddressAttribute::Flags(AddressFlags::Permanent), AddressAttribute::CacheInfo(lifetime)]);
    emit(libc::RTM_NEWADDR, &message)
}

fn route(index: u32, (to, len): (IpAddr, u8), source: IpAddr, kind: RouteType) -> RouteMessage {
    let place = |ip| match ip {
        IpAddr::V4(ip) => RouteAddress::Inet(ip),
        IpAddr::V6(ip) => RouteAddress::Inet6(ip),
    };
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
    let whole = if ip.is_ipv4() { 32 } else { 128 };
    let network = (prefix(ip, len), len);
    let rows = [
        (len < whole).then_some((network, if ip.is_loopback() { RouteType::Local } else { RouteType::Unicast })),
        Some(((ip, whole), RouteType::Local)),
        interface.broadcast.filter(|_| ip.is_ipv4()).map(|all| ((all.into(), whole), RouteType::Broadcast)),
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

fn find_route([lo, eth0]: &[Interface; 2], body: &[u8]) -> Result<(u16, Vec<u8>), i32> {
    const HEADER: usize = 12;
    let given = attribute(body, HEADER, libc::RTA_DST)?;
    let (to, slot, whole) = match body[0].into() {
        libc::AF_INET => (given.map_or(Ok([0; 4]), Vec::try_into).map(IpAddr::from), 0, 32),
        libc::AF_INET6 => (given.map_or(Ok([0; 16]), Vec::try_into).map(IpAddr::from), 1, 128),
        _ => return Err(EOPNOTSUPP),
    };
    let (to, (own, len)) = (to.map_err(|_| EINVAL)?, eth0.addresses[slot]);
    let (interface, source, kind) = match to {
        _ if to.is_loopback() || to.is_unspecified() => (lo, lo.addresses[slot].0, RouteType::Local),
        _ if to == own => (lo, own, RouteType::Local),
        _ if to.is_multicast() => (eth0, own, RouteType::Multicast),
        IpAddr::V4(to) if to.is_broadcast() || Some(to) == eth0.broadcast => (eth0, own, RouteType::Broadcast),
        _ if prefix(to, len) == prefix(own, len) => (eth0, own, RouteType::Unicast),
        _ => return Err(ENETUNREACH),
    };
    let mut found = route(interface.index, (to, whole), source, kind);
    (found.header.flags, found.header.table) = (RouteFlags::Cloned, libc::RT_TABLE_MAIN);
    found.attributes[0] = RouteAttribute::Table(libc::RT_TABLE_MAIN.into());
    Ok(emit(libc::RTM_NEWROUTE, &found))
}
