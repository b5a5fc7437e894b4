//! Where a connection stands, in TCP's terms.

use wire::tag::{Flags, Kind, Phase};

use super::reset;
use crate::socket::Socket;
use crate::sys::poll;

/// The TCP states that last on loopback, with the kernel's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Established = 1,
    SynSent = 2,
    FinWait2 = 5,
    Close = 7,
    CloseWait = 8,
    Listen = 10,
}

#[inline(never)]
pub fn of(socket: &Socket) -> State {
    match socket.tag.phase {
        Phase::Listening => return State::Listen,
        Phase::SynSent => return State::SynSent,
        _ if !socket.tag.is_connected() || socket.tag.has(Flags::RESET) => return State::Close,
        _ => {}
    }
    let events = poll::events(socket.fd);
    // It may come from another thread's `shutdown`, which is in the tag before it shows here.
    let socket = (events & libc::POLLRDHUP != 0).then(|| socket.again().ok()).flatten().unwrap_or(*socket);
    let tag = socket.tag;
    // After our own SHUT_RD, only a hang-up that we did not cause shows that the peer has finished.
    let peer_finished = match tag.has(Flags::SHUT_READ) {
        true => events & libc::POLLHUP != 0 && !tag.has(Flags::SHUT_WRITE),
        false => events & libc::POLLRDHUP != 0,
    };
    let was_reset = events & libc::POLLERR != 0 || events & libc::POLLHUP != 0 && reset::was_aborted(&socket);
    match (tag.has(Flags::SHUT_WRITE), peer_finished) {
        _ if was_reset && tag.kind == Kind::Tcp => State::Close,
        (false, false) => State::Established,
        (false, true) => State::CloseWait,
        (true, false) => State::FinWait2,
        (true, true) => State::Close,
    }
}
