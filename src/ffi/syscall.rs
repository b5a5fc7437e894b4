//! `syscall`, through which libuv and others reach the same calls, and its hand-over with uid_wrapper.

use core::ffi::{c_long, c_void};

use super::{descriptor, export, option, receive, send, socket};
use crate::sys::arch::{SYS_DUP2, SYS_SENDFILE};
use crate::sys::{Fd, process, real};
use crate::table;

type Arguments = [c_long; 6];

/// Defines `handles` and `dispatch` from one list: each number, its export, and the arguments that it takes.
macro_rules! calls {
    ($($number:path => $export:path[$($index:literal)*],)*) => {
        fn handles(number: c_long) -> bool {
            matches!(number, $($number)|*)
        }

        /// # Safety
        /// As for the system call.
        unsafe fn dispatch(number: c_long, arguments: Arguments) -> Option<c_long> {
            match number {
                // SAFETY: as promised.
                $($number => Some(unsafe { $export($(arguments[$index] as _),*) } as c_long),)*
                _ => None,
            }
        }
    };
}

calls! {
    libc::SYS_socket => socket::socket[0 1 2],
    libc::SYS_socketpair => socket::socketpair[0 1 2 3],
    libc::SYS_bind => socket::bind[0 1 2],
    libc::SYS_listen => socket::listen[0 1],
    libc::SYS_connect => socket::connect[0 1 2],
    libc::SYS_accept => socket::accept[0 1 2],
    libc::SYS_accept4 => socket::accept4[0 1 2 3],
    libc::SYS_shutdown => socket::shutdown[0 1],
    libc::SYS_getsockname => socket::getsockname[0 1 2],
    libc::SYS_getpeername => socket::getpeername[0 1 2],
    libc::SYS_getsockopt => option::getsockopt[0 1 2 3 4],
    libc::SYS_setsockopt => option::setsockopt[0 1 2 3 4],
    libc::SYS_read => receive::read[0 1 2],
    libc::SYS_readv => receive::readv[0 1 2],
    libc::SYS_recvfrom => receive::recvfrom[0 1 2 3 4 5],
    libc::SYS_recvmsg => receive::recvmsg[0 1 2],
    libc::SYS_recvmmsg => receive::recvmmsg[0 1 2 3 4],
    libc::SYS_write => send::write[0 1 2],
    libc::SYS_writev => send::writev[0 1 2],
    libc::SYS_sendto => send::sendto[0 1 2 3 4 5],
    libc::SYS_sendmsg => send::sendmsg[0 1 2],
    libc::SYS_sendmmsg => send::sendmmsg[0 1 2 3],
    SYS_SENDFILE => send::sendfile[0 1 2 3],
    libc::SYS_dup => descriptor::dup[0],
    SYS_DUP2 => descriptor::dup2[0 1],
    libc::SYS_dup3 => descriptor::dup3[0 1 2],
    libc::SYS_fcntl => descriptor::fcntl[0 1 2],
    libc::SYS_close => descriptor::close[0],
}

/// # Safety
/// As for the system call.
unsafe fn pass_on(number: c_long, [a, b, c, d, e, f]: Arguments) -> c_long {
    // SAFETY: as promised.
    unsafe {
        match real::swrap_uid_wrapper_handles(number) {
            true => real::swrap_uid_wrapper_syscall(number, a, b, c, d, e, f),
            false => real::syscall(number, a, b, c, d, e, f),
        }
    }
}

export! {
    /// Variadic in C, like `ioctl`.
    fn syscall(number: c_long, a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long) -> c_long {
        let (arguments, fd) = ([a, b, c, d, e, f], Fd(a as _));
        // SAFETY: the arguments are passed on unchanged.
        let plain = || unsafe { pass_on(number, arguments) };
        match number {
            // Allocators and sanitizers use these to stay clear of other libraries, so on a file they stay raw.
            libc::SYS_read | libc::SYS_readv | libc::SYS_write | libc::SYS_writev
                if !crate::ops::is_wrapped_file(fd) =>
            {
                plain()
            }
            libc::SYS_close if !crate::ops::descriptor::is_spared(fd) => crate::ops::descriptor::close(fd, plain),
            libc::SYS_close_range if c as u32 == 0 => match crate::ops::descriptor::close_all(a as u32..=b as u32) {
                rest if rest > (a as u32).max(b as u32) => 0,
                // SAFETY: no pointers.
                rest => unsafe { pass_on(number, [rest.into(), b, c, d, e, f]) },
            },
            libc::SYS_pidfd_getfd => {
                let copy = plain();
                table::forget(Fd(copy as _));
                copy
            }
            libc::SYS_seccomp if a as u32 <= libc::SECCOMP_SET_MODE_FILTER => process::install_filter(plain),
            // SAFETY: the arguments are passed on unchanged.
            _ => unsafe { dispatch(number, arguments) }.unwrap_or_else(plain),
        }
    }

    fn socket_wrapper_syscall_valid(number: c_long) -> bool {
        handles(number)
    }

    fn socket_wrapper_syscall_va(number: c_long, list: *mut c_void) -> c_long {
        let mut arguments = [0; 6];
        // SAFETY: the caller promises the system call's arguments in `list`; the rest are never used.
        unsafe {
            real::swrap_unpack(list, &mut arguments);
            let [a, b, c, d, e, f] = arguments;
            dispatch(number, arguments).unwrap_or_else(|| real::syscall(number, a, b, c, d, e, f))
        }
    }
}
