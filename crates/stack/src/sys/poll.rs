//! Waiting for descriptors, in calls of the library's own.

use core::ptr;
use core::time::Duration;

use libc::{epoll_event, pollfd, timespec};

use super::call::{raw, waiting};
use super::errno::Result;
use super::fd::Fd;
use super::memory::Zeroed;
use super::time;

// SAFETY: integers.
unsafe impl Zeroed for pollfd {}

/// The poll events that hold now.
pub fn events(fd: Fd) -> i16 {
    const ALL: i16 = 0x3c7 | libc::POLLRDHUP;
    let mut entry = pollfd { fd: fd.0, events: ALL, revents: 0 };
    let mut no_wait = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both are writable. A signal that is pending when nothing holds gives no events, which is right.
    let _ = unsafe { raw!(SYS_ppoll, &raw mut entry, 1, &raw mut no_wait, 0, 0) };
    entry.revents
}

/// A cancellation point. `None` waits for ever.
pub fn wait(entries: &mut [pollfd], timeout: Option<Duration>) -> Result<usize> {
    let mut time = timeout.map(time::to_timespec);
    let time = time.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    // SAFETY: the entries and the time are writable.
    unsafe { waiting!(SYS_ppoll, entries.as_mut_ptr(), entries.len(), time, 0, 0) }
}

/// Whether `fd` becomes readable in `time`. Only in a signal-free scope.
pub fn await_input(fd: Fd, time: Duration) -> bool {
    let mut entry = pollfd { fd: fd.0, events: libc::POLLIN, revents: 0 };
    let mut time = time::to_timespec(time);
    // SAFETY: both are writable.
    unsafe { raw!(SYS_ppoll, &raw mut entry, 1, &raw mut time, 0, 0) == Ok(1) }
}

/// The events that an epoll set has now.
pub fn take_events(set: Fd, room: &mut [epoll_event]) -> Result<usize> {
    // SAFETY: the events are writable.
    unsafe { raw!(SYS_epoll_pwait, set.0, room.as_mut_ptr(), room.len(), 0, 0, 0) }
}
