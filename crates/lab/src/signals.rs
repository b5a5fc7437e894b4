//! Turning the lab's signals into events of its loop. No signal is blocked or ignored, so its children start clean.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};

use rustix::event::{EventfdFlags, eventfd};

static BELL: AtomicI32 = AtomicI32::new(-1);
static IS_TOLD_TO_END: AtomicBool = AtomicBool::new(false);

extern "C" fn ring(signal: i32) {
    IS_TOLD_TO_END.fetch_or(signal != libc::SIGCHLD, Relaxed);
    // SAFETY: the descriptor stays open for as long as the process runs.
    let bell = unsafe { std::os::fd::BorrowedFd::borrow_raw(BELL.load(Relaxed)) };
    let _ = rustix::io::write(bell, &1_u64.to_ne_bytes());
}

/// Gives a descriptor that becomes readable again at each signal.
pub fn catch() -> io::Result<&'static OwnedFd> {
    let bell = Box::leak(Box::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?));
    BELL.store(bell.as_raw_fd(), Relaxed);
    // SAFETY: the handler is async-signal-safe, and the set is valid.
    unsafe {
        for signal in (1..libc::SIGSYS).filter(|&signal| signal != libc::SIGPIPE) {
            let is_caught = [libc::SIGCHLD, libc::SIGTERM, libc::SIGINT, libc::SIGHUP].contains(&signal);
            libc::signal(signal, if is_caught { ring as *const () as usize } else { libc::SIG_DFL });
        }
        let none = std::mem::zeroed();
        libc::sigprocmask(libc::SIG_SETMASK, &raw const none, std::ptr::null_mut());
    }
    Ok(bell)
}

pub fn is_told_to_end() -> bool {
    IS_TOLD_TO_END.load(Relaxed)
}
