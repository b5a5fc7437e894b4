//! Blocking until something holds that no Unix socket would wake us for.

use core::ffi::c_int;
use core::time::Duration;

use crate::sys::errno::{EAGAIN, EINTR};
use crate::sys::time::{self, Slices};
use crate::sys::{Fd, Result, poll, signal, socket};

/// How a blocking call on `fd` should go on.
pub enum Next {
    Done,
    /// Look again in a moment.
    Soon,
    /// The same, or as soon as it is writable.
    SoonOrWritable,
    /// Look again once it is readable.
    WhenReadable,
}

/// Waits as a blocking call on `fd` would, which the option `timeout` may end with `EAGAIN`.
#[cold]
pub fn until(fd: Fd, timeout: c_int, mut next: impl FnMut() -> Result<Next>) -> Result<()> {
    let deadline = socket::timeout(fd, timeout).map(|timeout| time::monotonic().saturating_add(timeout));
    let mut slices = Slices::new();
    loop {
        let (entry, events, slice) = match next()? {
            Next::Done => return Ok(()),
            Next::Soon => (-1, 0, Some(slices.lengthen())),
            Next::SoonOrWritable => (fd.0, libc::POLLOUT, Some(slices.lengthen())),
            Next::WhenReadable => (fd.0, libc::POLLIN, None),
        };
        let left = deadline.map(|deadline| deadline.saturating_sub(time::monotonic()));
        if left == Some(Duration::ZERO) {
            return Err(EAGAIN);
        }
        match poll::wait(&mut [libc::pollfd { fd: entry, events, revents: 0 }], slice.into_iter().chain(left).min()) {
            Err(EINTR) if deadline.is_none() && signal::all_restart() => {}
            outcome => _ = outcome?,
        }
    }
}
