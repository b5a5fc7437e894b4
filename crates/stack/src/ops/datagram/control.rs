//! Control messages on UDP sockets.

use core::ffi::c_int;
use core::net::{IpAddr, Ipv4Addr};

use libc::{IPPROTO_IP as V4, IPPROTO_IPV6 as V6, SOL_SOCKET};
use wire::bytes::Reader;
use wire::control::{self, Message, Writer, messages, packet_info_v4, packet_info_v6};
use wire::extended::{ExtendedState, Key};
use wire::label::Header;
use wire::{Buffer, Family, Scope, sockaddr};

use crate::net::Network;
use crate::ops::message::Arrival;
use crate::socket;
use crate::sys::errno::{EINVAL, ENETUNREACH};
use crate::sys::socket::SO_RCVMARK;
use crate::sys::{Result, time};
use crate::table::plan::Plan;
use crate::table::snapshot::{Snapshot, Wants};

#[derive(Clone, Copy)]
enum Content {
    PacketInfoV4,
    PacketInfoV6,
    Hops,
    ClassByte,
    Class,
    Destination,
    Times,
    Mark,
}

/// In the kernel's order: the level, the option that asks, the message's type, the packets it is for, and its content.
const REPORTS: [(c_int, c_int, c_int, Option<Family>, Content); 12] = [
    (SOL_SOCKET, libc::SO_TIMESTAMPING, libc::SO_TIMESTAMPING, None, Content::Times),
    (SOL_SOCKET, SO_RCVMARK, libc::SO_MARK, None, Content::Mark),
    (V6, libc::IPV6_RECVPKTINFO, libc::IPV6_PKTINFO, None, Content::PacketInfoV6),
    (V4, libc::IP_PKTINFO, libc::IP_PKTINFO, Some(Family::V4), Content::PacketInfoV4),
    (V4, libc::IP_RECVTTL, libc::IP_TTL, Some(Family::V4), Content::Hops),
    (V4, libc::IP_RECVTOS, libc::IP_TOS, Some(Family::V4), Content::ClassByte),
    (V4, libc::IP_RECVORIGDSTADDR, libc::IP_ORIGDSTADDR, Some(Family::V4), Content::Destination),
    (V6, libc::IPV6_RECVHOPLIMIT, libc::IPV6_HOPLIMIT, Some(Family::V6), Content::Hops),
    (V6, libc::IPV6_RECVTCLASS, libc::IPV6_TCLASS, Some(Family::V6), Content::Class),
    (V6, libc::IPV6_2292PKTINFO, libc::IPV6_2292PKTINFO, Some(Family::V6), Content::PacketInfoV6),
    (V6, libc::IPV6_2292HOPLIMIT, libc::IPV6_2292HOPLIMIT, Some(Family::V6), Content::Hops),
    (V6, libc::IPV6_RECVORIGDSTADDR, libc::IPV6_ORIGDSTADDR, Some(Family::V6), Content::Destination),
];

pub fn wants(extended: &ExtendedState) -> Wants {
    let is_wanted = |level, name| match extended.int(Key::option(level, name)) {
        Some(flags) if (level, name) == (SOL_SOCKET, libc::SO_TIMESTAMPING) => control::asks_for_software_times(flags),
        value => value.unwrap_or(0) != 0,
    };
    REPORTS.iter().rev().fold(0, |wants, row| wants << 1 | Wants::from(is_wanted(row.0, row.1)))
}

/// Adds the messages that the socket has asked for to those that the kernel put in `control`.
#[inline]
pub fn report(snapshot: &Snapshot, header: &Header, control: &mut [u8], arrival: Arrival) -> Arrival {
    let mut out = Writer { buffer: control, used: arrival.control_len, truncated: false };
    if snapshot.wants != 0 {
        write_reports(snapshot, header, &mut out);
    }
    Arrival {
        control_len: out.used,
        flags: arrival.flags | if out.truncated { libc::MSG_CTRUNC } else { 0 },
        ..arrival
    }
}

