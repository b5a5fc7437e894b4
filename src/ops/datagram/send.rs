//! Sending a datagram.

use wire::frame::largest_datagram;
use wire::label::Envelope;
use wire::sockaddr::{self, AF_INET, AF_INET6, AF_UNSPEC, Sockaddr};
use wire::tag::{Flags, Kind, Pending};
use wire::{Address, Family};

use super::{connect, control, cork, errors, fresh_view, is_silent, network, receive, remembered_view};
use crate::capture::Capture;
use crate::config;
use crate::log::log;
use crate::net::{Datagram, Delivery};
use crate::ops::{self, Outgoing, bind, destination};
use crate::socket::Socket;
use crate::sys::errno::{EAFNOSUPPORT, ECONNREFUSED, EDESTADDRREQ, EINVAL, EMSGSIZE, ENETUNREACH, EOPNOTSUPP, EPIPE};
use crate::sys::memory::Scratch;
use crate::sys::user::Data;
use crate::sys::{Fd, Result, process};
use crate::table::{self, LastSend, View};

/// Linux's `UDP_MAX_SEGMENTS`.
const MOST_SEGMENTS: usize = 128;

/// Where a message goes, and the size of the datagrams into which it is cut, or 0.
pub struct Plan {
    pub envelope: Envelope,
    pub segment: u16,
}

/// There are three ways, each slower and more general than the one before. Of the first two only a success counts:
/// they rest on memories, and nothing but a system call on `fd` can confirm those.
#[inline(always)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    process::allow_cancellation();
    match send_as_before(fd, message) || send_quickly(fd, message) {
        true => Ok(message.data.len()),
        false => send_carefully(fd, message),
    }
}

#[inline(always)]
fn send_as_before(fd: Fd, message: &Outgoing<'_>) -> bool {
    let Some(last) = table::last_send(fd) else { return false };
    let plain = message.control.is_empty() && message.flags & (libc::MSG_MORE | libc::MSG_OOB) == 0;
    let same = plain && message.to == last.given.as_deref() && message.data.len() <= last.largest as usize;
    same && last.bells.into_iter().all(is_silent)
        && match last.capture {
            None => fd.send_to(message.data, &last.to).is_ok(),
            Some((settings, flow, id)) => Capture::open(settings).is_some_and(|mut capture| {
                let sent = Capture::last_id(settings) == id && fd.send_to(message.data, &last.to).is_ok();
                if sent {
                    capture.datagram(&Envelope::plain(flow, id), message.data, message.data.len());
                }
                sent
            }),
        }
}

#[inline(never)]
fn send_quickly(fd: Fd, message: &Outgoing<'_>) -> bool {
    let Some(view) = remembered_view(fd) else { return false };
    let usual =
        view.tag.pending == Pending::None && !view.tag.has(Flags::CORK | Flags::HOLDS_PART | Flags::PORT_RELEASED);
    let plan =
        plan(&view, message).ok().filter(|plan| usual && plan.segment == 0 && message.flags & libc::MSG_MORE == 0);
    let Some(Plan { envelope, .. }) = plan else { return false };
    let sent = transmit(fd, &view, envelope, message.data, |datagram| network(&view).deliver_quickly(datagram));
    let given = message.to.map(Sockaddr::of);
    let repeatable = message.control.is_empty() && given.is_none_or(|given| !given.overflowed());
    if let (Ok(Some((to, bell))), Some(own), true) = (sent, view.bell, repeatable) {
        let bells = [(view.reach.name.port, own), (envelope.flow.to.port, bell)];
        let largest = view.largest_bare.min(largest_datagram(Family::V4) as u32);
        let capture = view.settings.capture.map(|_| (view.settings, envelope.flow, view.capture));
        table::remember_send(fd, LastSend { bells, given, largest, to, capture });
    }
    sent.is_ok()
}

