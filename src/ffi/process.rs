//! Calls with which a process confines itself, and us with it.

use core::ffi::{c_char, c_int, c_long, c_uint, c_ulong};

use libc::rlimit;

use super::edge::export;
use crate::capture::quick;
use crate::config;
use crate::ops::descriptor;
use crate::sys::{limits, real, sandbox, section};

/// Installs the program's `filter` with `install`, which takes the address of one. A filter that is faulty, or has no
/// room for our preface, goes to the kernel as it is.
///
/// # Safety
/// If the memory exists, it is a `sock_fprog`.
pub(super) unsafe fn install_filter(filter: usize, install: impl Fn(usize) -> c_long) -> c_long {
    // SAFETY: as promised.
    let instructions =
        config::has_been_on().then(|| unsafe { sandbox::instructions(filter as *const _) }.ok()).flatten();
    let ours = instructions.and_then(|filter| {
        section::run(|| sandbox::install(filter, |whole| install(core::ptr::from_ref(whole).addr()))).ok()
    });
    ours.unwrap_or_else(|| install(filter))
}

/// Strict mode would kill for our `sendto`, so a filter that allows the same calls takes its place.
pub(super) fn enter_strict_mode(plain: impl FnOnce() -> c_long) -> c_long {
    // SAFETY: `filter` is readable.
    let install = |filter: &libc::sock_fprog| unsafe {
        real::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        real::prctl(
            libc::PR_SET_SECCOMP,
            libc::SECCOMP_MODE_FILTER.into(),
            core::ptr::from_ref(filter) as c_ulong,
            0,
            0,
        )
        .into()
    };
    config::has_been_on().then(|| sandbox::install(&sandbox::STRICT, install).ok()).flatten().unwrap_or_else(plain)
}

/// Runs `call`, which may lower the limit on the size of files.
pub(super) fn limiting<T>(call: impl FnOnce() -> T) -> T {
    quick::withdraw();
    let result = call();
    quick::withdraw();
    limits::forget_file_size();
    result
}

export! {
    fn chroot(path: *const c_char) -> c_int as libc {
        descriptor::before_chroot();
        // SAFETY: the argument is passed on unchanged.
        unsafe { real::chroot(path) }
    }

    fn clearenv() -> c_int as libc {
        // What the program has set since its last socket is to hold too.
        let _ = config::current();
        // SAFETY: no arguments.
        unsafe { real::clearenv() }
    }

    fn setrlimit(resource: c_uint, limit: *const rlimit) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        limiting(|| unsafe { real::setrlimit(resource, limit) })
    }

    fn setrlimit64(resource: c_uint, limit: *const rlimit) -> c_int {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { setrlimit(resource, limit) }
    }

    fn prlimit(process: c_int, resource: c_uint, new: *const rlimit, old: *mut rlimit) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        limiting(|| unsafe { real::prlimit(process, resource, new, old) })
    }

    fn prlimit64(process: c_int, resource: c_uint, new: *const rlimit, old: *mut rlimit) -> c_int {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { prlimit(process, resource, new, old) }
    }

    /// Variadic in C, like `ioctl`.
    fn prctl(option: c_int, a: c_ulong, b: c_ulong, c: c_ulong, d: c_ulong) -> c_int {
        // SAFETY: the arguments are passed on unchanged, but for a filter that has got our preface.
        unsafe {
            let call = |b: usize| c_long::from(real::prctl(option, a, b as c_ulong, c, d));
            (match (option, a as u32) {
                (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER) => install_filter(b as usize, call),
                (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) => enter_strict_mode(|| call(b as usize)),
                _ => call(b as usize),
            }) as c_int
        }
    }
}
