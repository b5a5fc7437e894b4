//! The dup and close families.

use core::ffi::{c_int, c_uint};

use super::edge::export;
use super::stdio;
use crate::ops::descriptor;
use crate::sys::{Fd, real};
use crate::table::entry;

/// Passes on the result of a call that copied `fd`.
fn copied(fd: c_int, copy: c_int) -> c_int {
    if copy >= 0 && descriptor::copied(Fd(fd), Fd(copy)).is_some() && stdio::is_standard(Fd(copy)) {
        stdio::hand_over(Fd(copy), copy != 0);
    }
    copy
}

/// Runs `duplicate`, which copies `fd` over `copy`.
fn copy_over(fd: c_int, copy: c_int, duplicate: impl FnOnce() -> c_int) -> c_int {
    if fd == copy { duplicate() } else { copied(fd, descriptor::close(Fd(copy), duplicate)) }
}

fn after_fcntl(fd: c_int, command: c_int, result: c_int) -> c_int {
    if command == libc::F_SETFL {
        entry::doubt_blocking(Fd(fd));
    }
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
        entry::forget(Fd(copy));
        copy
    }
}
