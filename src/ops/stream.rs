//! Sending and receiving on a stream. The Unix socket does the work; only its failures need translating.

use core::ffi::c_int;
use core::time::Duration;

use libc::{MSG_DONTWAIT, MSG_FASTOPEN, MSG_NOSIGNAL, MSG_OOB, MSG_PEEK, MSG_TRUNC, MSG_WAITALL};
use wire::tag::{Flags, Kind, Pending, Phase};

use super::{Arrival, Outgoing, connect, reset, state};
use crate::socket::Socket;
use crate::sys::errno::{ECONNREFUSED, ECONNRESET, EINVAL, EISCONN, ENOTCONN, EPIPE};
use crate::sys::process::Backoff;
use crate::sys::user::{Data, Room};
use crate::sys::{Errno, Fd, Result, process};

/// What TCP sends to a closed peer before the reset comes back.
const LAST_BURST: usize = 1 << 15;

#[inline(always)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    fd.send(message.data, message.flags | MSG_NOSIGNAL).or_else(|errno| send_failed(fd, errno, message))
}

/// Like `send`, but it also connects for `MSG_FASTOPEN`, and records.
pub fn send_carefully(mut socket: Socket, message: &Outgoing<'_>) -> Result<usize> {
    if message.flags & MSG_FASTOPEN != 0 {
        fast_open(&mut socket, message.to)?;
    }
    let recording = socket.conversation().map(|conversation| (conversation.before_send(), conversation));
    let sent = socket.fd.send(message.data, message.flags & !MSG_FASTOPEN | MSG_NOSIGNAL);
    if let (Ok(len), Some((before, conversation))) = (sent, recording) {
        conversation.sent(before, message.data, len);
    }
    sent.or_else(|errno| send_failed(socket.fd, errno, message))
}

fn fast_open(socket: &mut Socket, to: Option<&[u8]>) -> Result<()> {
    match socket.tag.phase {
        Phase::Listening | Phase::Connected => Err(EISCONN),
        Phase::Connecting | Phase::Failed => connect::conclude(socket),
        _ => connect::start(socket, to.ok_or(EINVAL)?, false),
    }
}

#[cold]
fn send_failed(fd: Fd, errno: Errno, message: &Outgoing<'_>) -> Result<usize> {
    if !matches!(errno, EPIPE | ENOTCONN | ECONNRESET) {
        return Err(errno);
    }
    let mut socket = Socket::look(fd)?;
    let reset = if errno == ECONNRESET { Some(reset::note(&mut socket)) } else { reset::take(&mut socket) };
    let errno = match socket.report_error().and(reset.map_or(Ok(()), Err)) {
        _ if socket.tag.kind == Kind::UdpOverQuic => ECONNREFUSED,
        Err(errno) => errno,
        // Another thread may have connected it since.
        Ok(()) if errno == ENOTCONN => EPIPE,
        Ok(()) if !socket.tag.is_connected() || socket.tag.has(Flags::SHUT_WRITE | Flags::RESET) => EPIPE,
        Ok(()) => return send_to_nobody(&mut socket, message.data),
    };
    if errno == EPIPE && message.flags & MSG_NOSIGNAL == 0 {
        process::raise(libc::SIGPIPE);
    }
    Err(errno)
}

/// TCP cannot know that its peer has stopped reading, and learns of a close only from the reset that data provokes.
fn send_to_nobody(socket: &mut Socket, data: Data<'_>) -> Result<usize> {
    data.check()?;
    let closed = data.len() > 0 && socket.fd.events() & libc::POLLHUP != 0;
    let len = if closed && socket.tag.kind == Kind::Tcp { data.len().min(LAST_BURST) } else { data.len() };
    if let Some(conversation) = socket.conversation() {
        if closed && socket.fd.unread() == 0 {
            conversation.peer_finished();
        }
        conversation.sent(conversation.before_send(), data, len);
        if closed {
            conversation.peer_reset();
        }
    }
    if closed {
        socket.tag.flags |= Flags::RESET;
        socket.tag.pending = Pending::BrokenPipe;
        socket.save()?;
    }
    Ok(len)
}

/// Whether `receive` does what `flags` ask.
#[inline(always)]
pub fn is_simple(flags: c_int) -> bool {
    flags & (libc::MSG_ERRQUEUE | MSG_TRUNC) == 0 && flags & (MSG_PEEK | MSG_WAITALL) != MSG_PEEK | MSG_WAITALL
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    translate(fd, take(fd, room, flags), room, flags)
}

