//! The capture as a named pipe, which a reader such as Wireshark follows live.
//!
//! A pipe needs the header once, whoever writes first. Its capacity says whether it has had it, since that is the one
//! thing that all its writers see and that ends with it.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use crate::config::Location;
use crate::sys::errno::{EAGAIN, EPIPE};
use crate::sys::time::Backoff;
use crate::sys::{Errno, Fd, OwnedFd, Result, fs, lock};

/// The capacities that mean "begun": the second is for a user who may have no larger pipes.
const BEGUN: [usize; 2] = [512 << 10, 32 << 10];
const FRESH: usize = 128 << 10;

/// `EPIPE` if nobody reads.
pub fn open(location: &Location) -> Result<OwnedFd> {
    fs::open(location.path, libc::O_WRONLY | libc::O_NONBLOCK)
        .map_err(|errno| if errno == Errno(libc::ENXIO) { EPIPE } else { errno })
}

/// Writes all of `bytes`, or if the reader is too far behind, nothing.
pub fn write(location: &Location, pipe: Fd, bytes: &[u8]) -> Result<()> {
    let _alone = lock::exclude_running_processes(pipe);
    let outcome =
        begin(pipe).and_then(|capacity| await_room(pipe, capacity, bytes.len())).and_then(|()| write_all(pipe, bytes));
    if outcome == Err(EPIPE) {
        // Idle writers keep the pipe in being, and the next reader must not begin in the middle of this one's stream.
        let _ = fs::open(location.path, libc::O_RDONLY | libc::O_NONBLOCK).map(|reader| reader.drain());
        let _ = pipe.set_pipe_size(FRESH).or_else(|_| pipe.set_pipe_size(1));
    }
    outcome
}

/// Writes the header unless that has been done, and gives the capacity.
fn begin(pipe: Fd) -> Result<usize> {
    let ([large, small], capacity) = (BEGUN, pipe.pipe_size()?);
    if BEGUN.contains(&capacity) {
        return Ok(capacity);
    }
    write_all(pipe, &wire::frame::file_header())?;
    pipe.set_pipe_size(large).or_else(|_| pipe.set_pipe_size(small))
}

fn await_room(pipe: Fd, capacity: usize, len: usize) -> Result<()> {
    /// A reader that has stopped holds the traffic up once, and not at every call.
    static STALLED: AtomicBool = AtomicBool::new(false);
    // Each page of a pipe may be only half used.
    let has_room = || Some(pipe.unread()).filter(|&unread| unread == 0 || 2 * (unread + len) + (16 << 10) <= capacity);
    let is_read = || crate::sys::poll::events(pipe) & libc::POLLERR == 0;
    let timeout = if STALLED.load(Relaxed) { Duration::ZERO } else { Backoff::TIMEOUT / 2 };
    let outcome =
        Backoff::new().retry(timeout, || has_room().map(drop).ok_or_else(|| if is_read() { EAGAIN } else { EPIPE }));
    STALLED.store(outcome == Err(EAGAIN), Relaxed);
    outcome
}

/// Also for files and devices.
pub fn write_all(fd: Fd, mut bytes: &[u8]) -> Result<()> {
    let mut backoff = Backoff::new();
    while !bytes.is_empty() {
        match backoff.retry(Backoff::TIMEOUT, || fd.write(bytes))? {
            0 => return Err(crate::sys::errno::ENOSPC),
            len => bytes = bytes.get(len..).unwrap_or_default(),
        }
    }
    Ok(())
}
