//! The results of C functions.

use stack::ops::{Outcome, Stop};
use stack::sys::{Errno, Result};

#[inline]
pub fn get() -> Errno {
    // SAFETY: every thread has an errno.
    Errno(unsafe { *libc::__errno_location() })
}

#[inline]
pub fn set(errno: Errno) {
    // SAFETY: every thread has an errno.
    unsafe { *libc::__errno_location() = errno.0 }
}

/// Runs `work`, and leaves errno as it was.
pub fn kept<T>(work: impl FnOnce() -> T) -> T {
    let before = get();
    let result = work();
    set(before);
    result
}

/// The result of a C function that returns -1 and sets errno.
#[inline(always)]
pub fn from_c(value: isize) -> Result<usize> {
    if value == -1 { Err(get()) } else { Ok(value as usize) }
}

/// The C result of `outcome`, or of `plain` if that says to pass the call through.
#[inline(always)]
pub fn to_c(outcome: Outcome<usize>, plain: impl FnOnce() -> isize) -> isize {
    match outcome {
        Ok(value) => value as isize,
        Err(Stop::PassThrough) => plain(),
        Err(Stop::Failed(errno)) => {
            set(errno);
            -1
        }
    }
}
