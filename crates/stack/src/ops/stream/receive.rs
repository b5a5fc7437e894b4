//! Receiving on a TCP socket. The Unix socket does the work; only its failures and a few flags need translating.

use core::ffi::c_int;
use core::time::Duration;

use libc::{MSG_DONTWAIT, MSG_OOB, MSG_PEEK, MSG_TRUNC, MSG_WAITALL};
use wire::tag::{Flags, Kind, Pending, Phase};

use super::fill::fill;
use super::{pending, reset};
use crate::ops::error;
use crate::ops::message::Arrival;
use crate::ops::outcome::{Outcome, Stop, ours};
use crate::socket::Socket;
use crate::sys::errno::{ECONNRESET, EINVAL, ENOSYS, ENOTCONN, EPERM};
use crate::sys::memory::Scratch;
use crate::sys::time::Backoff;
use crate::sys::user::Room;
use crate::sys::{Errno, Fd, Result, call, poll, socket};
use crate::table::guard::{self, Generation};

/// Whether `receive` does what `flags` ask.
#[inline(always)]
pub fn is_simple(flags: c_int) -> bool {
    flags & (libc::MSG_ERRQUEUE | MSG_TRUNC) == 0 && flags & (MSG_PEEK | MSG_WAITALL) != MSG_PEEK | MSG_WAITALL
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int) -> Outcome<Arrival> {
    let generation = guard::generation(fd);
    let outcome = match flags & MSG_WAITALL {
        0 => take(fd, room, flags),
        _ => fill(fd, room, flags, &|room, flags| take(fd, room, flags)),
    };
    translate(fd, generation, outcome, room, flags)
}

/// For a receive that began when `fd` was in this `generation`.
#[inline(always)]
fn translate(
    fd: Fd,
    generation: Generation,
    outcome: Result<Arrival>,
    room: Room<'_>,
    flags: c_int,
) -> Outcome<Arrival> {
    match outcome {
        Ok(arrival) if arrival.len > 0 => Ok(arrival),
        // Another thread has closed the descriptor during the wait, and the number is another socket's now.
        _ if guard::generation(fd) != generation => Ok(outcome?),
        Ok(arrival) => Ok(confirm_end(fd, room.data().len(), flags).map(|()| arrival)?),
        Err(errno) => failed(fd, errno, room, flags),
    }
}

#[inline(always)]
fn take(fd: Fd, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    let received = socket::receive(fd, room, flags, None, &mut [])?;
    Ok(Arrival { len: received.len, flags: received.flags & !libc::MSG_CTRUNC, ..Arrival::default() })
}

/// Runs `splice`, with which the kernel itself takes up to `wanted` bytes from the wrapped socket `fd`. A stream that
/// was reset must not seem to have ended there either.
pub fn directly(fd: Fd, wanted: usize, splice: impl FnOnce() -> Result<usize>) -> Outcome<usize> {
    let generation = guard::generation(fd);
    let outcome = splice();
    match outcome {
        _ if guard::generation(fd) != generation => {}
        Ok(0) => confirm_end(fd, wanted, 0)?,
        Err(ECONNRESET) => return failed(fd, ECONNRESET, Room::of(&mut []), 0).map(|arrival| arrival.len),
        _ => {}
    }
    Ok(outcome?)
}

/// Like `receive`, but it also knows the flags that mean more to TCP than to a Unix socket, and records.
#[inline(never)]
pub fn receive_carefully(socket: &mut Socket, room: Room<'_>, flags: c_int) -> Outcome<Arrival> {
    if socket.tag.phase == Phase::SynSent {
        pending::finish(socket, flags & MSG_DONTWAIT == 0)?;
    }
    let generation = guard::generation(socket.fd);
    let outcome = match flags {
        _ if flags & MSG_PEEK != 0 && flags & (MSG_WAITALL | MSG_TRUNC) != 0 => peek(socket, room, flags),
        _ if flags & MSG_TRUNC != 0 => discard(socket, room.data().len(), flags & !MSG_TRUNC),
        _ => take_recording(socket, room, flags),
    };
    translate(socket.fd, generation, outcome, room, flags)
}

/// A Unix socket's peek neither waits for all that was asked for nor counts without copying.
#[cold]
fn peek(socket: &Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    let fd = socket.fd;
    let wanted = room.data().len();
    let mut backoff = Backoff::new();
    take(fd, Room::of(&mut [0]), flags & !(MSG_TRUNC | MSG_WAITALL))?;
    let waits = flags & (MSG_WAITALL | MSG_DONTWAIT) == MSG_WAITALL && !fd.is_nonblocking();
    let limit = socket::timeout(fd, libc::SO_RCVTIMEO).unwrap_or(Duration::MAX);
    while waits && fd.unread() < wanted && poll::events(fd) & libc::POLLRDHUP == 0 && backoff.pause() < limit {
        call::allow_cancellation();
    }
    match flags & MSG_TRUNC {
        0 => take(fd, room, flags & !MSG_WAITALL),
        _ => Ok(Arrival { len: fd.unread().min(wanted), ..Arrival::default() }),
    }
}