#[inline(never)]
fn write_reports(snapshot: &Snapshot, header: &Header, out: &mut Writer<'_>) {
    let to = header.flow.to;
    // The address to answer from, which for a broadcast is not the one that it was sent to.
    let own = socket::source(snapshot.sender.network, Some(snapshot.reach.name), to.ip, header.flow.from.ip);
    for (bit, &(level, _, kind, family, content)) in REPORTS.iter().enumerate() {
        if snapshot.wants >> bit & 1 == 0 || family.is_some_and(|family| family != to.family()) {
            continue;
        }
        let mut data = Buffer::<48>::new();
        match content {
            Content::PacketInfoV4 => data.put(&packet_info_v4(snapshot.tag.subnet, own, to.ip)),
            Content::PacketInfoV6 => data.put(&packet_info_v6(snapshot.tag.subnet, to.ip)),
            Content::Hops => data.put(&c_int::from(header.hops).to_ne_bytes()),
            Content::ClassByte => data.put(&[header.class]),
            Content::Class => data.put(&c_int::from(header.class).to_ne_bytes()),
            Content::Times => data.put(&control::software_times(time::now())),
            Content::Mark => data.put(&[0; 4]),
            Content::Destination => data.put(&sockaddr::write(to, to.family())),
        };
        out.put(level, kind, &data);
    }
}

/// Changes `plan` as the messages in `control` ask.
#[inline(never)]
pub fn apply(network: Network, control: &[u8], plan: &mut Plan) -> Result<()> {
    for message in messages(control) {
        let Message { level, kind, data } = message.ok_or(EINVAL)?;
        let int = |range: core::ops::RangeInclusive<c_int>| {
            data.try_into().ok().map(c_int::from_ne_bytes).filter(|value| range.contains(value)).ok_or(EINVAL)
        };
        let header = &mut plan.header;
        match (header.flow.to.family(), level, kind) {
            (_, libc::SOL_UDP, libc::UDP_SEGMENT) => {
                plan.segment = u16::from_ne_bytes(data.try_into().map_err(|_| EINVAL)?)
            }
            (_, V6, libc::IPV6_PKTINFO | libc::IPV6_2292PKTINFO) => {
                set_source(network, header, Reader(data.get(..20).ok_or(EINVAL)?).ip().ok_or(EINVAL)?)?;
            }
            (Family::V4, V4, libc::IP_PKTINFO) => {
                let [_, _, _, _, a, b, c, d, _, _, _, _] = *data else { return Err(EINVAL) };
                set_source(network, header, Ipv4Addr::new(a, b, c, d).into())?;
            }
            (Family::V4, V4, libc::IP_TTL) => header.hops = int(1..=255)? as u8,
            (Family::V4, V4, libc::IP_TOS) => {
                header.class = if let [class] = *data { class } else { int(0..=255)? as u8 }
            }
            (Family::V6, V6, libc::IPV6_HOPLIMIT | libc::IPV6_2292HOPLIMIT) => {
                header.hops = int(-1..=255)?.try_into().unwrap_or(header.hops);
            }
            (Family::V6, V6, libc::IPV6_TCLASS) => header.class = int(-1..=255)?.try_into().unwrap_or(header.class),
            // These shape headers that do not exist here.
            (Family::V4, V4, libc::IP_RETOPTS) => {}
            (Family::V6, V6, libc::IPV6_FLOWINFO | libc::IPV6_DONTFRAG | libc::IPV6_HOPOPTS..=libc::IPV6_DSTOPTS) => {}
            (Family::V4, V4, _) | (Family::V6, V6, _) | (_, libc::SOL_UDP, _) => return Err(EINVAL),
            _ => {}
        }
    }
    Ok(())
}

fn set_source(network: Network, header: &mut Header, ip: IpAddr) -> Result<()> {
    match network.subnet.scope(ip) {
        Scope::Wildcard => Ok(()),
        _ if Family::of(ip) != header.flow.to.family() => Err(EINVAL),
        Scope::Broadcast | Scope::Multicast => Err(EINVAL),
        _ if !network.has(ip) => Err(if ip.is_ipv4() { ENETUNREACH } else { EINVAL }),
        _ => {
            header.flow.from.ip = ip;
            Ok(())
        }
    }
}
