//! Calls with which a process confines itself, and us with it.

use core::ffi::{c_char, c_int, c_ulong};

use super::export;
use crate::ops::descriptor;
use crate::sys::{process, real};

export! {
    fn chroot(path: *const c_char) -> c_int as libc {
        descriptor::before_chroot();
        // SAFETY: the argument is passed on unchanged.
        unsafe { real::chroot(path) }
    }

    /// Variadic in C, like `ioctl`.
    fn prctl(option: c_int, a: c_ulong, b: c_ulong, c: c_ulong, d: c_ulong) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        let call = || unsafe { real::prctl(option, a, b, c, d) };
        if option == libc::PR_SET_SECCOMP { process::install_filter(call) } else { call() }
    }
}
