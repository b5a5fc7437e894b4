//! Getting past the program's resource limits, which Linux's own sockets never run into.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::call::{self, raw};
use super::errno::{EFBIG, EMFILE, Result};
use super::fd::Fd;
use super::{arch, signal_free};

#[cfg(target_env = "gnu")]
type Resource = u32;
#[cfg(not(target_env = "gnu"))]
type Resource = i32;

/// More descriptors than any piece of work needs at once.
const ROOM: usize = 6;

fn limit(resource: Resource, new: Option<libc::rlimit>) -> Result<libc::rlimit> {
    let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    let new = new.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
    // SAFETY: `new` is null or readable, and `old` is writable.
    unsafe { raw!(SYS_prlimit64, 0, resource, new, &raw mut old) }.map(|_| old)
}

/// `RLIMIT_FSIZE` was infinite when it was last asked for.
static ANY_FILE_SIZE: AtomicBool = AtomicBool::new(false);

/// Asks the kernel.
pub fn may_write_any_size() -> bool {
    limit(libc::RLIMIT_FSIZE, None).is_ok_and(|limit| limit.rlim_cur == libc::RLIM_INFINITY)
}

/// The size beyond which no file can be written. It costs a system call only where there is such a limit.
pub fn file_size() -> u64 {
    if ANY_FILE_SIZE.load(Relaxed) {
        return libc::RLIM_INFINITY;
    }
    let size = limit(libc::RLIMIT_FSIZE, None).map_or(libc::RLIM_INFINITY, |limit| limit.rlim_cur);
    ANY_FILE_SIZE.store(size == libc::RLIM_INFINITY, Relaxed);
    size
}

pub fn forget_file_size() {
    ANY_FILE_SIZE.store(false, Relaxed);
}

/// Lifts a soft limit to the hard one, and gives the limits from before if that is a change.
fn lift(resource: Resource) -> Option<libc::rlimit> {
    let old = limit(resource, None).ok().filter(|old| old.rlim_cur < old.rlim_max)?;
    limit(resource, Some(libc::rlimit { rlim_cur: old.rlim_max, ..old })).ok()
}

/// Runs `work`, and once more beyond the limits if it runs into one; it must fail before it has changed anything.
/// `used` is the one descriptor from outside that it needs, and it can hand none back.
#[inline(always)]
pub fn despite<T>(used: Option<Fd>, mut work: impl FnMut() -> Result<T>) -> Result<T> {
    match work() {
        Err(errno @ (EMFILE | EFBIG)) => {
            let mut result = None;
            in_helper(used, &mut || result = Some(work()));
            result.unwrap_or_else(|| if errno == EMFILE { lifting(work) } else { Err(errno) })
        }
        outcome => outcome,
    }
}

/// Like `despite` for work whose descriptors must be the process's own, which gets only as far as the hard limit.
pub fn lifting<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    match work() {
        Err(EMFILE) => signal_free::run(|| {
            let old = lift(libc::RLIMIT_NOFILE).ok_or(EMFILE)?;
            let outcome = work();
            limit(libc::RLIMIT_NOFILE, Some(old)).and(outcome)
        }),
        outcome => outcome,
    }
}

/// Runs `work` in a child that shares this memory but has its own limits and descriptors, of which it closes a few.
/// The caller waits, and no signal or `wait` tells the program of the child.
#[cold]
fn in_helper(used: Option<Fd>, work: &mut dyn FnMut()) {
    let mut prepared = || {
        lift(libc::RLIMIT_FSIZE);
        lift(libc::RLIMIT_NOFILE);
        (0..).map(Fd).filter(|&fd| Some(fd) != used && fd != Fd::STDERR).take(ROOM).for_each(Fd::close);
        work();
    };
    signal_free::run(|| {
        let mut prepared: &mut dyn FnMut() = &mut prepared;
        let flags = libc::CLONE_VM | libc::CLONE_VFORK;
        let marks = [libc::SYS_clone, libc::SYS_exit].map(arch::mark);
        // SAFETY: CLONE_VFORK keeps this thread waiting, and its signals are held.
        unsafe {
            if let Ok(child) = call::outcome(arch::clone_and_wait(
                flags as usize,
                signal_free::call,
                (&raw mut prepared).cast(),
                marks,
            )) {
                let _ = raw!(SYS_wait4, child, 0, libc::__WCLONE, 0);
            }
        }
    });
}
