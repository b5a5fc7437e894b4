//! Receiving a datagram.

use core::ffi::c_int;

use libc::{MSG_DONTWAIT, MSG_OOB, MSG_PEEK, MSG_TRUNC};
use wire::label::{Envelope, Label, UnixPath};
use wire::sockaddr::{self, Sockaddr};
use wire::tag::{Flags, Pending};

use super::{control, fresh_view, is_current, is_silent, network, remembered_view};
use crate::capture::Capture;
use crate::net::NOTICE;
use crate::ops::Arrival;
use crate::socket::Socket;
use crate::sys::errno::EAGAIN;
use crate::sys::socket::{Received, UnixAddress};
use crate::sys::user::Room;
use crate::sys::{Fd, Result};
use crate::table::{self, LastReceive, View};

/// What the kernel has delivered, and from whom.
type Taken = (Received, UnixAddress);

#[inline(always)]
fn take(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Taken> {
    let mut sender = UnixAddress::room();
    // MSG_TRUNC makes the kernel tell the whole length.
    fd.receive(room, flags & !MSG_OOB | MSG_TRUNC, Some(&mut sender), control).map(|received| (received, sender))
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Arrival> {
    let Some(last) = table::last_receive(fd).filter(|last| is_silent(last.bell)) else {
        return receive_carefully(fd, room, flags, control, None);
    };
    let taken = take(fd, room, flags, control)?;
    match taken.1.path() == &*last.sender && is_silent(last.bell) {
        true => Ok(arrival(taken.0, last.from, room, flags)),
        false => receive_carefully(fd, room, flags, control, Some(taken)),
    }
}

/// `taken` is a datagram that has been received already, by a socket that is not captured.
#[inline(never)]
fn receive_carefully(
    fd: Fd,
    room: Room<'_>,
    flags: c_int,
    control: &mut [u8],
    mut taken: Option<Taken>,
) -> Result<Arrival> {
    loop {
        // The descriptor may be closed during a wait, and the datagram is still the caller's.
        let look = |before: Option<View>| {
            remembered_view(fd)
                .map_or_else(|| fresh_view(fd).or_else(|errno| before.map(Some).ok_or(errno)), |view| Ok(Some(view)))
        };
        let mut view = look(None)?;
        if let Some(view) =
            view.as_ref().filter(|view| taken.is_none() && (view.tag.pending != Pending::None || view.backlog))
        {
            attend(fd, view)?;
        }
        let captured = view.as_ref().is_some_and(|view| view.settings.capture.is_some());
        let mut step = |room: Room<'_>| {
            let (received, sender) = taken.take().map_or_else(|| take(fd, room, flags, control), Ok)?;
            if !view.as_ref().is_some_and(is_current) {
                view = look(view)?;
            }
            let Some(view) = &view else { return Ok((received, sender, None)) };
            if view.backlog {
                refill(fd, view);
            }
            let envelope = read_envelope(view, sender.path());
            if let Some(envelope) = envelope.filter(|_| captured && flags & MSG_PEEK == 0) {
                record(view, &envelope, room, received.len);
            }
            Ok((received, sender, envelope))
        };
        let (received, sender, envelope) = if captured { room.with_overrun(step) } else { step(room) }?;
        match (&view, envelope) {
            (Some(view), Some(envelope)) => {
                let from = sockaddr::write(envelope.flow.from, view.tag.family);
                let uneventful = !captured && !view.backlog && view.wants == 0 && view.tag.pending == Pending::None;
                if let Some(bell) = view.bell.filter(|_| uneventful).map(|stood| (view.reach.name.port, stood)) {
                    table::remember_receive(fd, LastReceive { bell, sender: UnixPath::of(sender.path()), from });
                }
                return Ok(control::report(view, &envelope, control, arrival(received, from, room, flags)));
            }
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

#[inline(always)]
fn arrival(received: Received, from: Sockaddr, room: Room<'_>, asked: c_int) -> Arrival {
    let space = room.data().len();
    Arrival {
        len: if asked & MSG_TRUNC == 0 { received.len.min(space) } else { received.len },
        from: Some(from),
        flags: received.flags & !MSG_TRUNC | if received.len > space { MSG_TRUNC } else { 0 },
        control_len: received.control_len,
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
