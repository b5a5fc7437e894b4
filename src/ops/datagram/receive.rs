//! Receiving a datagram.

use core::ffi::c_int;

use libc::{MSG_CTRUNC, MSG_DONTWAIT, MSG_OOB, MSG_PEEK, MSG_TRUNC};
use wire::label::{Envelope, Label};
use wire::sockaddr;
use wire::tag::{Flags, Pending};

use super::{control, fresh_view, is_current, network, remembered_view};
use crate::capture::Capture;
use crate::net::NOTICE;
use crate::ops::Arrival;
use crate::socket::Socket;
use crate::sys::errno::EAGAIN;
use crate::sys::socket::{Received, UnixAddress};
use crate::sys::user::Room;
use crate::sys::{Fd, Result};
use crate::table::View;

#[inline]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Arrival> {
    loop {
        let mut view = remembered_view(fd).map_or_else(|| fresh_view(fd), |view| Ok(Some(view)))?;
        if let Some(view) = view.as_ref().filter(|view| view.tag.pending != Pending::None || view.backlog) {
            attend(fd, view)?;
        }
        let captured = view.as_ref().is_some_and(|view| view.settings.capture.is_some());
        let mut sender = UnixAddress::room();
        let mut take = |room: Room<'_>| {
            // MSG_TRUNC makes the kernel tell the whole length.
            let received = fd.receive(room, flags & !MSG_OOB | MSG_TRUNC, Some(&mut sender), control)?;
            if !view.as_ref().is_some_and(is_current) {
                // The descriptor may have been closed during the wait, and the datagram is still the caller's.
                view = fresh_view(fd).unwrap_or(view);
            }
            let Some(view) = &view else { return Ok((received, None)) };
            if view.backlog {
                refill(fd, view);
            }
            let envelope = read_envelope(view, sender.path());
            if let Some(envelope) = envelope.filter(|_| captured && flags & MSG_PEEK == 0) {
                record(view, &envelope, room, received.len);
            }
            Ok((received, envelope))
        };
        let (received, envelope) = if captured { room.with_overrun(take) } else { take(room) }?;
        match (view, envelope) {
            (Some(view), Some(envelope)) => return Ok(arrival(&view, &envelope, received, room, flags, control)),
            // The socket was shut down.
            _ if received.len == 0 && sender.path().is_empty() && is_shut(fd) => return Ok(Arrival::default()),
            _ if flags & MSG_PEEK != 0 => skip(fd)?,
            _ => {}
        }
    }
}

fn is_shut(fd: Fd) -> bool {
    fd.events() & libc::POLLRDHUP != 0
}

/// What must happen before a receive that may wait.
#[cold]
fn attend(fd: Fd, view: &View) -> Result<()> {
    if view.tag.pending != Pending::None {
        let mut socket = Socket::look(fd)?;
        socket.report_error().inspect_err(|_| clear_notice(&socket))?;
    }
    if view.backlog {
        refill(fd, view);
    }
    Ok(())
}

#[cold]
fn refill(fd: Fd, view: &View) {
    if fd.events() & libc::POLLIN == 0 {
        network(view).refill(view.reach.name);
    }
}

/// What the IP header would have said. `None` for what the program must not see.
#[inline]
fn read_envelope(view: &View, sender: &[u8]) -> Option<Envelope> {
    let (name, capture) = match Label::parse(sender)? {
        Label::Courier(envelope) => return Some(envelope).filter(|envelope| envelope.capture != NOTICE),
        Label::File { name, capture } => (name, capture),
        Label::Client(_) => return None,
    };
    let mut flow = view.reach.assume(view.tag.subnet, name);
    match view.peer {
        // A socket that is really connected hears its peer alone, and only bare.
        Some(peer)
            if view.tag.has(Flags::EXPOSED) && peer.port == flow.from.port && peer.family() == flow.to.family() =>
        {
            flow.from = peer;
        }
        // Our own senders honour a connection, but the C original's know nothing of it.
        Some(peer) if capture.is_none() && !peer.accepts(flow.from) => return None,
        _ => {}
    }
    Some(Envelope::plain(flow, capture.unwrap_or(0)))
}

#[inline]
fn record(view: &View, envelope: &Envelope, room: Room<'_>, len: usize) {
    let recorded = || envelope.capture != 0 && envelope.capture == Capture::last_id(view.settings);
    // Opening the file may show that it is another than we remembered.
    if let Some(mut capture) = (!recorded()).then(|| Capture::open(view.settings)).flatten().filter(|_| !recorded()) {
        capture.datagram(envelope, room.data(), len.min(room.data().len()));
    }
}

#[inline]
fn arrival(
    view: &View,
    envelope: &Envelope,
    received: Received,
    room: Room<'_>,
    asked: c_int,
    control: &mut [u8],
) -> Arrival {
    let space = room.data().len();
    let mut messages = wire::control::Writer { buffer: control, used: received.control_len, truncated: false };
    if view.wants != 0 {
        control::report(view, envelope, &mut messages);
    }
    let flag = |condition, flag| if condition { flag } else { 0 };
    Arrival {
        len: if asked & MSG_TRUNC == 0 { received.len.min(space) } else { received.len },
        from: Some(sockaddr::write(envelope.flow.from, view.tag.family)),
        flags: received.flags & !MSG_TRUNC
            | flag(received.len > space, MSG_TRUNC)
            | flag(messages.truncated, MSG_CTRUNC),
        control_len: messages.used,
    }
}

/// Drops the next datagram.
fn skip(fd: Fd) -> Result<()> {
    fd.receive(Room::of(&mut []), MSG_DONTWAIT, None, &mut [])
        .map(drop)
        .or_else(|errno| if errno == EAGAIN { Ok(()) } else { Err(errno) })
}

/// Takes back the datagram that woke the socket to an error that is no longer pending. One that is not at the head
/// of the queue is skipped when its turn comes.
pub fn clear_notice(socket: &Socket) {
    let mut sender = UnixAddress::room();
    let peeked = socket.fd.receive(Room::of(&mut []), MSG_DONTWAIT | MSG_PEEK, Some(&mut sender), &mut []);
    if peeked.is_ok()
        && matches!(Label::parse(sender.path()), Some(Label::Courier(envelope)) if envelope.capture == NOTICE)
    {
        let _ = skip(socket.fd);
    }
}
