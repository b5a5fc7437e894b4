//! The kernel's locks between processes, which end when their holder is killed.

use core::ffi::c_int;

use libc::{F_GETLK, F_OFD_GETLK, F_OFD_SETLK, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK};

use super::call::{self, raw};
use super::errno::{EAGAIN, Result};
use super::fd::Fd;
use super::fs;
use super::time::Backoff;

/// Far from where a program that locks its own socket would.
const EXCLUSION_BYTE: u32 = u32::MAX;

/// The lock of an open file, until this is dropped.
pub struct FileLock(Fd);

/// Keeps other processes from `exclude_processes` on one file, until it is dropped.
pub struct Exclusion(Fd);

/// `EAGAIN` if the holder has kept the lock for `Backoff::TIMEOUT`, and so seems to be stopped.
pub fn lock_file(fd: Fd) -> Result<FileLock> {
    // SAFETY: no pointers.
    let attempt = || unsafe { raw!(SYS_flock, fd.0, libc::LOCK_EX | libc::LOCK_NB) };
    Backoff::new().retry(Backoff::TIMEOUT, attempt).map(|_| FileLock(fd))
}

/// Sole use of one numbered byte of a directory, until this is dropped or the directory's descriptor is closed.
pub struct ByteLock(Fd);

/// `EAGAIN` if somebody else has the byte. A directory takes only shared locks, so each comer takes one and gives it
/// back if it is not alone. Only in a signal-free scope, on a descriptor that is closed right after the lock is
/// dropped.
pub fn lock_directory_byte(directory: Fd, byte: u32) -> Result<ByteLock> {
    range(directory, F_OFD_SETLK, F_RDLCK, byte.into(), 1)?;
    let held = ByteLock(directory);
    let rival = range(directory, F_OFD_GETLK, F_WRLCK, byte.into(), 1)?;
    if rival.l_type == F_UNLCK as i16 { Ok(held) } else { Err(EAGAIN) }
}

impl Drop for ByteLock {
    /// Closing does as well, unless another thread has forked a child that shares the open file.
    fn drop(&mut self) {
        if !call::is_single_threaded() {
            let _ = range(self.0, F_OFD_SETLK, F_UNLCK, 0, 0);
        }
    }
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

/// The other process that has called `lock_byte`, if there is one. It is 0 in another process id namespace.
pub fn holder_of_byte(fd: Fd, byte: u32) -> Option<i32> {
    let found = range(fd, F_GETLK, F_WRLCK, byte.into(), 1).ok()?;
    (found.l_type != F_UNLCK as i16).then_some(found.l_pid)
}

/// `EAGAIN` while another process has the lock. `lock_file` would not do for a socket, all of whose copies are one
/// open file.
pub fn exclude_processes(fd: Fd) -> Result<Exclusion> {
    range(fd, F_SETLK, F_WRLCK, EXCLUSION_BYTE.into(), 1).map(|_| Exclusion(fd))
}

/// Waits for `exclude_processes`, but not for a holder that is stopped. Needs the stack of a signal-free scope.
pub fn exclude_running_processes(fd: Fd) -> Option<Exclusion> {
    let attempt = || match exclude_processes(fd) {
        Err(EAGAIN) if holder_of_byte(fd, EXCLUSION_BYTE).is_some_and(fs::is_stopped) => Ok(None),
        outcome => outcome.map(Some),
    };
    Backoff::new().retry(Backoff::TIMEOUT, attempt).ok().flatten()
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        let _ = range(self.0, F_SETLK, F_UNLCK, EXCLUSION_BYTE.into(), 1);
    }
}