#[inline]
fn destination(view: &View, given: Option<&[u8]>) -> Result<Address> {
    let with_port = |to: Address| match to {
        _ if to.ip.is_ipv4() && view.tag.has(Flags::V6_ONLY) => Err(ENETUNREACH),
        Address { port: 0, .. } => Err(EINVAL),
        _ => Ok(to),
    };
    let layout = match (view.tag.family, given.map(sockaddr::family_field)) {
        (Family::V4, None) => return view.peer.ok_or(EDESTADDRREQ),
        (Family::V6, None | Some(Some(AF_UNSPEC))) => {
            let peer = view.peer.ok_or(EDESTADDRREQ)?;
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

#[inline]
fn plan(view: &View, message: &Outgoing<'_>) -> Result<Plan> {
    let (network, name, len) = (network(view), view.reach.name, message.data.len());
    let to = destination(view, message.to);
    // In the kernel's order: for IPv4 these two come before a bad address.
    let over_ipv4 = view.tag.family == Family::V4 || to.is_ok_and(|to| to.ip.is_ipv4());
    if over_ipv4 && len > usize::from(u16::MAX) {
        return Err(EMSGSIZE);
    }
    if over_ipv4 && message.flags & libc::MSG_OOB != 0 {
        return Err(EOPNOTSUPP);
    }
    let flow = destination::route(network, &view.tag, Some(name), view.ip, to?)?;
    let marks = view.marks(flow.to.family());
    let hops = if flow.to.ip.is_multicast() { marks.multicast_hops } else { marks.hops };
    let mut plan = Plan { envelope: Envelope { flow, hops, class: marks.class, capture: 0 }, segment: view.segment };
    if !message.control.is_empty() {
        control::apply(network, message.control, &mut plan)?;
    }
    if len > largest_datagram(flow.to.family()) {
        Err(EMSGSIZE)
    } else if view.tag.has(Flags::SHUT_WRITE) {
        Err(EPIPE)
    } else if plan.segment != 0 && len > usize::from(plan.segment) * MOST_SEGMENTS {
        Err(EINVAL)
    } else {
        Ok(plan)
    }
}

/// Hands one datagram to `deliver`, and records it. The capture is held meanwhile, so no reply can get there first.
#[inline]
fn transmit<T>(
    fd: Fd,
    view: &View,
    envelope: Envelope,
    data: Data<'_>,
    deliver: impl FnOnce(&Datagram<'_>) -> Result<T>,
) -> Result<T> {
    let capture = Capture::open(view.settings);
    let envelope =
        Envelope { capture: if capture.is_some() { Capture::last_id(view.settings) } else { 0 }, ..envelope };
    let bulky = data.len() > view.largest_bare as usize;
    let outcome = deliver(&Datagram { envelope, data, fd, name: view.reach.name, named_capture: view.capture, bulky })?;
    if let Some(mut capture) = capture {
        capture.datagram(&envelope, data, data.len());
    }
    Ok(outcome)
}

#[inline(never)]
fn send_carefully(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    let mut socket = Socket::look(fd)?;
    if socket.tag.kind != Kind::Udp {
        return ops::stream::send_carefully(socket, message);
    }
    bind::ensure_bound(&mut socket)?;
    let view =
        remembered_view(fd).filter(|view| view.tag == socket.tag).map_or_else(|| fresh_view(fd)?.ok_or(EINVAL), Ok)?;
    let more = message.flags & libc::MSG_MORE != 0 || socket.tag.has(Flags::CORK);
    if more || socket.tag.has(Flags::HOLDS_PART) {
        if let Some((plan, whole, len)) = cork::add(&mut socket, message.data, more, || plan(&view, message))? {
            dispatch(&mut socket, &view, &plan, Data::of(whole.get(..len).unwrap_or_default()))?;
        }
    } else {
        let plan = plan(&view, message)?;
        message.data.check()?;
        dispatch(&mut socket, &view, &plan, message.data)?;
    }
    Ok(message.data.len())
}

/// Sends `data` as planned, and deals with a refusal.
fn dispatch(socket: &mut Socket, view: &View, plan: &Plan, data: Data<'_>) -> Result<()> {
    let (fd, flow) = (socket.fd, plan.envelope.flow);
    // The peer may have restarted since the socket was really connected to it.
    connect::pin(socket);
    let one = |data: Data<'_>| transmit(fd, view, plan.envelope, data, |datagram| network(view).deliver(datagram));
    let delivery = match usize::from(plan.segment) {
        size if size == 0 || size >= data.len() => one(data)?,
        size => {
            let mut spare = Scratch::new(data.len())?;
            let mut segments = data.bytes(0..data.len(), &mut spare).chunks(size);
            segments.try_fold(Delivery::Sent, |_, segment| one(Data::of(segment)))?
        }
    };
    let to_peer = view.peer.is_some_and(|peer| peer.accepts(flow.to));
    if delivery == Delivery::Quic && to_peer && config::allows_seqpacket_fallback() {
        connect::fall_back(socket, flow.to)?;
        return ops::send(fd, &Outgoing::new(data, 0)).map(drop);
    }
    let refused = delivery != Delivery::Sent;
    if refused {
        log!(DEBUG, "send", "descriptor {} from {} to {}: nobody has the port", fd.0, flow.from, flow.to);
    }
    let queued = refused && errors::note_refusal(socket, flow.to, data);
    let pending = if refused && to_peer || queued { Pending::Refused } else { Pending::None };
    if socket.tag.pending != pending {
        socket.tag.pending = pending;
        socket.save()?;
        if pending == Pending::None { receive::clear_notice(socket) } else { network(view).wake(view.reach.name) }
    }
    // Linux would let this send succeed, but harnesses poll for a server this way.
    if refused && to_peer { Err(ECONNREFUSED) } else { Ok(()) }
}
