//! Signals.

use core::ffi::c_int;

use super::call::raw;
use super::process;

/// Sets the calling thread's mask, and gives the one from before.
#[inline]
pub fn set_mask(mask: u64) -> u64 {
    let mut before = 0_u64;
    // SAFETY: both sets are eight bytes.
    let _ = unsafe { raw!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const mask, &raw mut before, 8) };
    before
}

/// Sends `signal` to the calling thread.
pub fn raise(signal: c_int) {
    // SAFETY: no pointers.
    let _ = unsafe { raw!(SYS_gettid).and_then(|thread| raw!(SYS_tgkill, process::id(), thread, signal)) };
}

/// Takes back a held signal that a write of ours has caused.
pub(super) fn discard(signal: c_int) {
    let set = 1_u64 << (signal - 1);
    let time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both are readable.
    let _ = unsafe { raw!(SYS_rt_sigtimedwait, &raw const set, 0, &raw const time, 8) };
}

/// Whether every handler that the program has installed asks for calls to be restarted. Which one has just run is
/// more than the kernel tells.
pub fn all_restart() -> bool {
    const FAULTS: [c_int; 6] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTRAP];
    (1..=64).filter(|signal| !FAULTS.contains(signal)).all(|signal| {
        let mut action = [0_usize; 4];
        // SAFETY: `action` has the size of the kernel's `sigaction`, which begins with the handler and the flags.
        let _ = unsafe { raw!(SYS_rt_sigaction, signal, 0, action.as_mut_ptr(), 8) };
        let [handler, flags, ..] = action;
        handler <= libc::SIG_IGN || flags & libc::SA_RESTART as usize != 0
    })
}
