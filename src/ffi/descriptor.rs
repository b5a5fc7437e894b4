//! The dup and close families, and the ways into stdio.

use core::ffi::{c_char, c_int, c_uint, c_void};

use libc::{FILE, posix_spawn_file_actions_t};

use super::export;
use crate::ops::descriptor;
use crate::sys::arch::jump;
use crate::sys::{Fd, real};
use crate::table;

/// Passes on the result of a call that copied `fd`.
fn copied(fd: c_int, copy: c_int) -> c_int {
    if copy >= 0 {
        descriptor::copied(Fd(fd), Fd(copy));
    }
    copy
}

/// Runs `duplicate`, which copies `fd` over `copy`.
fn copy_over(fd: c_int, copy: c_int, duplicate: impl FnOnce() -> c_int) -> c_int {
    if fd == copy { duplicate() } else { copied(fd, descriptor::close(Fd(copy), duplicate)) }
}

fn after_fcntl(fd: c_int, command: c_int, result: c_int) -> c_int {
    if matches!(command, libc::F_DUPFD | libc::F_DUPFD_CLOEXEC) { copied(fd, result) } else { result }
}

export! {
    fn dup(fd: c_int) -> c_int as libc {
        // SAFETY: the argument is passed on unchanged.
        copied(fd, unsafe { real::dup(fd) })
    }

    fn dup2(fd: c_int, copy: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        copy_over(fd, copy, || unsafe { real::dup2(fd, copy) })
    }

    fn dup3(fd: c_int, copy: c_int, flags: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        copy_over(fd, copy, || unsafe { real::dup3(fd, copy, flags) })
    }

    /// Variadic in C, like `ioctl`.
    fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        after_fcntl(fd, command, unsafe { real::fcntl(fd, command, argument) })
    }

    fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        after_fcntl(fd, command, unsafe { real::fcntl64(fd, command, argument) })
    }

    fn close(fd: c_int) -> c_int as libc {
        // To the program, a spared number is one that is not open.
        let fd = if descriptor::is_spared(Fd(fd)) { -1 } else { fd };
        // SAFETY: no pointers.
        descriptor::close(Fd(fd), || unsafe { real::close(fd) })
    }

    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int as libc {
        let rest = if flags == 0 { descriptor::close_all(first..=last) } else { first };
        // SAFETY: no pointers.
        if rest > last.max(first) { 0 } else { unsafe { real::close_range(rest, last, flags) } }
    }

    fn closefrom(first: c_int) -> () {
        let rest = descriptor::close_all(first.max(0) as c_uint..=c_uint::MAX);
        // SAFETY: no pointers.
        unsafe { real::closefrom(rest as c_int) }
    }

    fn pidfd_getfd(process: c_int, fd: c_int, flags: c_uint) -> c_int {
        // SAFETY: no pointers.
        let copy =
            unsafe { real::syscall(libc::SYS_pidfd_getfd, process.into(), fd.into(), flags.into(), 0, 0, 0) } as c_int;
        table::forget(Fd(copy));
        copy
    }

    fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE as libc {
        // SAFETY: the arguments are passed on unchanged, and `mode` is a string if the call succeeded.
        unsafe {
            let stream = real::fdopen(fd, mode);
            if !stream.is_null()
                && core::ffi::CStr::from_ptr(mode).to_bytes().iter().any(|letter| b"wa+".contains(letter))
            {
                descriptor::expose(Fd(fd));
            }
            stream
        }
    }

    fn fclose(stream: *mut FILE) -> c_int as libc {
        let errno = crate::sys::Errno::last();
        // SAFETY: the caller promises an open stream. One without a descriptor gives -1.
        let fd = if stream.is_null() { -1 } else { unsafe { libc::fileno(stream) } };
        errno.set();
        // SAFETY: the argument is passed on unchanged.
        descriptor::close(Fd(fd), || unsafe { real::fclose(stream) })
    }

    fn vdprintf(fd: c_int, format: *const c_char, arguments: *mut c_void) -> c_int {
        descriptor::expose(Fd(fd));
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::vdprintf(fd, format, arguments) }
    }

    fn __vdprintf_chk(fd: c_int, level: c_int, format: *const c_char, arguments: *mut c_void) -> c_int {
        descriptor::expose(Fd(fd));
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::__vdprintf_chk(fd, level, format, arguments) }
    }

    /// `posix_spawn` makes its copies without calling `dup2`.
    fn posix_spawn_file_actions_adddup2(
        actions: *mut posix_spawn_file_actions_t,
        fd: c_int,
        copy: c_int,
    ) -> c_int as libc {
        if descriptor::is_output(Fd(copy)) {
            descriptor::expose(Fd(fd));
        }
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::posix_spawn_file_actions_adddup2(actions, fd, copy) }
    }
}

// These take arguments of any type, so they are written in C; only Rust's symbols are exported, hence the jumps.

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn dprintf() {
    jump!(real::swrap_dprintf)
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __dprintf_chk() {
    jump!(real::swrap_dprintf_chk)
}
