//! Passing a program's call on to the kernel, where the program's own seccomp filter judges it.

use stack::calls::Arguments;
use stack::sys::errno::EAFNOSUPPORT;
use stack::sys::{Errno, Result, call};
use wire::seccomp::SEALED;

/// Whether the seal's filter traps this call wherever it is made, unless the stack has seen it.
#[inline(always)]
pub fn is_always_trapped(number: i64) -> bool {
    matches!(number, libc::SYS_socket | libc::SYS_execve | libc::SYS_execveat)
}

/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn pass_on(number: i64, arguments: Arguments) -> Result<usize> {
    // SAFETY: as promised.
    unsafe {
        match number {
            _ if is_always_trapped(number) => match call::passed(number, arguments) {
                Err(Errno(errno)) if errno == SEALED as i32 => Err(EAFNOSUPPORT),
                outcome => outcome,
            },
            #[cfg(target_arch = "aarch64")]
            ..0 => older_call(number, arguments),
            _ => call::unmarked(number, arguments),
        }
    }
}

/// Makes a call that aarch64 lacks with the one that took its place, as the C library does.
///
/// # Safety
/// As for the older call.
#[cfg(target_arch = "aarch64")]
unsafe fn older_call(number: i64, [a, b, c, d, ..]: Arguments) -> Result<usize> {
    use stack::sys::arch::{SYS_DUP2, SYS_EPOLL_CREATE, SYS_EPOLL_WAIT, SYS_POLL};
    use stack::sys::errno::{EINVAL, ENOSYS};
    let milliseconds = u64::try_from(c as i32).ok().map(core::time::Duration::from_millis);
    let mut time = milliseconds.map(stack::sys::time::to_timespec);
    let time = time.as_mut().map_or(0, |time| core::ptr::from_mut(time) as usize);
    // SAFETY: as promised.
    unsafe {
        match number {
            SYS_DUP2 if a as i32 == b as i32 => {
                call::unmarked(libc::SYS_fcntl, [a, libc::F_GETFD as usize, 0, 0, 0, 0]).map(|_| b as u32 as usize)
            }
            SYS_DUP2 => call::unmarked(libc::SYS_dup3, [a, b, 0, 0, 0, 0]),
            SYS_POLL => call::unmarked(libc::SYS_ppoll, [a, b, time, 0, 0, 0]),
            SYS_EPOLL_CREATE if a as i32 <= 0 => Err(EINVAL),
            SYS_EPOLL_CREATE => call::unmarked(libc::SYS_epoll_create1, [0; 6]),
            SYS_EPOLL_WAIT => call::unmarked(libc::SYS_epoll_pwait, [a, b, c, d, 0, 8]),
            _ => Err(ENOSYS),
        }
    }
}

/// The register that the kernel would return for `result`.
#[inline(always)]
pub fn to_register(result: Result<usize>) -> usize {
    result.unwrap_or_else(|errno| -errno.0 as usize)
}
