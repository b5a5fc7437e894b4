//! Planning a send: all of Linux's rules for what a message may be and where it goes. It makes no system call.

use wire::frame::largest_datagram;
use wire::label::Header;
use wire::sockaddr::{self, AF_INET, AF_INET6, AF_UNSPEC};
use wire::tag::Flags;
use wire::{Address, Family};

use super::control;
use crate::ops::destination;
use crate::ops::message::Outgoing;
use crate::sys::Result;
use crate::sys::errno::{EAFNOSUPPORT, EDESTADDRREQ, EINVAL, EMSGSIZE, ENETUNREACH, EOPNOTSUPP, EPIPE};
use crate::table::plan::Plan;
use crate::table::snapshot::Snapshot;

/// Linux's `UDP_MAX_SEGMENTS`.
const MOST_SEGMENTS: usize = 128;

#[inline]
fn destination(socket: &Snapshot, given: Option<&[u8]>) -> Result<Address> {
    let with_port = |to: Address| match to {
        _ if to.ip.is_ipv4() && socket.tag.has(Flags::V6_ONLY) => Err(ENETUNREACH),
        _ if socket.is_echo => Ok(Address { port: 0, ..to }),
        Address { port: 0, .. } => Err(EINVAL),
        _ => Ok(to),
    };
    let layout = match (socket.tag.family, given.map(sockaddr::family_field)) {
        (Family::V4, None) => return socket.peer.ok_or(EDESTADDRREQ),
        (Family::V6, None | Some(Some(AF_UNSPEC))) => {
            let peer = socket.peer.ok_or(EDESTADDRREQ)?;
            return if peer.ip.is_ipv4() { with_port(peer) } else { Ok(peer) };
        }
        (Family::V4, _) | (Family::V6, Some(Some(AF_INET))) => Family::V4,
        (Family::V6, Some(Some(AF_INET6))) => Family::V6,
        (Family::V6, _) => return Err(EINVAL),
    };
    let given = given.unwrap_or_default();
    let to = sockaddr::read(given, layout).ok_or(EINVAL)?;
    if layout == Family::V4 && !matches!(sockaddr::family_field(given), Some(AF_INET | AF_UNSPEC)) {
        return Err(EAFNOSUPPORT);
    }
    with_port(to)
}

#[inline(always)]
pub fn plan(socket: &Snapshot, message: &Outgoing<'_>) -> Result<Plan> {
    let mut plan = apply_rules(socket, message)?;
    // Whatever must be remembered or reported afterwards rules the direct way out.
    let eventful =
        socket.has_error || socket.tag.has(Flags::CORK | Flags::HOLDS_PART | Flags::PORT_RELEASED | Flags::EXPOSED);
    let whole = plan.segment == 0 && message.flags & libc::MSG_MORE == 0;
    plan.direct = (whole && !eventful).then(|| socket.sender.direct(&plan.header, message.data.len())).flatten();
    Ok(plan)
}

#[inline(never)]
fn apply_rules(socket: &Snapshot, message: &Outgoing<'_>) -> Result<Plan> {
    let network = socket.sender.network;
    let name = socket.reach.name;
    let len = message.data.len();
    let to = destination(socket, message.to);
    // In the kernel's order: for IPv4 these two come before a bad address.
    let over_ipv4 = socket.tag.family == Family::V4 || to.is_ok_and(|to| to.ip.is_ipv4());
    if over_ipv4 && len > usize::from(u16::MAX) {
        return Err(EMSGSIZE);
    }
    if over_ipv4 && message.flags & libc::MSG_OOB != 0 {
        return Err(EOPNOTSUPP);
    }
    let flow = destination::route(network, &socket.tag, Some(name), socket.ip, to?)?;
    if socket.stays_on_host {
        destination::check_loopback(network, flow)?;
    }
    if flow.to.ip.is_multicast() {
        destination::check_group_scope(network, flow.to.ip, message.to.unwrap_or_default())?;
    }
    let marks = socket.marks(flow.to.family());
    let hops = if flow.to.ip.is_multicast() { marks.multicast_hops } else { marks.hops };
    let mut plan = Plan {
        settings: network.settings,
        header: Header { flow, hops, class: marks.class, capture: socket.sender.capture },
        segment: socket.segment,
        direct: None,
    };
    if !message.control.is_empty() {
        control::apply(network, message.control, &mut plan)?;
    }
    if len > largest_datagram(flow.to.family()) {
        Err(EMSGSIZE)
    } else if socket.tag.has(Flags::SHUT_WRITE) {
        Err(EPIPE)
    } else if plan.segment != 0 && len > usize::from(plan.segment) * MOST_SEGMENTS {
        Err(EINVAL)
    } else {
        Ok(plan)
    }
}
