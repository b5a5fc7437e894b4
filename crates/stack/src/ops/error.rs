//! The pending error, which the next call or `SO_ERROR` reports.

use wire::tag::Pending;

use crate::socket::{Change, Socket};
use crate::sys::errno::{ECONNREFUSED, ECONNRESET, EPIPE, ETIMEDOUT};
use crate::sys::{Errno, Result, socket};

pub fn errno(pending: Pending) -> Option<Errno> {
    match pending {
        Pending::None => None,
        Pending::Refused => Some(ECONNREFUSED),
        Pending::TimedOut => Some(ETIMEDOUT),
        Pending::BrokenPipe => Some(EPIPE),
        Pending::Reset => Some(ECONNRESET),
    }
}

/// Fails with the pending error, if there is one, and clears it.
#[inline(never)]
pub fn report(socket: &mut Socket) -> Result<()> {
    if socket.tag.is_spent() {
        let _ = socket::number_option(socket.fd, libc::SO_ERROR);
    }
    errno(socket.tag.pending)
        .map_or(Ok(()), |errno| Change::of(socket).pending(Pending::None).commit(socket).and(Err(errno)))
}
