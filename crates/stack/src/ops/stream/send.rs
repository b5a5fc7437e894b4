//! Sending on a TCP socket. The Unix socket does the work; only its failures need translating.

use libc::{MSG_DONTWAIT, MSG_FASTOPEN, MSG_NOSIGNAL};
use wire::life::Step;
use wire::tag::{Flags, Kind, Pending, Phase};

use super::dial::Manner;
use super::{connect, pending, reset};
use crate::ops::error;
use crate::ops::message::Outgoing;
use crate::ops::outcome::{Outcome, Stop, ours};
use crate::socket::{Change, Socket, buffers};
use crate::sys::errno::{EAGAIN, ECONNRESET, EINPROGRESS, EINVAL, ENOSYS, ENOTCONN, EPERM, EPIPE};
use crate::sys::user::Data;
use crate::sys::{Errno, Fd, Result, poll, signal, socket};
use crate::table::guard::{self, Generation};

/// What TCP sends to a closed peer before the reset comes back.
const LAST_BURST: usize = 1 << 15;

#[inline(always)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Outcome<usize> {
    let generation = guard::generation(fd);
    match socket::send(fd, message.data, message.flags | MSG_NOSIGNAL) {
        Ok(len) if len == message.data.len() => Ok(len),
        outcome => translate(fd, generation, outcome, message),
    }
}

/// For a send that has not taken all of `message`. It began when `fd` was in this `generation`.
#[inline(never)]
fn translate(fd: Fd, generation: Generation, outcome: Result<usize>, message: &Outgoing<'_>) -> Outcome<usize> {
    match outcome {
        // Another thread has closed the descriptor during the wait, and the number is another socket's now.
        _ if guard::generation(fd) != generation => Ok(outcome?),
        Ok(len) => {
            after_short_write(fd);
            Ok(len)
        }
        Err(errno) => failed(fd, errno, message),
    }
}

/// A Unix socket forgets the reset that has cut a write short. TCP keeps it for the next call.
pub fn after_short_write(fd: Fd) {
    let has_hung_up = poll::events(fd) & libc::POLLHUP != 0;
    let is_open = |it: &Socket| it.tag.is_connected() && !it.tag.has(Flags::SHUT_WRITE | Flags::RESET);
    if let Some(socket) = &mut has_hung_up.then(|| Socket::look(fd)).flatten().filter(is_open) {
        let _ = socket::number_option(fd, libc::SO_ERROR);
        let _ = reset::note(socket);
    }
}

/// Like `send`, but it also connects for `MSG_FASTOPEN`, waits for a pending connect, and records.
#[inline(never)]
pub fn send_carefully(socket: &mut Socket, message: &Outgoing<'_>) -> Outcome<usize> {
    if message.flags & MSG_FASTOPEN != 0 {
        fast_open(socket, message)?;
    }
    if socket.tag.phase == Phase::SynSent {
        pending::finish(socket, message.flags & MSG_DONTWAIT == 0)?;
    }
    if socket.tag.has(Flags::PARTICULAR) {
        buffers::fit(socket, message.data.len());
    }
    let recording = socket.conversation().map(|conversation| (conversation.before_send(), conversation));
    let generation = guard::generation(socket.fd);
    let sent = socket::send(socket.fd, message.data, message.flags & !MSG_FASTOPEN | MSG_NOSIGNAL);
    if let (Ok(len), Some((before, conversation))) = (sent, &recording) {
        conversation.sent(*before, message.data, len);
    }
    match sent {
        Ok(len) if len == message.data.len() => Ok(len),
        outcome => translate(socket.fd, generation, outcome, message),
    }
}

#[cold]
fn fast_open(socket: &mut Socket, message: &Outgoing<'_>) -> Result<()> {
    let has_begun =
        socket.tag.is_connected() || matches!(socket.tag.phase, Phase::Listening | Phase::Failed | Phase::SynSent);
    let to = message.to.or(has_begun.then_some(&[][..])).ok_or(EINVAL)?;
    connect::begin(socket, to, Manner::Blocking).map_err(|errno| if errno == EAGAIN { EINPROGRESS } else { errno })
}

#[cold]
fn failed(fd: Fd, errno: Errno, message: &Outgoing<'_>) -> Outcome<usize> {
    match errno {
        EPIPE | ENOTCONN | ECONNRESET => {}
        // A filter that is not ours to change may allow the program's `write`, and not our `sendto`.
        EPERM | ENOSYS if message.to.is_none() => return Err(Stop::PassThrough),
        _ => return Err(errno.into()),
    }
    let socket = &mut ours(fd)?;
    match socket.tag.phase {
        _ if socket.tag.kind != Kind::Tcp => return Err(errno.into()),
        Phase::SynSent => return send_carefully(socket, message),
        _ if errno == ECONNRESET => reset::note(socket)?,
        _ => reset::keep(socket)?,
    }
    let errno = match error::report(socket) {
        Err(errno) => errno,
        // Another thread may have connected it since.
        Ok(()) if errno == ENOTCONN => EPIPE,
        Ok(()) if !socket.tag.is_connected() || socket.tag.has(Flags::SHUT_WRITE | Flags::RESET) => EPIPE,
        Ok(()) => return Ok(send_to_nobody(socket, message.data)?),
    };
    if errno == EPIPE && message.flags & MSG_NOSIGNAL == 0 {
        signal::raise(libc::SIGPIPE);
    }
    Err(errno.into())
}

/// TCP cannot know that its peer has stopped reading, and learns of a close only from the reset that data provokes.
#[cold]
fn send_to_nobody(socket: &mut Socket, data: Data<'_>) -> Result<usize> {
    data.check()?;
    let closed = data.len() > 0 && poll::events(socket.fd) & libc::POLLHUP != 0;
    let len = if closed { data.len().min(LAST_BURST) } else { data.len() };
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
        Change::of(socket).step(Step::Reset(Pending::BrokenPipe)).tell_peer(true).commit(socket)?;
        // This shuts nothing that was open, and wakes whoever waits for an error.
        socket::shutdown(socket.fd, libc::SHUT_WR)?;
    }
    Ok(len)
}
