//! Receiving a datagram.

use core::ffi::c_int;

use libc::{MSG_OOB, MSG_PEEK, MSG_TRUNC};
use wire::label::{self, Header, Label};
use wire::sockaddr::{self, Sockaddr};
use wire::tag::{Flags, Pending};

use super::{control, error_wakeup, errors, snapshot};
use crate::capture;
use crate::net::deliver::{ERROR_WAKEUP, REFUSAL};
use crate::net::{overflow, shared_state};
use crate::ops::error;
use crate::ops::message::Arrival;
use crate::ops::outcome::{Outcome, ours};
use crate::socket::Socket;
use crate::sys::socket::{self, Received, UnixAddress};
use crate::sys::user::Room;
use crate::sys::{Fd, Result, poll};
use crate::table;
use crate::table::plan::LastReceive;
use crate::table::snapshot::Snapshot;

/// What the kernel has delivered, and from whom.
pub struct Taken {
    pub received: Received,
    pub sender: UnixAddress,
}

/// The flags for the Unix socket. `MSG_TRUNC` makes it tell the whole length.
#[inline(always)]
pub fn unix_flags(flags: c_int) -> c_int {
    flags & !MSG_OOB | MSG_TRUNC
}

#[inline(always)]
fn take(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Taken> {
    let mut sender = UnixAddress::room();
    socket::receive(fd, room, unix_flags(flags), Some(&mut sender), control).map(|received| Taken { received, sender })
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Outcome<Arrival> {
    receive_as_before(fd, room, flags, control).unwrap_or_else(|| receive_carefully(fd, room, flags, control, None))
}

/// `None`, before any call, if nothing is remembered of the last receive.
#[inline(never)]
fn receive_as_before(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Option<Outcome<Arrival>> {
    let last = table::plan::last_receive(fd);
    let last = last.as_ref().filter(|last| last.generation.is_current())?;
    Some(match &take(fd, room, flags, control) {
        Ok(taken) if taken.sender.path() == last.sender.path() && last.generation.is_current() => {
            Ok(arrival(taken.received, last.from, room, flags))
        }
        Ok(taken) => receive_carefully(fd, room, flags, control, Some(taken)),
        Err(errno) => Err((*errno).into()),
    })
}

/// A socket that is being received on.
pub struct Receiver {
    fd: Fd,
    /// `None` while it is not bound.
    snapshot: Option<Snapshot>,
}

/// `taken` is a datagram that has been received already, by a socket that is not captured.
#[inline(never)]
pub fn receive_carefully(
    fd: Fd,
    room: Room<'_>,
    flags: c_int,
    control: &mut [u8],
    mut taken: Option<&Taken>,
) -> Outcome<Arrival> {
    let receiver = &mut Receiver { fd, snapshot: None };
    loop {
        if taken.is_none() {
            receiver.prepare()?;
        }
        let captured =
            receiver.snapshot.as_ref().is_some_and(|snapshot| snapshot.sender.network.settings.capture.is_some());
        let mut was_refusal = false;
        let mut step = |whole: Room<'_>| {
            let own;
            let taken = match taken.take() {
                Some(taken) => taken,
                None => {
                    own = take(fd, whole, flags, control)?;
                    &own
                }
            };
            was_refusal = flags & MSG_PEEK != 0 && errors::refuser(taken.sender.path()).is_some();
            receiver.catch_up();
            let recorded = (captured && flags & MSG_PEEK == 0).then_some(whole);
            // The socket was shut down.
            let ended =
                || taken.received.len == 0 && taken.sender.path().is_empty() && poll::events(fd) & libc::POLLRDHUP != 0;
            Result::Ok(
                receiver.interpret(taken, room, flags, control, recorded).or_else(|| ended().then(Arrival::default)),
            )
        };
        match if captured { room.with_overrun(step) } else { step(room) }? {
            Some(arrival) => return Ok(arrival),
            None if was_refusal => errors::collect(&mut ours(fd)?),
            None if flags & MSG_PEEK != 0 => _ = socket::next_datagram(fd, 0),
            None => {}
        }
    }
}

impl Receiver {
    /// One for a batch, if the socket needs nothing done before it or for each of its datagrams.
    #[inline]
    pub fn for_batch(fd: Fd) -> Option<Self> {
        let quiet = |it: &Snapshot| {
            !it.overflow && it.tag.pending == Pending::None && it.sender.network.settings.capture.is_none()
        };
        Some(Self { fd, snapshot: Some(table::snapshot::current(fd).filter(quiet)?) })
    }

    /// What must happen before a receive that may wait.
    #[inline(never)]
    fn prepare(&mut self) -> Outcome<()> {
        self.snapshot = snapshot::current(self.fd)?;
        if self.snapshot.as_ref().is_some_and(|snapshot| snapshot.tag.pending != Pending::None) {
            error::report(&mut ours(self.fd)?).inspect_err(|_| error_wakeup::withdraw(self.fd))?;
        }
        self.refill(false);
        Ok(())
    }

    /// What must happen after one. Tells whether the socket has an overflow.
    #[inline(never)]
    pub fn catch_up(&mut self) -> bool {
        // The descriptor may be closed during a wait, and the datagram is still the caller's.
        if !self.snapshot.as_ref().is_some_and(Snapshot::is_current)
            && let Ok(now) = snapshot::current(self.fd)
        {
            self.snapshot = now;
        }
        self.refill(false);
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.overflow)
    }

    /// Moves waiting datagrams on if there are some, or `perhaps` are, and the Unix queue is empty.
    #[inline]
    fn refill(&self, perhaps: bool) {
        if let Some(snapshot) =
            self.snapshot.as_ref().filter(|it| (it.overflow || perhaps) && poll::events(self.fd) & libc::POLLIN == 0)
        {
            overflow::refill(snapshot.sender.network, snapshot.reach.name);
        }
    }

    /// What the program is told of a datagram that is in `room`. `None` for one that it must not see.
    /// `recorded` has all of it, if it belongs in the capture.
    #[inline(never)]
    pub fn interpret(
        &self,
        taken: &Taken,
        room: Room<'_>,
        flags: c_int,
        control: &mut [u8],
        recorded: Option<Room<'_>>,
    ) -> Option<Arrival> {
        let snapshot = self.snapshot.as_ref()?;
        let sender = taken.sender.path();
        let (header, original) = read_header(snapshot, sender)?;
        if header.capture == REFUSAL {
            // A peek leaves the word in the queue, from which it is collected.
            let socket = &mut Socket::look(self.fd).filter(|_| flags & MSG_PEEK == 0)?;
            errors::note_late_refusal(socket, header.flow.from, recorded.unwrap_or(room).data(), taken.received.len);
            return None;
        }
        // A sender of format 1 tells of an overflow in shared state of its own, or if that is out of reach, not at all.
        let untold = !original
            && !label::keeps_shared_state(sender)
            && (shared_state::format_1().is_none(), shared_state::join_format_1()).0;
        if untold {
            self.refill(true);
        }
        if let Some(whole) = recorded {
            record(snapshot, &header, whole, taken.received.len);
        }
        let from = sockaddr::write(header.flow.from, snapshot.tag.family);
        let is_timed = table::arrival::note(self.fd);
        let uneventful =
            !untold && !is_timed && !snapshot.overflow && snapshot.wants == 0 && snapshot.tag.pending == Pending::None;
        if let Some(generation) =
            snapshot.generation.filter(|_| uneventful && snapshot.sender.network.settings.capture.is_none())
        {
            table::plan::remember_receive(self.fd, LastReceive { generation, sender: taken.sender, from });
        }
        Some(control::report(snapshot, &header, control, arrival(taken.received, from, room, flags)))
    }
}

/// What the IP header would have said, and whether the sender is the C original.
#[inline]
fn read_header(snapshot: &Snapshot, sender: &[u8]) -> Option<(Header, bool)> {
    let (name, capture) = match Label::parse(sender)? {
        Label::OneShot(header) => return (header.capture != ERROR_WAKEUP).then_some((header, false)),
        Label::File { name, capture } => (name, capture),
        Label::Client(_) => return None,
    };
    let mut flow = snapshot.reach.assume(snapshot.tag.subnet, name);
    match snapshot.peer {
        // A socket that is really connected hears its peer alone, and only bare.
        Some(peer)
            if snapshot.tag.has(Flags::EXPOSED) && peer.port == flow.from.port && peer.family() == flow.to.family() =>
        {
            flow.from = peer
        }
        // Our own senders honour a connection, but the C original's know nothing of it.
        Some(peer) if capture.is_none() && !peer.accepts(flow.from) => return None,
        _ => {}
    }
    Some((Header::plain(flow, capture.unwrap_or(0)), capture.is_none()))
}

#[inline]
fn record(snapshot: &Snapshot, header: &Header, room: Room<'_>, len: usize) {
    let settings = snapshot.sender.network.settings;
    let recorded = || header.capture != 0 && header.capture == capture::last_id(settings);
    if !recorded() {
        // Opening the file may show that it is another than we remembered.
        capture::record(settings, |capture| {
            capture.filter(|_| !recorded()).map(|it| it.datagram(header, room.data(), len.min(room.data().len())))
        });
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
