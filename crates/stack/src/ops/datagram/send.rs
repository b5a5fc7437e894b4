//! Sending a datagram: it is planned, and then carried out. The steady case is a remembered plan.
//!
//! A plan that rests on memory counts only if its direct way succeeds, because nothing but a system call on the
//! descriptor can confirm that memory. Otherwise the socket is read afresh, and the message planned again.

use wire::Family;
use wire::frame::largest_datagram;
use wire::label::Header;
use wire::sockaddr::Sockaddr;
use wire::tag::{Flags, Kind, Pending};
use wire::variable::Quirks;

use super::plan::plan;
use super::{connect, cork, error_wakeup, errors, snapshot};
use crate::capture::{self, quick};
use crate::config::Settings;
use crate::log::log;
use crate::net::deliver::{Delivery, Sender};
use crate::net::directory::Directory;
use crate::net::{relay, shared_state};
use crate::ops::message::Outgoing;
use crate::ops::outcome::{Outcome, ours};
use crate::ops::{error, lifecycle, quic};
use crate::socket::{Change, Socket};
use crate::sys::errno::{EAGAIN, ECONNREFUSED, EINVAL, EPIPE};
use crate::sys::memory::Scratch;
use crate::sys::socket::{self, UnixAddress};
use crate::sys::user::Data;
use crate::sys::{Fd, Result, call, signal_free};
use crate::table;
use crate::table::plan::{LastSend, Plan};
use crate::table::snapshot::Snapshot;

#[inline(never)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Outcome<usize> {
    call::allow_cancellation();
    match with_plan_from_memory(fd, message, |plan| carry_out(fd, plan, message.data, None)) {
        Some(Ok(_)) => Ok(message.data.len()),
        _ => send_afresh(fd, message),
    }
}

/// Where a batch may send `message` with nothing else to do about it, if that is known.
#[inline(always)]
pub fn direct_address(fd: Fd, message: &Outgoing<'_>) -> Option<UnixAddress> {
    with_plan_from_memory(fd, message, |plan| {
        plan.direct.filter(|_| plan.settings.capture.is_none()).map(|direct| direct.to)
    })?
}

/// Calls `work` with the last plan if that fits `message`, or else with one that is made from the table's snapshot.
#[inline(always)]
fn with_plan_from_memory<T>(fd: Fd, message: &Outgoing<'_>, work: impl FnOnce(&Plan) -> T) -> Option<T> {
    let fits = |last: &LastSend| {
        shared_state::keep_fresh(Directory::at(last.plan.settings.directory));
        let current = last.generation.is_current()
            && last.plan.direct.as_ref().is_some_and(|direct| direct.generation.is_current());
        current
            && is_repeatable(message)
            && message.to == last.given.as_deref()
            && message.data.len() <= last.largest as usize
    };
    let mut last = table::plan::last_send(fd);
    if !last.as_ref().is_some_and(fits) {
        replan(fd, message, &mut last);
        keep(fd, message, &last);
    }
    last.as_ref().map(|last| work(&last.plan))
}

#[inline(always)]
fn is_repeatable(message: &Outgoing<'_>) -> bool {
    message.control.is_empty() && message.flags & (libc::MSG_MORE | libc::MSG_OOB) == 0
}

#[inline(never)]
fn replan(fd: Fd, message: &Outgoing<'_>, last: &mut Option<LastSend>) {
    *last = table::snapshot::current(fd).as_ref().and_then(|socket| {
        let plan = plan(socket, message).ok().filter(|plan| plan.direct.is_some())?;
        let largest = socket.sender.largest_bare.min(largest_datagram(Family::V4) as u32);
        Some(LastSend { plan, generation: socket.generation?, given: message.to.map(Sockaddr::of), largest })
    });
}

#[inline(never)]
fn keep(fd: Fd, message: &Outgoing<'_>, last: &Option<LastSend>) {
    if let Some(last) = last.filter(|last| is_repeatable(message) && last.given.is_none_or(|given| !given.overflowed()))
    {
        table::plan::remember_send(fd, last);
    }
}

/// Sends one datagram and records it. Without `sender` only the direct way is tried.
#[inline(always)]
fn carry_out(fd: Fd, plan: &Plan, data: Data<'_>, sender: Option<&Sender>) -> Result<Delivery> {
    let delivery = match plan.settings.capture {
        None => deliver(fd, plan, &Header { capture: 0, ..plan.header }, data, sender),
        Some(_) => deliver_and_record(fd, plan, data, sender),
    };
    delivery.inspect(|_| count(plan.settings, 1))
}

/// A LAN's events tell how many datagrams each host has sent.
#[inline(always)]
pub fn count(settings: &'static Settings, datagrams: usize) {
    if let Some(host) = settings.lan_host() {
        relay::count_datagrams(Directory::at(settings.directory), host, datagrams);
    }
}

#[inline(always)]
fn deliver(fd: Fd, plan: &Plan, header: &Header, data: Data<'_>, sender: Option<&Sender>) -> Result<Delivery> {
    match (sender, &plan.direct) {
        (Some(sender), _) => sender.deliver(header, data),
        (None, Some(direct)) if header.capture == plan.header.capture => {
            socket::send_to(fd, data, &direct.to).map(|()| Delivery::Sent)
        }
        (None, _) => Err(EAGAIN),
    }
}

