//! Joining and leaving multicast groups.

use core::ffi::c_int;
use core::net::{IpAddr, Ipv4Addr};

use libc::{IPPROTO_IP as IP, IPPROTO_IPV6 as IPV6};
use wire::binding::Membership;
use wire::bytes::Reader;
use wire::extended::Key;
use wire::tag::Kind;
use wire::{Buffer, Family, Scope, sockaddr};

use crate::socket::{Change, Socket};
use crate::sys::errno::{EADDRINUSE, EADDRNOTAVAIL, EINVAL, ENOBUFS, ENODEV};
use crate::sys::{Errno, Result};

/// The C structures that name a group.
#[derive(Clone, Copy)]
enum Request {
    IpMreq,
    IpMreqSource,
    Ipv6Mreq,
    GroupReq,
    GroupSourceReq,
}

/// The level, the options that join and leave, and what they take.
const REQUESTS: [(c_int, c_int, c_int, Request); 7] = [
    (IP, libc::IP_ADD_MEMBERSHIP, libc::IP_DROP_MEMBERSHIP, Request::IpMreq),
    (IP, libc::IP_ADD_SOURCE_MEMBERSHIP, libc::IP_DROP_SOURCE_MEMBERSHIP, Request::IpMreqSource),
    (IP, libc::MCAST_JOIN_GROUP, libc::MCAST_LEAVE_GROUP, Request::GroupReq),
    (IP, libc::MCAST_JOIN_SOURCE_GROUP, libc::MCAST_LEAVE_SOURCE_GROUP, Request::GroupSourceReq),
    (IPV6, libc::IPV6_ADD_MEMBERSHIP, libc::IPV6_DROP_MEMBERSHIP, Request::Ipv6Mreq),
    (IPV6, libc::MCAST_JOIN_GROUP, libc::MCAST_LEAVE_GROUP, Request::GroupReq),
    (IPV6, libc::MCAST_JOIN_SOURCE_GROUP, libc::MCAST_LEAVE_SOURCE_GROUP, Request::GroupSourceReq),
];

/// `None` for an option that is not about membership.
#[inline(never)]
pub fn change(socket: &mut Socket, level: c_int, name: c_int, given: &[u8]) -> Option<Result<()>> {
    let &(_, join, _, request) = REQUESTS.iter().find(|row| row.0 == level && (row.1 == name || row.2 == name))?;
    if socket.tag.kind == Kind::Tcp && matches!(request, Request::IpMreq | Request::Ipv6Mreq) {
        return Some(Err(Errno(libc::EPROTO)));
    }
    let family = if level == IP { Family::V4 } else { Family::V6 };
    let parsed = parse(request, family, &mut Reader(given)).filter(|(wanted, ..)| wanted.group.is_multicast());
    Some(parsed.ok_or(EINVAL).and_then(|(wanted, index, address)| {
        let interface = match (index, socket.tag.subnet.scope(address.into())) {
            (0, Scope::Foreign) => address.to_bits() as c_int,
            (0, _) => socket.tag.subnet.interface(address.into()),
            _ if socket.knows_interface(index) || name != join => index,
            _ => return Err(ENODEV),
        };
        apply(socket, name == join, Buffer::<36>::of(&wanted.encode()).put(&interface.to_ne_bytes()))
    }))
}

/// The membership, and the interface by its index and by its address.
fn parse(request: Request, family: Family, fields: &mut Reader<'_>) -> Option<(Membership, c_int, Ipv4Addr)> {
    let v4 = |fields: &mut Reader<'_>| fields.array::<4>().map(Ipv4Addr::from);
    let stored = |fields: &mut Reader<'_>| {
        let storage =
            fields.take(128).filter(|bytes| sockaddr::family_field(bytes) == Some(sockaddr::number(family)))?;
        sockaddr::read(storage, family).map(|address| address.ip)
    };
    let (group, source, index, address): (IpAddr, _, _, _) = match request {
        Request::IpMreq => {
            let group = v4(fields)?;
            let address = v4(fields)?;
            (group.into(), None, fields.int().unwrap_or(0), address)
        }
        Request::IpMreqSource => {
            let group = v4(fields)?;
            let address = v4(fields)?;
            (group.into(), Some(v4(fields)?.into()), 0, address)
        }
        Request::Ipv6Mreq => (fields.ip().filter(IpAddr::is_ipv6)?, None, fields.int()?, Ipv4Addr::UNSPECIFIED),
        Request::GroupReq | Request::GroupSourceReq => {
            let index = fields.int()?;
            let _padding = fields.int()?;
            let group = stored(fields)?;
            let source = if matches!(request, Request::GroupReq) { None } else { Some(stored(fields)?) };
            (group, source, index, Ipv4Addr::UNSPECIFIED)
        }
    };
    Some((Membership { group, source }, index, address))
}

fn apply(socket: &mut Socket, join: bool, entry: &[u8]) -> Result<()> {
    Change::of(socket).commit_with(socket, &mut |extended| {
        let is_it = |key: Key, value: &[u8]| key == Key::MEMBERSHIP && value == entry;
        let joined = extended.entries().any(|(key, value)| is_it(key, value));
        *extended = extended.without(is_it);
        match (join, joined) {
            (true, true) => Err(EADDRINUSE),
            (false, false) => Err(EADDRNOTAVAIL),
            (true, false) if !extended.push(Key::MEMBERSHIP, entry) => Err(ENOBUFS),
            _ => Ok(()),
        }
    })
}
