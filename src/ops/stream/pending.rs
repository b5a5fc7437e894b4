//! Connects that are pending, behind a full backlog or a fault.
//!
//! The kernel cannot finish a Unix socket's connect later. So it is tried again, as TCP sends its SYN again, by every
//! call on the socket and, while there is one, at short intervals by every wait in the process.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use wire::annex::Key;
use wire::bytes::Reader;
use wire::tag::{Pending, Phase};

use super::dial::{self, Manner};
use super::wait::{self, Next};
use crate::socket::Socket;
use crate::sys::errno::EAGAIN;
use crate::sys::mutex::Mutex;
use crate::sys::{Fd, Result, poll, time};
use crate::table::entry::PENDING;

/// Like `Socket::look`, after another try if its connect is pending.
#[inline]
pub fn look(fd: Fd) -> Option<Socket> {
    let mut socket = Socket::look(fd)?;
    advance(&mut socket);
    Some(socket)
}

#[inline]
pub fn advance(socket: &mut Socket) {
    if socket.tag.phase == Phase::SynSent {
        try_again(socket);
    }
}

#[cold]
fn try_again(socket: &mut Socket) {
    /// One try at a time, or a thread could take a connection that another has just made for a failure.
    static TRYING: Mutex<()> = Mutex::new(());
    TRYING.with(|()| {
        *socket = socket.again().unwrap_or(*socket);
        let Some(flow) = socket.flow().filter(|_| socket.tag.phase == Phase::SynSent) else { return };
        let deadline = socket.in_annex(|annex| Reader(annex.get(Key::DEADLINE)?).array()).map_or(0, u64::from_le_bytes);
        let failure = match dial::attempt(socket, flow.to, Manner::Again) {
            Ok(()) | Err(EAGAIN) => (time::monotonic() >= Duration::from_millis(deadline)).then_some(Pending::TimedOut),
            Err(_) => Some(Pending::Refused),
        };
        if let Some(error) = failure.filter(|_| socket.tag.phase == Phase::SynSent) {
            let _ = dial::fail(socket, flow, error, Manner::Again);
        }
    });
}

/// Waits until the connect is no longer pending, or gives `EAGAIN` where a send would not wait that long.
#[cold]
pub fn finish(socket: &mut Socket, may_wait: bool) -> Result<()> {
    let (fd, waits) = (socket.fd, may_wait && !socket.fd.is_nonblocking());
    wait::until(fd, libc::SO_SNDTIMEO, || {
        *socket = socket.again()?;
        advance(socket);
        match socket.tag.phase {
            // The relay keeps a socket silent until the handshake is over.
            Phase::SynSent if waits && poll::events(fd) == 0 => Ok(Next::SoonOrWritable),
            Phase::SynSent if waits => Ok(Next::Soon),
            Phase::SynSent => Err(EAGAIN),
            _ => Ok(Next::Done),
        }
    })
}

/// Whether this process may have a connect pending.
#[inline(always)]
pub fn exist() -> bool {
    !PENDING.is_empty()
}

/// Tries them all again, unless that would take more than a tenth of the time and the caller can `wait` for it.
#[cold]
pub fn advance_all(wait: bool) {
    static DUE: AtomicU64 = AtomicU64::new(0);
    let begun = time::monotonic();
    if wait && begun < Duration::from_micros(DUE.load(Relaxed)) {
        return;
    }
    for fd in PENDING.iter().filter(|&fd| look(fd).is_none_or(|socket| socket.tag.phase != Phase::SynSent)) {
        PENDING.remove(fd);
    }
    DUE.store((begun + 10 * time::monotonic().saturating_sub(begun)).as_micros() as u64, Relaxed);
}