#[inline(always)]
fn translate(fd: Fd, outcome: Result<Arrival>, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    match outcome {
        Ok(arrival) if arrival.len == 0 => confirm_end(fd, room.data().len(), flags).map(|()| arrival),
        Ok(arrival) => Ok(arrival),
        Err(errno) => receive_failed(fd, errno, flags),
    }
}

#[inline(always)]
fn take(fd: Fd, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    let received = fd.receive(room, flags, None, &mut [])?;
    Ok(Arrival { len: received.len, flags: received.flags & !libc::MSG_CTRUNC, ..Arrival::default() })
}

/// Like `receive`, but it also knows the flags that mean more to TCP than to a Unix socket, and records.
pub fn receive_carefully(socket: &Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    let wanted = room.data().len();
    let outcome = match socket.tag.kind {
        Kind::Tcp if flags & MSG_PEEK != 0 && flags & (MSG_WAITALL | MSG_TRUNC) != 0 => peek(socket, room, flags),
        Kind::Tcp if flags & MSG_TRUNC != 0 => discard(socket, wanted, flags & !MSG_TRUNC),
        Kind::Tcp | Kind::QuicStream => take_recording(socket, room, flags),
        _ => take_recording(socket, room, flags)
            .map(|arrival| Arrival { from: state::peer_address(socket).ok(), ..arrival }),
    };
    translate(socket.fd, outcome, room, flags)
}

/// A Unix socket's peek neither waits for all that was asked for nor counts without copying.
#[cold]
fn peek(socket: &Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    let (fd, wanted, mut backoff) = (socket.fd, room.data().len(), Backoff::new());
    take(fd, Room::of(&mut [0]), flags & !(MSG_TRUNC | MSG_WAITALL))?;
    let waits = flags & (MSG_WAITALL | MSG_DONTWAIT) == MSG_WAITALL && !fd.is_nonblocking();
    let limit = fd.receive_timeout().unwrap_or(Duration::MAX);
    while waits && fd.unread() < wanted && fd.events() & libc::POLLRDHUP == 0 && backoff.pause() < limit {
        process::allow_cancellation();
    }
    match flags & MSG_TRUNC {
        0 => take(fd, room, flags),
        _ => Ok(Arrival { len: fd.unread().min(wanted), ..Arrival::default() }),
    }
}

fn take_recording(socket: &Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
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
        .is_ok_and(|now| now.tag.is_connected() && !now.tag.has(Flags::SHUT_READ) && !reset::was_aborted(&now))
}

/// On TCP, `MSG_TRUNC` throws data away and leaves the buffer alone.
#[cold]
fn discard(socket: &Socket, wanted: usize, mut flags: c_int) -> Result<Arrival> {
    let (mut bin, mut len) = ([0; 4096], 0);
    loop {
        let step = bin.get_mut(..(wanted - len).min(4096)).unwrap_or_default();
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
    let Some(mut socket) = (!process::is_sandboxed()).then(|| Socket::look(fd).ok()).flatten() else { return Ok(()) };
    match socket.tag.pending {
        _ if socket.tag.is_spent() => receive_failed(fd, ENOTCONN, flags).map(drop),
        Pending::Reset => socket.report_error(),
        _ if wanted > 0 && reset::was_aborted(&socket) => receive_failed(fd, ECONNRESET, flags).map(drop),
        _ => Ok(()),
    }
}

#[cold]
fn receive_failed(fd: Fd, errno: Errno, flags: c_int) -> Result<Arrival> {
    if !matches!(errno, EINVAL | ENOTCONN | ECONNRESET) {
        return Err(errno);
    }
    let mut socket = Socket::look(fd)?;
    match socket.tag.phase {
        _ if errno == ECONNRESET && socket.tag.is_connected() => match reset::note(&mut socket) {
            EPIPE => {
                socket.tag.pending = Pending::BrokenPipe;
                socket.save().map(|()| Arrival::default())
            }
            errno => Err(errno),
        },
        Phase::Listening => Err(ENOTCONN),
        _ if flags & MSG_OOB != 0 || socket.tag.is_connected() => Err(errno),
        phase => {
            socket.report_error()?;
            if phase == Phase::Failed || socket.tag.has(Flags::SHUT_READ) {
                Ok(Arrival::default())
            } else {
                Err(ENOTCONN)
            }
        }
    }
}