/// The capture is held meanwhile, so no reply can get there first.
#[inline(never)]
fn deliver_and_record(fd: Fd, plan: &Plan, data: Data<'_>, sender: Option<&Sender>) -> Result<Delivery> {
    let direct =
        plan.direct.as_ref().filter(|_| sender.is_none() && capture::last_id(plan.settings) == plan.header.capture);
    if let Some(sent) = direct
        .and_then(|direct| quick::record(plan.settings, &plan.header, data, || socket::send_to(fd, data, &direct.to)))
    {
        return sent.map(|()| Delivery::Sent);
    }
    capture::record(plan.settings, |capture| {
        let header =
            Header { capture: if capture.is_some() { capture::last_id(plan.settings) } else { 0 }, ..plan.header };
        let delivery = deliver(fd, plan, &header, data, sender)?;
        if let Some(capture) = capture {
            capture.datagram(&header, data, data.len());
        }
        Ok(delivery)
    })
}

#[inline(never)]
pub fn send_afresh(fd: Fd, message: &Outgoing<'_>) -> Outcome<usize> {
    let socket = &mut ours(fd)?;
    if socket.tag.kind == Kind::Udp {
        signal_free::run(|| plan_and_send(socket, message))?;
    }
    // It may have become a QUIC socket's client just now.
    Ok(if socket.tag.kind == Kind::Udp { message.data.len() } else { quic::send(socket, message)? })
}

fn plan_and_send(socket: &mut Socket, message: &Outgoing<'_>) -> Result<()> {
    lifecycle::ensure_bound(socket)?;
    errors::collect(socket);
    let known = table::snapshot::current(socket.fd).filter(|snapshot| snapshot.tag == *socket.tag);
    let snapshot = &known.map_or_else(|| snapshot::fresh(socket)?.ok_or(EINVAL), Ok)?;
    // The C original never sees what stdio sends, so no harness expects an early refusal there.
    let early = socket.settings().quirks != Quirks::None && !message.writer.may_be_stdio();
    // A refusal that a fault has delayed could not be told early.
    let early = early && !(socket.tag.pending != Pending::None && relay::judges_datagrams(socket.network()));
    // Linux reports a refusal in place of the next send. Where that is told early, only a stranger's is left.
    let admit = |socket: &mut Socket| match plan(snapshot, message) {
        Ok(plan) if early && is_to_peer(snapshot, &plan) => Ok(plan),
        planned @ (Ok(_) | Err(EPIPE)) => {
            error::report(socket).inspect_err(|_| error_wakeup::withdraw(socket.fd)).and(planned)
        }
        Err(errno) => Err(errno),
    };
    let more = message.flags & libc::MSG_MORE != 0 || socket.tag.has(Flags::CORK);
    if more || socket.tag.has(Flags::HOLDS_PART) {
        let whole = cork::add(socket, message.data, more, admit)?;
        return whole.map_or(Ok(()), |(plan, bytes, len)| {
            dispatch(socket, snapshot, &plan, Data::of(bytes.get(..len).unwrap_or_default()), early)
        });
    }
    let plan = admit(socket)?;
    message.data.check()?;
    if !snapshot.is_echo {
        return dispatch(socket, snapshot, &plan, message.data, early);
    }
    let mut copy = Scratch::new(message.data.len())?;
    let request = copy.get_mut(..message.data.len()).unwrap_or_default();
    message.data.copy_to(request);
    wire::echo::finish_request(plan.header.flow, request).ok_or(EINVAL)?;
    dispatch(socket, snapshot, &plan, Data::of(request), early)
}

fn is_to_peer(snapshot: &Snapshot, plan: &Plan) -> bool {
    snapshot.peer.is_some_and(|peer| peer.accepts(plan.header.flow.to))
}

/// Sends `data` as planned, and deals with a refusal, which the C original tells `early`.
fn dispatch(socket: &mut Socket, snapshot: &Snapshot, plan: &Plan, data: Data<'_>, early: bool) -> Result<()> {
    let fd = socket.fd;
    let flow = plan.header.flow;
    let to_peer = is_to_peer(snapshot, plan);
    // The peer may have restarted since the socket was really connected to it.
    connect::pin(socket);
    let one = |data: Data<'_>| carry_out(fd, plan, data, Some(&snapshot.sender));
    let delivery = match usize::from(plan.segment) {
        size if size == 0 || size >= data.len() => one(data)?,
        size => {
            let mut spare = Scratch::new(data.len())?;
            let mut segments = data.bytes(0..data.len(), &mut spare).chunks(size);
            segments.try_fold(Delivery::Sent, |_, segment| one(Data::of(segment)))?
        }
    };
    if delivery == Delivery::Quic && to_peer && connect::may_fall_back() {
        return connect::fall_back(socket, flow.to);
    }
    if delivery == Delivery::Sent {
        if socket.tag.pending != Pending::None {
            Change::of(socket).pending(Pending::None).commit(socket).map(|()| error_wakeup::withdraw(fd))?;
        }
        return Ok(());
    }
    log!(DEBUG, "send", "descriptor {} from {} to {}: nobody has the port", fd.0, flow.from, flow.to);
    errors::note_refusal(socket, flow.to, data, to_peer)?;
    // Linux would let this send succeed, but harnesses poll for a server this way.
    if to_peer && early { Err(ECONNREFUSED) } else { Ok(()) }
}
