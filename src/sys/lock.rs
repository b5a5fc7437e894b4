//! The kernel's locks between processes, which end when their holder is killed.

use core::ffi::c_int;

use libc::{F_GETLK, F_SETLK, F_UNLCK, F_WRLCK};

use super::call::raw;
use super::errno::Result;
use super::fd::Fd;
use super::time::Backoff;

/// Far from where a program that locks its own socket would.
const EXCLUSION_BYTE: i64 = u32::MAX as i64;

/// The lock of an open file, until this is dropped.
pub struct FileLock(Fd);

/// Keeps other processes from `exclude_processes` on one file, until it is dropped.
pub struct Exclusion(Fd);

/// Repeats `attempt` while the lock is taken. `EAGAIN` if its holder seems to be stopped.
fn patiently<T>(attempt: impl Fn() -> Result<T>) -> Result<()> {
    Backoff::new().retry(Backoff::PATIENCE, attempt).map(drop)
}

pub fn lock_file(fd: Fd) -> Result<FileLock> {
    // SAFETY: no pointers.
    patiently(|| unsafe { raw!(SYS_flock, fd.0, libc::LOCK_EX | libc::LOCK_NB) }).map(|()| FileLock(fd))
}

impl Drop for FileLock {
    /// Closing would not do: a child forked meanwhile shares the open file.
    fn drop(&mut self) {
        // SAFETY: no pointers.
        let _ = unsafe { raw!(SYS_flock, self.0.0, libc::LOCK_UN) };
    }
}

pub(super) fn range(fd: Fd, command: c_int, kind: c_int, start: i64, len: i64) -> Result<libc::flock> {
    let mut range = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
    // SAFETY: `range` is writable.
    unsafe { raw!(SYS_fcntl, fd.0, command, &raw mut range) }.map(|_| range)
}

/// Takes a lock that ends with the process, and that a forked child does not share.
pub fn lock_byte(fd: Fd, byte: u32) {
    let _ = range(fd, F_SETLK, F_WRLCK, byte.into(), 1);
}

/// Whether another process has called `lock_byte`.
pub fn is_byte_locked(fd: Fd, byte: u32) -> bool {
    range(fd, F_GETLK, F_WRLCK, byte.into(), 1).is_ok_and(|range| range.l_type != F_UNLCK as i16)
}

/// `lock_file` would not do for a socket, all of whose copies are one open file.
pub fn exclude_processes(fd: Fd) -> Option<Exclusion> {
    patiently(|| range(fd, F_SETLK, F_WRLCK, EXCLUSION_BYTE, 1)).ok().map(|()| Exclusion(fd))
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        let _ = range(self.0, F_SETLK, F_UNLCK, EXCLUSION_BYTE, 1);
    }
}
