//! The files in `/proc` that must not be the kernel's: the program's own `exe`, and a LAN host's `net`.
//!
//! Most calls are first made as they were asked. That proves that the path can be read, and costs all
//! other files next to nothing.

use core::ffi::c_int;

use stack::calls::{Arguments, Next};
use stack::ops::{Outcome, Stop};
use stack::raw;
use stack::sys::errno::ENOENT;
use stack::sys::runtime::text;
use stack::sys::{Fd, OwnedFd, Result, user};

use crate::loaded::{self, LOADED, Loaded};
use crate::machine;

/// The path that is argument `index` of a call that had this `result`, if it lies in `/proc`.
///
/// # Safety
/// The argument is null or a C string, if the kernel could read it.
#[inline(always)]
unsafe fn path_in_proc<'a>(arguments: &Arguments, index: usize, result: Result<usize>) -> Option<&'a [u8]> {
    let path = *arguments.get(index).filter(|&&path| path != 0 && matches!(result, Ok(_) | Err(ENOENT)))? as *const u8;
    // SAFETY: as promised. The comparison ends at the string's zero.
    unsafe { b"/proc/".iter().enumerate().all(|(at, &byte)| *path.add(at) == byte).then(|| text(path.cast())) }
}

fn program_at(path: &[u8]) -> Option<&'static Loaded> {
    LOADED.get().filter(|_| loaded::is_own_executable(path))
}

fn with_path(mut arguments: Arguments, index: usize, program: &Loaded) -> Arguments {
    if let Some(path) = arguments.get_mut(index) {
        *path = program.file.as_ptr() as usize;
    }
    arguments
}

/// `open` or `openat`, whose path is argument `index` and whose flags come next.
///
/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn open(arguments: Arguments, index: usize, next: impl Next) -> Outcome<usize> {
    let result = next(arguments);
    // SAFETY: as promised.
    match unsafe { path_in_proc(&arguments, index, result) } {
        Some(path) => open_in_proc(path, result, arguments, index, &next),
        None => Ok(result?),
    }
}

#[cold]
fn open_in_proc(
    path: &[u8],
    result: Result<usize>,
    arguments: Arguments,
    index: usize,
    next: &dyn Fn(Arguments) -> Result<usize>,
) -> Outcome<usize> {
    let flags = arguments.get(index + 1).map_or(0, |&flags| flags as c_int);
    let real = result.map(OwnedFd::new);
    if let Some(program) = program_at(path).filter(|_| flags & libc::O_NOFOLLOW == 0) {
        drop(real);
        return Ok(next(with_path(arguments, index, program))?);
    }
    let name = path.strip_prefix(b"/proc/net/").or_else(|| path.strip_prefix(b"/proc/self/net/"));
    let chosen = match (name.map_or(Err(Stop::PassThrough), machine::proc_net_file), real) {
        (Err(Stop::PassThrough), real) => real?,
        (Ok(own), Ok(real)) => {
            // SAFETY: no pointers.
            unsafe { raw!(SYS_dup3, own.0, real.0, flags & libc::O_CLOEXEC) }?;
            real
        }
        (own, _) => own?,
    };
    let Fd(number) = chosen.release();
    Ok(number as usize)
}

/// `readlink` or `readlinkat`, whose path is argument `index` and whose buffer comes next.
///
/// # Safety
/// As for the system call.
pub unsafe fn read_link(arguments: Arguments, index: usize) -> Outcome<usize> {
    let (Some(_), Some(&[path, buffer, len, ..])) = (LOADED.get(), arguments.get(index..)) else {
        return Err(Stop::PassThrough);
    };
    // The kernel must not go first here, since it would leave the loader's longer path in the buffer.
    let readable = user::check(path as _, 1, user::Access::Read).map(|()| 0);
    // SAFETY: as promised.
    let program = unsafe { path_in_proc(&arguments, index, readable) }.and_then(program_at);
    let program = program.filter(|_| len as c_int > 0).ok_or(Stop::PassThrough)?;
    let link = program.link.get(..len as u32 as usize).unwrap_or(program.link);
    // SAFETY: the caller offers `len` bytes at `buffer`.
    unsafe { user::slice_mut(buffer as *mut u8, link.len()) }?.copy_from_slice(link);
    Ok(link.len())
}

/// `stat`, `newfstatat` or `statx`, whose path is argument `index`.
///
/// # Safety
/// As for the system call.
pub unsafe fn status(arguments: Arguments, index: usize, flags: usize, next: impl Next) -> Outcome<usize> {
    if flags as c_int & libc::AT_SYMLINK_NOFOLLOW != 0 {
        return Err(Stop::PassThrough);
    }
    let result = next(arguments);
    // SAFETY: as promised.
    match unsafe { path_in_proc(&arguments, index, result) }.and_then(program_at) {
        Some(program) => Ok(next(with_path(arguments, index, program))?),
        None => Ok(result?),
    }
}
