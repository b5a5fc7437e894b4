//! Making system calls.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

use super::errno::{Errno, Result};
use super::{arch, runtime};

/// Makes a system call of the library's own. Needs `unsafe`; each argument is cast to a word.
#[macro_export]
macro_rules! raw {
    ($number:ident $(, $argument:expr)*) => {
        $crate::sys::call::marked($crate::libc::$number, [$($argument as usize),*])
    };
}
pub use raw;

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
    runtime::get().single_threaded.load(Relaxed)
}

/// Acts on a pending `pthread_cancel`, for calls that are cancellation points but reach none.
#[inline(always)]
pub fn allow_cancellation() {
    if !is_single_threaded()
        && let Some(cancellation) = runtime::get().cancellation
    {
        (cancellation.test)();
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

/// Like `unmarked`, for a call of up to five arguments that the seal's filter would otherwise bring back to the stack.
///
/// # Safety
/// The arguments must be what the system call demands.
#[inline(always)]
pub unsafe fn passed(number: i64, [a, b, c, d, e, _]: [usize; 6]) -> Result<usize> {
    // SAFETY: as promised.
    unsafe { unmarked(number, [a, b, c, d, e, (wire::seccomp::PASSED as usize) << 32]) }
}

#[inline(always)]
pub fn outcome(result: isize) -> Result<usize> {
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as usize) }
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
    *place = *place as u32 as usize | arch::mark(number);
    // SAFETY: as promised.
    unsafe { unmarked(number, [a, b, c, d, e, f]) }
}

/// # Safety
/// As for `marked`.
#[inline(always)]
pub unsafe fn cancellable<const N: usize>(number: i64, given: [usize; N]) -> Result<usize> {
    // SAFETY: as promised.
    as_cancellation_point(|| unsafe { marked(number, given) })
}

/// Runs `call`, which is one system call, so that `pthread_cancel` can end the thread in it.
#[inline(always)]
pub fn as_cancellation_point<T>(call: impl FnOnce() -> T) -> T {
    const DEFERRED: c_int = 0;
    const ASYNCHRONOUS: c_int = 1;
    let cancellation = if is_single_threaded() { None } else { runtime::get().cancellation };
    let mut before = DEFERRED;
    if let Some(cancellation) = cancellation {
        (cancellation.set_type)(ASYNCHRONOUS, &mut before);
    }
    let result = call();
    if let Some(cancellation) = cancellation {
        (cancellation.set_type)(before, &mut 0);
    }
    result
}
