//! The dup and close families.

use core::ffi::c_int;

use super::decode::{Arguments, Next, descriptor};
use crate::ops::{self, Outcome, Stop};
use crate::sys::errno::EBADF;
use crate::sys::runtime;
use crate::table::entry;

/// Passes on `copy`, the result of a call that copied `fd`.
fn copied(fd: usize, copy: usize) -> usize {
    if ops::descriptor::copied(descriptor(fd), descriptor(copy)) && descriptor(copy).is_standard() {
        (runtime::get().on_standard_stream)(copy as c_int, true);
    }
    copy
}

#[inline(always)]
pub unsafe fn dup(arguments @ [fd, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    Ok(copied(fd, next(arguments)?))
}

/// Also `dup3`.
#[inline(always)]
pub unsafe fn dup2(arguments @ [fd, copy, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    if descriptor(fd) == descriptor(copy) {
        return Err(Stop::PassThrough);
    }
    Ok(copied(fd, ops::descriptor::close(descriptor(copy), || next(arguments))?))
}

#[inline(always)]
pub unsafe fn fcntl(arguments @ [fd, command, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    match command as c_int {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => return Ok(copied(fd, next(arguments)?)),
        libc::F_SETFL => entry::doubt_blocking(descriptor(fd)),
        _ => {}
    }
    Err(Stop::PassThrough)
}

#[inline(always)]
pub unsafe fn close(arguments @ [fd, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    // To the program, a spared number is one that is not open.
    if ops::descriptor::is_spared(descriptor(fd)) {
        return Err(EBADF.into());
    }
    Ok(ops::descriptor::close(descriptor(fd), || next(arguments))?)
}

#[inline(always)]
pub unsafe fn close_range([first, last, flags, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let first = first as u32;
    let last = last as u32;
    if flags as u32 != 0 {
        return Err(Stop::PassThrough);
    }
    match ops::descriptor::close_all(first..=last) {
        rest if rest > last.max(first) => Ok(0),
        rest => Ok(next([rest as usize, last as usize, 0, 0, 0, 0])?),
    }
}

#[inline(always)]
pub unsafe fn pidfd_getfd(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    Ok(next(arguments).inspect(|&copy| entry::forget(descriptor(copy)))?)
}
