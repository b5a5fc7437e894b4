//! The kernel's locks between processes, which end when their holder is killed.

use core::ffi::c_int;

use libc::{F_GETLK, F_SETLK, F_UNLCK, F_WRLCK};

use super::process::Backoff;
use super::{Fd, Result, raw};

/// Keeps other processes from `Fd::exclude_processes` on one socket, until it is dropped.
pub struct Exclusion(Fd);

/// Far from where a program that locks its own socket would.
const EXCLUSION_BYTE: u32 = u32::MAX;

/// Repeats `attempt` while the lock is taken. `EAGAIN` if its holder seems to be stopped.
fn patiently<T>(attempt: impl Fn() -> Result<T>) -> Result<()> {
    Backoff::new().retry(Backoff::PATIENCE, attempt).map(drop)
}

impl Fd {
    /// Takes the lock of this open file.
    pub fn lock(self) -> Result<()> {
        // SAFETY: no pointers.
        patiently(|| unsafe { raw!(SYS_flock, self.0, libc::LOCK_EX | libc::LOCK_NB) })
    }

    /// Closing would not do: a child forked meanwhile shares the open file.
    pub fn unlock(self) {
        // SAFETY: no pointers.
        let _ = unsafe { raw!(SYS_flock, self.0, libc::LOCK_UN) };
    }

    fn byte_lock(self, command: c_int, kind: c_int, byte: u32) -> Result<libc::flock> {
        let mut range = libc::flock { l_type: kind as i16, l_whence: 0, l_start: byte.into(), l_len: 1, l_pid: 0 };
        // SAFETY: `range` is writable.
        unsafe { raw!(SYS_fcntl, self.0, command, &raw mut range) }.map(|_| range)
    }

    /// Takes a lock that ends with the process, and that a forked child does not share.
    pub fn lock_byte(self, byte: u32) {
        let _ = self.byte_lock(F_SETLK, F_WRLCK, byte);
    }

    /// Whether another process has called `lock_byte`.
    pub fn is_byte_locked(self, byte: u32) -> bool {
        self.byte_lock(F_GETLK, F_WRLCK, byte).is_ok_and(|range| range.l_type != F_UNLCK as i16)
    }

    /// `lock` would not do for a socket, all of whose copies are one open file.
    pub fn exclude_processes(self) -> Option<Exclusion> {
        patiently(|| self.byte_lock(F_SETLK, F_WRLCK, EXCLUSION_BYTE)).ok().map(|()| Exclusion(self))
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        let _ = self.0.byte_lock(F_SETLK, F_UNLCK, EXCLUSION_BYTE);
    }
}
