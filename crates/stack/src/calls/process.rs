//! Calls with which a process confines itself, and the stack with it.

use core::ffi::c_int;

use super::decode::{Arguments, Next};
use crate::capture::quick;
use crate::config;
use crate::ops::{Outcome, Stop, descriptor};
use crate::sys::{Result, limits, sandbox, signal_free};

#[inline(always)]
pub unsafe fn chroot(_: Arguments, _: impl Next) -> Outcome<usize> {
    descriptor::before_chroot();
    Err(Stop::PassThrough)
}

/// `setrlimit` and `prlimit64`, which may lower the limit on the size of files.
#[inline(always)]
pub unsafe fn set_limit(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    quick::withdraw();
    let result = next(arguments);
    quick::withdraw();
    limits::forget_file_size();
    Ok(result?)
}

#[inline(always)]
pub unsafe fn prctl([option, mode, filter, d, e, f]: Arguments, next: impl Next) -> Outcome<usize> {
    match (option as c_int, mode as u32) {
        // SAFETY: the caller promises a filter.
        (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER) => unsafe {
            install_filter(filter, &|filter| next([option, mode, filter, d, e, f]))
        },
        (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) => enter_strict_mode(),
        _ => Err(Stop::PassThrough),
    }
}

#[inline(always)]
pub unsafe fn seccomp([operation, flags, filter, d, e, f]: Arguments, next: impl Next) -> Outcome<usize> {
    match operation as u32 {
        // SAFETY: the caller promises a filter.
        libc::SECCOMP_SET_MODE_FILTER => unsafe {
            install_filter(filter, &|filter| next([operation, flags, filter, d, e, f]))
        },
        libc::SECCOMP_SET_MODE_STRICT if flags as u32 == 0 && filter == 0 => enter_strict_mode(),
        _ => Err(Stop::PassThrough),
    }
}

/// Installs the program's `filter` with `install`, which takes the address of one. A filter that is faulty, or has no
/// room for our preface, goes to the kernel as it is.
unsafe fn install_filter(filter: usize, install: &dyn Fn(usize) -> Result<usize>) -> Outcome<usize> {
    // SAFETY: if the memory exists, it is a `sock_fprog`.
    let instructions = config::has_been_on().then(|| unsafe { sandbox::instructions(filter as _) }.ok()).flatten();
    let instructions = instructions.ok_or(Stop::PassThrough)?;
    Ok(signal_free::run(|| sandbox::install(instructions, |whole| install(core::ptr::from_ref(whole).addr())))?)
}

/// Strict mode would kill for our `sendto`, so a filter that allows the same calls takes its place.
fn enter_strict_mode() -> Outcome<usize> {
    if !config::has_been_on() {
        return Err(Stop::PassThrough);
    }
    Ok(sandbox::install(&sandbox::STRICT, |filter| sandbox::add_filter(filter, 0))?)
}
