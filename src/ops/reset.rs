//! When a TCP connection ends in a reset.

use wire::Flow;
use wire::tag::{Flags, Kind, Pending};

use crate::net::Farewell;
use crate::socket::Socket;
use crate::sys::Errno;
use crate::sys::errno::{ECONNRESET, EPIPE};

/// Whether `SO_LINGER` is on, with no time to linger.
pub fn aborts_on_close(socket: &Socket) -> bool {
    socket.tag.has(Flags::HAS_NATIVE_OPTIONS) && socket.fd.number_option(libc::SO_LINGER) == Ok(1)
}

/// Tells the peer what to make of it when this end, the sender of `flow`, closes.
pub fn announce(socket: &Socket, flow: Flow) {
    tell(socket, flow, aborts_on_close(socket));
}

/// Makes the coming close a reset, whatever `SO_LINGER` says.
pub fn abort(socket: &Socket) {
    socket.flow().into_iter().for_each(|flow| tell(socket, flow, true));
    if let Some(conversation) = socket.conversation().filter(|conversation| conversation.may_finish()) {
        conversation.reset();
    }
}

fn tell(socket: &Socket, flow: Flow, aborts: bool) {
    if socket.tag.kind == Kind::Tcp {
        socket.network().note_farewell(flow, Farewell { finished: socket.tag.has(Flags::SHUT_WRITE), aborts });
    }
}

fn peers_farewell(socket: &Socket) -> Farewell {
    socket.flow().map(|flow| socket.network().farewell(flow.reversed())).unwrap_or_default()
}

/// Whether the peer has aborted the connection, and this end has yet to note that.
pub fn was_aborted(socket: &Socket) -> bool {
    let tag = socket.tag;
    if tag.kind != Kind::Tcp || !tag.is_connected() || tag.has(Flags::RESET) {
        return false;
    }
    let peer = peers_farewell(socket);
    // With both directions shut, a hang-up does not show that the peer has closed.
    let shut = tag.has(Flags::SHUT_WRITE) && (peer.finished || tag.has(Flags::SHUT_READ));
    peer.aborts && !shut && socket.fd.events() & libc::POLLHUP != 0
}

/// The error for a reset that has not been reported yet. It is cleared.
pub fn take(socket: &mut Socket) -> Option<Errno> {
    let unread = || socket.fd.number_option(libc::SO_ERROR).is_ok_and(|error| error != 0);
    (socket.tag.is_connected() && (unread() || was_aborted(socket))).then(|| note(socket))
}

/// Keeps such an error in the tag, ahead of a change that would hide it. The tag must be saved afterwards.
pub fn keep(socket: &mut Socket) {
    if let Some(errno) = take(socket) {
        socket.tag.pending = if errno == EPIPE { Pending::BrokenPipe } else { Pending::Reset };
    }
}

/// Notes that the peer has reset the connection, and gives the error that TCP would have.
pub fn note(socket: &mut Socket) -> Errno {
    if let Some(conversation) = socket.conversation() {
        conversation.peer_reset();
    }
    socket.tag.flags |= Flags::RESET;
    let _ = socket.save();
    if peers_farewell(socket).finished { EPIPE } else { ECONNRESET }
}
