//! Where a connection stands, and the calls that depend on it: `getsockname`, `getpeername` and `shutdown`.

use core::ffi::c_int;

use wire::sockaddr::{self, Sockaddr};
use wire::tag::{Flags, Kind, Phase};

use super::reset;
use crate::capture::Conversation;
use crate::socket::Socket;
use crate::sys::Result;
use crate::sys::errno::{EINVAL, ENOTCONN};

/// The TCP states that last on loopback, with the kernel's numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Established = 1,
    FinWait2 = 5,
    Close = 7,
    CloseWait = 8,
    Listen = 10,
}

pub fn of(socket: &Socket) -> State {
    let tag = socket.tag;
    if !tag.is_connected() || tag.has(Flags::RESET) {
        return if tag.phase == Phase::Listening { State::Listen } else { State::Close };
    }
    let (events, mut socket) = (socket.fd.events(), *socket);
    if events & libc::POLLRDHUP != 0 {
        // It may come from another thread's `shutdown`, which is in the tag before it shows here.
        let _ = socket.catch_up();
    }
    let tag = socket.tag;
    // After our own SHUT_RD, only a hang-up that we did not cause shows that the peer has finished.
    let peer_finished = match tag.has(Flags::SHUT_READ) {
        true => events & libc::POLLHUP != 0 && !tag.has(Flags::SHUT_WRITE),
        false => events & libc::POLLRDHUP != 0,
    };
    match (tag.has(Flags::SHUT_WRITE), peer_finished) {
        _ if events & libc::POLLERR != 0 || events & libc::POLLHUP != 0 && reset::was_aborted(&socket) => State::Close,
        (false, false) => State::Established,
        (false, true) => State::CloseWait,
        (true, false) => State::FinWait2,
        (true, true) => State::Close,
    }
}

pub fn local_address(socket: &Socket) -> Sockaddr {
    sockaddr::write(socket.local(), socket.tag.family)
}

pub fn peer_address(socket: &Socket) -> Result<Sockaddr> {
    let connected = socket.tag.kind != Kind::Tcp && socket.tag.is_connected() || of(socket) != State::Close;
    let peer = socket.peer().filter(|peer| connected && peer.port != 0).ok_or(ENOTCONN)?;
    Ok(sockaddr::write(peer, socket.tag.family))
}

pub fn shutdown(socket: &mut Socket, how: c_int) -> Result<()> {
    let sides = match how {
        libc::SHUT_RD => Flags::SHUT_READ,
        libc::SHUT_WR => Flags::SHUT_WRITE,
        libc::SHUT_RDWR => Flags::SHUT_READ | Flags::SHUT_WRITE,
        _ => return Err(EINVAL),
    };
    if socket.tag.phase == Phase::Listening {
        if sides.contains(Flags::SHUT_READ) {
            socket.tag.leave(Phase::Stopped);
            socket.save().and(socket.publish()).and(socket.fd.shutdown(libc::SHUT_RDWR))?;
        }
        return Ok(());
    }
    let datagrams = socket.tag.kind == Kind::Udp;
    let state = (!datagrams).then(|| of(socket));
    let open = state.map_or(socket.tag.is_connected(), |state| state != State::Close);
    if state == Some(State::CloseWait) && sides.contains(Flags::SHUT_WRITE) {
        // Both ends have finished now, which poll will not show once reading is shut too.
        socket.tag.flags |= Flags::RESET;
    }
    if !open && reset::was_aborted(socket) {
        // Once this end is shut too, nothing shows any more that the peer has closed.
        reset::keep(socket);
    }
    // Linux shuts the socket even when it answers that there is no connection.
    socket.tag.flags |= sides;
    if open && socket.tag.phase == Phase::Connecting {
        socket.tag.phase = Phase::Connected;
    }
    socket.save()?;
    if open && !datagrams && sides.contains(Flags::SHUT_WRITE) {
        socket.flow().into_iter().for_each(|flow| reset::announce(socket, flow));
        if let Some(conversation) = socket.conversation().filter(Conversation::may_finish) {
            conversation.finished();
        }
    }
    if datagrams || socket.tag.is_connected() {
        socket.fd.shutdown(how)?;
    }
    if open { Ok(()) } else { Err(ENOTCONN) }
}
