//! Making system calls.

use core::ffi::c_int;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::arch;
use super::errno::{Errno, Result};

unsafe extern "C" {
    safe static __libc_single_threaded: AtomicBool;
    safe fn pthread_testcancel();
    safe fn pthread_setcanceltype(kind: c_int, before: &mut c_int) -> c_int;
}

/// Makes a system call of the library's own. Needs `unsafe`; each argument is cast to a word.
macro_rules! raw {
    ($number:ident $(, $argument:expr)*) => {
        $crate::sys::call::marked(libc::$number, [$($argument as usize),*])
    };
}
pub(crate) use raw;

/// Like `raw!`, and a cancellation point. Nothing that must be dropped may be alive across it.
macro_rules! waiting {
    ($number:ident $(, $argument:expr)*) => {
        $crate::sys::call::cancellable(libc::$number, [$($argument as usize),*])
    };
}
pub(crate) use waiting;

/// Whether the process is known to have no other thread.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    __libc_single_threaded.load(Relaxed)
}

/// Acts on a pending `pthread_cancel`, for calls that are cancellation points but reach none.
#[inline(always)]
pub fn allow_cancellation() {
    if !is_single_threaded() {
        pthread_testcancel();
    }
}

/// A call as the program itself would make it.
///
/// # Safety
/// The arguments must be what the system call demands.
#[inline(always)]
pub unsafe fn unmarked(number: i64, arguments: [usize; 6]) -> Result<usize> {
    // SAFETY: as promised.
    outcome(unsafe { arch::trap(number, arguments) })
}

#[inline(always)]
pub(super) fn outcome(result: isize) -> Result<usize> {
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as usize) }
}

#[inline(always)]
pub(super) fn mark(number: i64) -> usize {
    (wire::seccomp::mark(number) as usize) << 32
}

/// See `Assumption::UpperHalvesAreIgnored`.
///
/// # Safety
/// The arguments must be what the system call demands. If there are six, the first is an `int`, or it is `mmap`.
#[inline(always)]
pub unsafe fn marked<const N: usize>(number: i64, given: [usize; N]) -> Result<usize> {
    let [mut a, b, c, d, mut e, mut f] = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let place = match N {
        ..6 => &mut f,
        _ if number == libc::SYS_mmap => &mut e,
        _ => &mut a,
    };
    *place = *place as u32 as usize | mark(number);
    // SAFETY: as promised.
    unsafe { unmarked(number, [a, b, c, d, e, f]) }
}

/// # Safety
/// As for `marked`.
#[inline(always)]
pub unsafe fn cancellable<const N: usize>(number: i64, given: [usize; N]) -> Result<usize> {
    const DEFERRED: c_int = 0;
    const ASYNCHRONOUS: c_int = 1;
    let (threaded, mut before) = (!is_single_threaded(), DEFERRED);
    if threaded {
        pthread_setcanceltype(ASYNCHRONOUS, &mut before);
    }
    // SAFETY: as promised.
    let result = unsafe { marked(number, given) };
    if threaded {
        pthread_setcanceltype(before, &mut 0);
    }
    result
}
