//! `syscall`, through which libuv and others reach the same calls, and its hand-over with uid_wrapper.

use core::ffi::{c_int, c_long, c_void};
use core::ptr::null_mut;

use libc::{epoll_event, fd_set, sigset_t, timespec};

use super::edge::export;
use super::{descriptor, epoll, option, poll, process, receive, send, socket};
use crate::config;
use crate::ops::transfer::is_wrapped;
use crate::ready::registry;
use crate::sys::arch::{SYS_DUP2, SYS_EPOLL_CREATE, SYS_EPOLL_WAIT, SYS_POLL, SYS_SELECT, SYS_SENDFILE};
use crate::sys::errno::EINVAL;
use crate::sys::ring::Ring;
use crate::sys::{Fd, real, time, user};
use crate::table::{entry, rings};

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
    libc::SYS_ioctl => option::ioctl[0 1 2],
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
    SYS_POLL => poll::poll[0 1 2],
    libc::SYS_ppoll => raw_ppoll[0 1 2 3 4],
    SYS_SELECT => poll::select[0 1 2 3 4],
    libc::SYS_pselect6 => raw_pselect[0 1 2 3 4 5],
    SYS_EPOLL_CREATE => epoll::epoll_create[0],
    libc::SYS_epoll_create1 => epoll::epoll_create1[0],
    libc::SYS_epoll_ctl => epoll::epoll_ctl[0 1 2 3],
    SYS_EPOLL_WAIT => epoll::epoll_wait[0 1 2 3],
    libc::SYS_epoll_pwait => raw_epoll_pwait[0 1 2 3 4 5],
    libc::SYS_epoll_pwait2 => raw_epoll_pwait2[0 1 2 3 4 5],
}

/// Runs a wait of libc's in place of the system call, which also takes the size of its `mask`, and which writes the
/// time that is left to `timeout` unless that is null.
///
/// # Safety
/// If the memory at `timeout` exists, it may be overwritten.
unsafe fn as_system_call(
    timeout: *mut timespec,
    (mask, size): (*const sigset_t, usize),
    wait: impl FnOnce() -> c_int,
) -> c_int {
    if !mask.is_null() && size != size_of::<u64>() {
        EINVAL.set();
        return -1;
    }
    // SAFETY: as promised.
    unsafe {
        let deadline =
            user::read(timeout).ok().and_then(time::duration).map(|total| time::monotonic().saturating_add(total));
        let result = wait();
        deadline.into_iter().for_each(|deadline| {
            _ = user::write(timeout, time::to_timespec(deadline.saturating_sub(time::monotonic())))
        });
        result
    }
}

unsafe fn raw_ppoll(
    entries: *mut libc::pollfd,
    count: libc::nfds_t,
    timeout: *mut timespec,
    mask: *const sigset_t,
    size: usize,
) -> c_int {
    // SAFETY: as for the system call.
    unsafe { as_system_call(timeout, (mask, size), || poll::ppoll(entries, count, timeout, mask)) }
}

unsafe fn raw_pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *mut timespec,
    signals: *const [usize; 2],
) -> c_int {
    // SAFETY: as for the system call.
    unsafe {
        let [mask, size] = match if signals.is_null() { Ok([0; 2]) } else { user::read(signals) } {
            Ok(signals) => signals,
            Err(errno) => return (errno.set(), -1).1,
        };
        as_system_call(timeout, (mask as *const _, size), || {
            poll::pselect(count, read, write, except, timeout, mask as *const _)
        })
    }
}

unsafe fn raw_epoll_pwait(
    set: c_int,
    events: *mut epoll_event,
    count: c_int,
    timeout: c_int,
    mask: *const sigset_t,
    size: usize,
) -> c_int {
    // SAFETY: as for the system call.
    unsafe { as_system_call(null_mut(), (mask, size), || epoll::epoll_pwait(set, events, count, timeout, mask)) }
}

unsafe fn raw_epoll_pwait2(
    set: c_int,
    events: *mut epoll_event,
    count: c_int,
    timeout: *const timespec,
    mask: *const sigset_t,
    size: usize,
) -> c_int {
    // SAFETY: as for the system call.
    unsafe { as_system_call(null_mut(), (mask, size), || epoll::epoll_pwait2(set, events, count, timeout, mask)) }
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
                if !is_wrapped(fd) =>
            {
                plain()
            }
            libc::SYS_close if !crate::ops::descriptor::is_spared(fd) => crate::ops::descriptor::close(fd, plain),
            libc::SYS_close_range if c as u32 == 0 => match crate::ops::descriptor::close_all(a as u32..=b as u32) {
                rest if rest > (a as u32).max(b as u32) => 0,
                // SAFETY: no pointers.
                rest => unsafe { pass_on(number, [rest.into(), b, c, d, e, f]) },
            },
            libc::SYS_io_uring_setup => {
                let result = plain();
                // SAFETY: the kernel has just filled in the parameters.
                if result >= 0 && config::has_been_on() && let Ok(parameters) = unsafe { user::read(b as *const _) } && let Ok(ring) = Ring::open(Fd(result as c_int), &parameters) {
                    rings::insert(Fd(result as c_int), ring);
                }
                result
            }
            libc::SYS_io_uring_enter => {
                registry::note_ring_requests(fd, b as u32);
                plain()
            }
            // The C library's `select` reads the time-out without a check.
            // SAFETY: any bytes are a valid time.
            SYS_SELECT | libc::SYS_pselect6 if e != 0 && unsafe { user::read(e as *const timespec) }.is_err() => plain(),
            // SAFETY: the same.
            libc::SYS_ppoll if c != 0 && unsafe { user::read(c as *const timespec) }.is_err() => plain(),
            libc::SYS_prlimit64 => process::limiting(plain),
            libc::SYS_pidfd_getfd => {
                let copy = plain();
                entry::forget(Fd(copy as _));
                copy
            }
            // SAFETY: the arguments are passed on unchanged, but for a filter that has got our preface.
            libc::SYS_seccomp if a as u32 == libc::SECCOMP_SET_MODE_FILTER => unsafe {
                process::install_filter(c as usize, |filter| pass_on(number, [a, b, filter as c_long, d, e, f]))
            },
            libc::SYS_seccomp if (a as u32, b, c) == (libc::SECCOMP_SET_MODE_STRICT, 0, 0) => process::enter_strict_mode(plain),
            // SAFETY: the arguments are passed on unchanged.
            libc::SYS_prctl if a as c_int == libc::PR_SET_SECCOMP => unsafe { process::prctl(a as _, b as _, c as _, d as _, e as _) }.into(),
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
