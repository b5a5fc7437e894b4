//! Sending and receiving on a stream. The Unix socket does the work; only its failures need translating.

use core::ffi::c_int;
use core::time::Duration;

use libc::{MSG_DONTWAIT, MSG_FASTOPEN, MSG_NOSIGNAL, MSG_OOB, MSG_PEEK, MSG_TRUNC, MSG_WAITALL};
use wire::tag::{Flags, Kind, Pending, Phase};

use super::{Arrival, Outgoing, connect, state};
use crate::net::farewell;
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
    let reset = if errno == ECONNRESET { Some(note_reset(&mut socket)) } else { take_reset(&mut socket) };
    let errno = match socket.report_error().and(reset.map_or(Ok(()), Err)) {
        _ if socket.tag.kind == Kind::UdpOverQuic => ECONNREFUSED,
        Err(errno) => errno,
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

/// The error that the Unix socket holds, as TCP would have it. It is cleared.
pub fn take_reset(socket: &mut Socket) -> Option<Errno> {
    socket.fd.number_option(libc::SO_ERROR).is_ok_and(|error| error != 0).then(|| note_reset(socket))
}

/// The peer closed with data unread. Gives the error that TCP would have.
fn note_reset(socket: &mut Socket) -> Errno {
    if let Some(conversation) = socket.conversation() {
        conversation.peer_reset();
    }
    socket.tag.flags |= Flags::RESET;
    let _ = socket.save();
    if socket.flow().is_some_and(|flow| farewell::had_finished(flow.reversed())) { EPIPE } else { ECONNRESET }
}

/// Whether `receive` does what `flags` ask.
#[inline(always)]
pub fn is_simple(flags: c_int) -> bool {
    flags & (libc::MSG_ERRQUEUE | MSG_TRUNC) == 0 && flags & (MSG_PEEK | MSG_WAITALL) != MSG_PEEK | MSG_WAITALL
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    take(fd, room, flags).or_else(|errno| receive_failed(fd, errno, flags))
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
    outcome.or_else(|errno| receive_failed(socket.fd, errno, flags))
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
        // An end that our own SHUT_RD has caused is not the peer's.
        (Some(conversation), 0) if room.data().len() > 0 && is_open_for_reading(socket.fd) => {
            conversation.peer_finished()
        }
        (Some(conversation), len @ 1..) if flags & MSG_PEEK == 0 => conversation.received(room.data(), len),
        _ => {}
    }
    Ok(arrival)
}

fn is_open_for_reading(fd: Fd) -> bool {
    Socket::look(fd).is_ok_and(|now| !now.tag.has(Flags::SHUT_READ))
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

#[cold]
fn receive_failed(fd: Fd, errno: Errno, flags: c_int) -> Result<Arrival> {
    if !matches!(errno, EINVAL | ENOTCONN | ECONNRESET) {
        return Err(errno);
    }
    let mut socket = Socket::look(fd)?;
    match socket.tag.phase {
        _ if errno == ECONNRESET => match note_reset(&mut socket) {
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
