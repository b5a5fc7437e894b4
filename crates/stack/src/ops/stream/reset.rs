//! When a TCP connection ends in a reset.

use wire::life::Step;
use wire::relay::CloseReason;
use wire::tag::{Flags, Kind, Pending};

use crate::net::close_flags::{self, CloseFlags};
use crate::net::relay;
use crate::ops::error;
use crate::socket::{Change, Socket};
use crate::sys::{Errno, Result, poll, socket};

/// Makes the coming close a reset, whatever `SO_LINGER` says.
pub fn abort(socket: &mut Socket) -> Result<()> {
    if let Some(conversation) = socket.conversation().filter(|conversation| conversation.may_finish()) {
        conversation.reset();
    }
    Change::of(socket).tell_peer(true).pending(Pending::Reset).commit(socket)
}

/// The relay's word outranks what the peer has told, since a fault may have cut what the peer had finished.
fn peers_close_flags(socket: &Socket, close_reason: CloseReason) -> CloseFlags {
    match close_reason {
        CloseReason::Closed => {
            socket.flow().map(|flow| close_flags::ask(socket.settings(), flow.reversed())).unwrap_or_default()
        }
        _ => CloseFlags::of_reset(close_reason == CloseReason::Broken),
    }
}

/// What the relay knows of the connection's end, if there is one and the connection has hung up.
fn close_reason(socket: &Socket) -> CloseReason {
    let ended = relay::is_on(socket.network()) && poll::events(socket.fd) & libc::POLLHUP != 0;
    ended
        .then(|| socket.flow())
        .flatten()
        .map_or(CloseReason::Closed, |flow| relay::close_reason(socket.network(), flow))
}

/// Whether the peer has aborted the connection, and this end has yet to note that.
#[inline(never)]
pub fn was_aborted(socket: &Socket) -> bool {
    let tag = socket.tag;
    if tag.kind != Kind::Tcp || !tag.is_connected() || tag.has(Flags::RESET) {
        return false;
    }
    let close_reason = close_reason(socket);
    let peer = peers_close_flags(socket, close_reason);
    // With both directions shut, a hang-up does not show that the peer has closed.
    let shut = tag.has(Flags::SHUT_WRITE) && (peer.finished || tag.has(Flags::SHUT_READ));
    peer.aborts && (!shut || peer.has_reset && !peer.finished) && poll::events(socket.fd) & libc::POLLHUP != 0
}

/// Whether a reset would be an error. It is not once both ends have finished, and TCP has forgotten the connection.
pub fn is_an_error(socket: &Socket) -> bool {
    !(socket.tag.has(Flags::SHUT_WRITE) && peers_close_flags(socket, close_reason(socket)).finished)
}

/// Makes a reset that has not been noted yet the pending error.
#[inline(never)]
pub fn keep(socket: &mut Socket) -> Result<()> {
    let unread = || socket::number_option(socket.fd, libc::SO_ERROR).is_ok_and(|error| error != 0);
    if socket.tag.is_connected() && (unread() || was_aborted(socket)) { note(socket) } else { Ok(()) }
}

/// Notes that the peer has reset the connection, with the error that TCP would have as the pending one.
#[inline(never)]
pub fn note(socket: &mut Socket) -> Result<()> {
    if let Some(conversation) = socket.conversation() {
        conversation.peer_reset();
    }
    let close_reason = close_reason(socket);
    let error = match peers_close_flags(socket, close_reason).finished {
        _ if close_reason == CloseReason::TimedOut => Pending::TimedOut,
        true if socket.tag.has(Flags::SHUT_WRITE) => Pending::None,
        true => Pending::BrokenPipe,
        false => Pending::Reset,
    };
    Change::of(socket).step(Step::Reset(error)).commit(socket)
}

/// The error that the next call would report. It is cleared.
pub fn take_error(socket: &mut Socket) -> Option<Errno> {
    error::report(socket).and_then(|()| keep(socket)).and_then(|()| error::report(socket)).err()
}
