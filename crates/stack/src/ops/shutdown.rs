//! `shutdown`.

use core::ffi::c_int;

use wire::life::Step;
use wire::tag::{Flags, Kind, Pending, Phase};

use super::stream::state::{self, State};
use super::stream::{accept, dial, reset};
use crate::capture::Conversation;
use crate::socket::{Change, Socket};
use crate::sys::errno::{EINVAL, ENOTCONN};
use crate::sys::{Result, socket};

pub fn shutdown(socket: &mut Socket, how: c_int) -> Result<()> {
    let sides = match how {
        libc::SHUT_RD => Flags::SHUT_READ,
        libc::SHUT_WR => Flags::SHUT_WRITE,
        libc::SHUT_RDWR => Flags::SHUT_READ | Flags::SHUT_WRITE,
        _ => return Err(EINVAL),
    };
    match (socket.tag.phase, socket.tag.kind) {
        (Phase::Listening, _) if !sides.contains(Flags::SHUT_READ) => Ok(()),
        (Phase::Listening, _) => {
            let listener = *socket;
            let stopped = Change::of(socket).step(Step::Stop).commit(socket);
            socket::shutdown(socket.fd, libc::SHUT_RDWR)?;
            accept::reset_waiting(&listener);
            stopped
        }
        (Phase::SynSent, _) => dial::dissolve(socket),
        (_, Kind::Tcp) => shut_stream(socket, sides, how),
        (_, kind) => {
            // Linux shuts the socket even when it answers that there is no connection.
            Change::of(socket).step(Step::Shut(sides)).commit(socket)?;
            if kind == Kind::Udp || socket.tag.is_connected() {
                socket::shutdown(socket.fd, how)?;
            }
            if socket.tag.is_connected() { Ok(()) } else { Err(ENOTCONN) }
        }
    }
}

fn shut_stream(socket: &mut Socket, sides: Flags, how: c_int) -> Result<()> {
    let state = state::of(socket);
    let writes = sides.contains(Flags::SHUT_WRITE);
    if state == State::Close && reset::was_aborted(socket) {
        // Once this end is shut too, nothing shows any more that the peer has closed.
        reset::keep(socket)?;
    }
    let mut change = Change::of(socket);
    change.step(Step::Shut(sides));
    if state == State::CloseWait && writes {
        // Both ends have finished now, which poll will not show once reading is shut too.
        change.step(Step::Reset(Pending::None));
    }
    if state != State::Close {
        change.step(Step::Confirm);
    }
    change.commit(socket)?;
    if let Some(conversation) =
        socket.conversation().filter(|_| state != State::Close && writes).filter(Conversation::may_finish)
    {
        conversation.finished();
    }
    if socket.tag.is_connected() {
        socket::shutdown(socket.fd, how)?;
    }
    if state == State::Close { Err(ENOTCONN) } else { Ok(()) }
}