#[inline(never)]
fn take_recording(socket: &Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    if flags & MSG_WAITALL != 0 {
        return fill(socket.fd, room, flags, &|room, flags| take_recording(socket, room, flags));
    }
    // The addresses are read first: another thread may close the descriptor while this one waits.
    let conversation = socket.conversation();
    let arrival = take(socket.fd, room, flags)?;
    match (conversation, arrival.len.min(room.data().len())) {
        (Some(conversation), 0) if room.data().len() > 0 && peer_sent_end(socket.fd) => conversation.peer_finished(),
        (Some(conversation), len @ 1..) if flags & MSG_PEEK == 0 => conversation.received(room.data(), len),
        _ => {}
    }
    Ok(arrival)
}

/// The Unix stream also ends after our own `SHUT_RD`, a failed `connect` and an abort.
fn peer_sent_end(fd: Fd) -> bool {
    Socket::look(fd)
        .is_some_and(|now| now.tag.is_connected() && !now.tag.has(Flags::SHUT_READ) && !reset::was_aborted(&now))
}

/// On TCP, `MSG_TRUNC` throws data away and leaves the buffer alone.
#[cold]
fn discard(socket: &Socket, wanted: usize, mut flags: c_int) -> Result<Arrival> {
    const BIN: usize = 1 << 16;
    let mut bin = Scratch::new(BIN)?;
    let mut len = 0;
    loop {
        let step = bin.get_mut(..(wanted - len).min(BIN)).unwrap_or_default();
        let asked = step.len();
        match take_recording(socket, Room::of(step), flags) {
            Ok(arrival) if arrival.len == asked && len + asked < wanted => len += asked,
            Ok(arrival) => return Ok(Arrival { len: len + arrival.len, ..arrival }),
            Err(errno) => return if len == 0 { Err(errno) } else { Ok(Arrival { len, ..Arrival::default() }) },
        }
        flags |= if flags & MSG_WAITALL == 0 { MSG_DONTWAIT } else { 0 };
    }
}

/// Fails if the Unix stream has ended where TCP gives an error.
#[cold]
fn confirm_end(fd: Fd, wanted: usize, flags: c_int) -> Result<()> {
    let Some(socket) = &mut Socket::look(fd).filter(|socket| socket.tag.kind == Kind::Tcp) else { return Ok(()) };
    if socket.tag.is_spent() {
        return without_connection(socket, flags).map(drop);
    }
    if wanted > 0 && reset::was_aborted(socket) {
        reset::note(socket)?;
    }
    after_the_data(socket)
}

/// A reset that came after the peer's end is reported by a send, and not by a receive.
fn after_the_data(socket: &mut Socket) -> Result<()> {
    if socket.tag.pending == Pending::BrokenPipe { Ok(()) } else { error::report(socket) }
}

#[cold]
fn failed(fd: Fd, errno: Errno, room: Room<'_>, flags: c_int) -> Outcome<Arrival> {
    match errno {
        EINVAL | ENOTCONN | ECONNRESET => {}
        // A filter that is not ours to change may allow the program's `read`, and not our `recvfrom`.
        EPERM | ENOSYS => return Err(Stop::PassThrough),
        _ => return Err(errno.into()),
    }
    let socket = &mut ours(fd)?;
    Ok(match socket.tag.phase {
        Phase::SynSent => return receive_carefully(socket, room, flags),
        _ if errno == ECONNRESET && socket.tag.is_connected() => {
            reset::note(socket).and_then(|()| after_the_data(socket)).map(|()| Arrival::default())
        }
        _ if socket.tag.is_connected() => Err(errno),
        _ => without_connection(socket, flags),
    }?)
}

fn without_connection(socket: &mut Socket, flags: c_int) -> Result<Arrival> {
    match socket.tag.phase {
        Phase::Listening => Err(ENOTCONN),
        _ if flags & MSG_OOB != 0 => Err(EINVAL),
        phase => {
            if phase == Phase::Failed { after_the_data(socket) } else { error::report(socket) }?;
            if phase == Phase::Failed || socket.tag.has(Flags::SHUT_READ) {
                Ok(Arrival::default())
            } else {
                Err(ENOTCONN)
            }
        }
    }
}
