//! `connect` on a TCP or QUIC socket.

use wire::life::Step;
use wire::tag::{Flags, Kind, Phase};

use super::dial::{self, Manner};
use super::state::{self, State};
use super::{pending, reset};
use crate::log::{Shown, log};
use crate::ops::{destination, lifecycle};
use crate::socket::{Change, Socket};
use crate::sys::errno::{EAGAIN, EALREADY, ECONNABORTED, ECONNREFUSED, EINPROGRESS, EINVAL, EISCONN};
use crate::sys::{Errno, Result};
use crate::table::entry;

#[inline]
pub fn connect(socket: &mut Socket, given: &[u8]) -> Result<()> {
    // Samba's QUIC layer sets a connection up only if `connect` gives 0.
    let in_progress =
        socket.tag.kind == Kind::Tcp && !entry::is_known_to_block(socket.fd) && socket.fd.is_nonblocking();
    begin(socket, given, if in_progress { Manner::InProgress } else { Manner::Blocking })
}

pub fn begin(socket: &mut Socket, given: &[u8], manner: Manner) -> Result<()> {
    loop {
        return match socket.tag.phase {
            Phase::Listening | Phase::Connected => Err(EISCONN),
            Phase::SynSent => await_outcome(socket, EALREADY),
            Phase::Connecting | Phase::Failed => conclude(socket),
            Phase::Fresh | Phase::Idle | Phase::Stopped => match start(socket, given, manner) {
                Err(EALREADY) if lifecycle::await_name(socket)? => continue,
                outcome => outcome,
            },
        };
    }
}

#[inline]
fn start(socket: &mut Socket, given: &[u8], manner: Manner) -> Result<()> {
    lifecycle::check_role(socket, false)?;
    lifecycle::revive(socket)?;
    let to = destination::of_connect(socket, given)?;
    let outcome = match dial::attempt(socket, to, manner) {
        Err(EAGAIN) if manner == Manner::Blocking && socket.tag.phase == Phase::SynSent => {
            await_outcome(socket, EINPROGRESS)
        }
        outcome => outcome,
    };
    log!(DEBUG, "connect", "descriptor {} from {} to {to}: {}", socket.fd.0, socket.local(), Shown(&outcome));
    match outcome {
        Ok(()) | Err(ECONNREFUSED | EAGAIN) if manner == Manner::InProgress => Err(EINPROGRESS),
        outcome => outcome,
    }
}

/// Gives `unfinished` if the connect is still pending when the call may wait no longer.
#[cold]
fn await_outcome(socket: &mut Socket, unfinished: Errno) -> Result<()> {
    pending::finish(socket, true).map_err(|errno| if errno == EAGAIN { unfinished } else { errno })?;
    conclude(socket)
}

/// Tells how a connect that was in progress has ended.
#[cold]
fn conclude(socket: &mut Socket) -> Result<()> {
    if socket.tag.is_connected() && state::of(socket) != State::Close {
        return Change::of(socket).step(Step::Confirm).commit(socket);
    }
    // Linux takes a shutdown of such a socket for the start of a disconnect, which only `AF_UNSPEC` finishes.
    if socket.tag.has(Flags::SHUT_READ | Flags::SHUT_WRITE) {
        return Err(EINVAL);
    }
    let errno = reset::take_error(socket).unwrap_or(ECONNABORTED);
    dial::dissolve(socket).and(Err(errno))
}
