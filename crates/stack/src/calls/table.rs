//! The system calls that the stack has a decoder for, and the functions of the C library that make them.

use super::decode::{Arguments, Next};
use super::{descriptor, epoll, option, poll, process, receive, send, socket};
use crate::ops::{Outcome, Stop};
use crate::sys::arch::{SYS_DUP2, SYS_EPOLL_CREATE, SYS_EPOLL_WAIT, SYS_POLL, SYS_SELECT, SYS_SENDFILE};

macro_rules! system_calls {
    ($($number:path => $decoder:path,)*) => {
        /// A call that this processor lacks has a negative number.
        pub const NUMBERS: &[i64] = &[$($number),*];

        /// Hands any system call to its decoder.
        #[inline(always)]
        pub unsafe fn dispatch(number: i64, arguments: Arguments, next: impl Next) -> Outcome<usize> {
            /// A frame of its own for each decoder, so that no call needs the stack space of all.
            #[inline(never)]
            fn apart(decode: impl FnOnce() -> Outcome<usize>) -> Outcome<usize> {
                decode()
            }
            match number {
                // SAFETY: as the caller has promised for the system call.
                $($number => apart(move || unsafe { $decoder(arguments, next) }),)*
                _ => Err(Stop::PassThrough),
            }
        }
    };
}

system_calls! {
    libc::SYS_socket => socket::socket,
    libc::SYS_socketpair => socket::socketpair,
    libc::SYS_bind => socket::bind,
    libc::SYS_listen => socket::listen,
    libc::SYS_connect => socket::connect,
    libc::SYS_accept => socket::accept,
    libc::SYS_accept4 => socket::accept4,
    libc::SYS_shutdown => socket::shutdown,
    libc::SYS_getsockname => socket::getsockname,
    libc::SYS_getpeername => socket::getpeername,
    libc::SYS_getsockopt => option::getsockopt,
    libc::SYS_setsockopt => option::setsockopt,
    libc::SYS_ioctl => option::ioctl,
    libc::SYS_read => receive::read,
    libc::SYS_readv => receive::readv,
    libc::SYS_preadv2 => receive::preadv2,
    libc::SYS_recvfrom => receive::recvfrom,
    libc::SYS_recvmsg => receive::recvmsg,
    libc::SYS_recvmmsg => receive::recvmmsg,
    libc::SYS_write => send::write,
    libc::SYS_writev => send::writev,
    libc::SYS_pwritev2 => send::pwritev2,
    libc::SYS_sendto => send::sendto,
    libc::SYS_sendmsg => send::sendmsg,
    libc::SYS_sendmmsg => send::sendmmsg,
    SYS_SENDFILE => send::sendfile,
    libc::SYS_splice => send::splice,
    libc::SYS_dup => descriptor::dup,
    SYS_DUP2 => descriptor::dup2,
    libc::SYS_dup3 => descriptor::dup2,
    libc::SYS_fcntl => descriptor::fcntl,
    libc::SYS_close => descriptor::close,
    libc::SYS_close_range => descriptor::close_range,
    libc::SYS_pidfd_getfd => descriptor::pidfd_getfd,
    SYS_POLL => poll::poll,
    libc::SYS_ppoll => poll::ppoll,
    SYS_SELECT => poll::select,
    libc::SYS_pselect6 => poll::pselect6,
    SYS_EPOLL_CREATE => epoll::epoll_create,
    libc::SYS_epoll_create1 => epoll::epoll_create,
    libc::SYS_epoll_ctl => epoll::epoll_ctl,
    SYS_EPOLL_WAIT => epoll::epoll_wait,
    libc::SYS_epoll_pwait => epoll::epoll_wait,
    libc::SYS_epoll_pwait2 => epoll::epoll_pwait2,
    libc::SYS_io_uring_setup => epoll::io_uring_setup,
    libc::SYS_io_uring_enter => epoll::io_uring_enter,
    libc::SYS_chroot => process::chroot,
    libc::SYS_setrlimit => process::set_limit,
    libc::SYS_prlimit64 => process::set_limit,
    libc::SYS_prctl => process::prctl,
    libc::SYS_seccomp => process::seccomp,
}

/// Calls the macro `$each` with the functions of the C library whose arguments are those of one system call.
///
/// A row has the function and its parameters; its result's type; its decoder; and the system call with its registers.
/// `waits` marks a cancellation point.
#[macro_export]
macro_rules! c_functions {
    ($each:ident) => {
        $each! {
            socket(a b c) i32, socket, SYS_socket[a, b, c];
            socketpair(a b c d) i32, socketpair, SYS_socketpair[a, b, c, d];
            bind(a b c) i32, bind, SYS_bind[a, b, c];
            listen(a b) i32, listen, SYS_listen[a, b];
            connect(a b c) i32, connect, SYS_connect[a, b, c] waits;
            accept(a b c) i32, accept, SYS_accept[a, b, c] waits;
            accept4(a b c d) i32, accept4, SYS_accept4[a, b, c, d] waits;
            shutdown(a b) i32, shutdown, SYS_shutdown[a, b];
            getsockname(a b c) i32, getsockname, SYS_getsockname[a, b, c];
            getpeername(a b c) i32, getpeername, SYS_getpeername[a, b, c];
            getsockopt(a b c d e) i32, getsockopt, SYS_getsockopt[a, b, c, d, e];
            setsockopt(a b c d e) i32, setsockopt, SYS_setsockopt[a, b, c, d, e];
            ioctl(a b c) i32, ioctl, SYS_ioctl[a, b, c];
            read(a b c) isize, read, SYS_read[a, b, c] waits;
            readv(a b c) isize, readv, SYS_readv[a, b, c] waits;
            recv(a b c d) isize, recvfrom, SYS_recvfrom[a, b, c, d] waits;
            recvfrom(a b c d e f) isize, recvfrom, SYS_recvfrom[a, b, c, d, e, f] waits;
            recvmsg(a b c) isize, recvmsg, SYS_recvmsg[a, b, c] waits;
            recvmmsg(a b c d e) i32, recvmmsg, SYS_recvmmsg[a, b, c, d, e] waits;
            preadv2(a b c d e) isize, preadv2, SYS_preadv2[a, b, c, d, 0, e] waits;
            write(a b c) isize, write, SYS_write[a, b, c] waits;
            writev(a b c) isize, writev, SYS_writev[a, b, c] waits;
            send(a b c d) isize, sendto, SYS_sendto[a, b, c, d] waits;
            sendto(a b c d e f) isize, sendto, SYS_sendto[a, b, c, d, e, f] waits;
            sendmsg(a b c) isize, sendmsg, SYS_sendmsg[a, b, c] waits;
            sendmmsg(a b c d) i32, sendmmsg, SYS_sendmmsg[a, b, c, d] waits;
            pwritev2(a b c d e) isize, pwritev2, SYS_pwritev2[a, b, c, d, 0, e] waits;
            sendfile(a b c d) isize, sendfile, SYS_SENDFILE[a, b, c, d];
            splice(a b c d e f) isize, splice, SYS_splice[a, b, c, d, e, f] waits;
            dup(a) i32, dup, SYS_dup[a];
            dup2(a b) i32, dup2, SYS_DUP2[a, b];
            dup3(a b c) i32, dup2, SYS_dup3[a, b, c];
            close(a) i32, close, SYS_close[a] waits;
            close_range(a b c) i32, close_range, SYS_close_range[a, b, c];
            poll(a b c) i32, poll, SYS_POLL[a, b, c] waits;
            epoll_create(a) i32, epoll_create, SYS_EPOLL_CREATE[a];
            epoll_create1(a) i32, epoll_create, SYS_epoll_create1[a];
            epoll_ctl(a b c d) i32, epoll_ctl, SYS_epoll_ctl[a, b, c, d];
            epoll_wait(a b c d) i32, epoll_wait, SYS_EPOLL_WAIT[a, b, c, d] waits;
            epoll_pwait(a b c d e) i32, epoll_wait, SYS_epoll_pwait[a, b, c, d, e, 8] waits;
            epoll_pwait2(a b c d e) i32, epoll_pwait2, SYS_epoll_pwait2[a, b, c, d, e, 8] waits;
            chroot(a) i32, chroot, SYS_chroot[a];
            prlimit(a b c d) i32, set_limit, SYS_prlimit64[a, b, c, d];
            prctl(a b c d e) i32, prctl, SYS_prctl[a, b, c, d, e];
        }
    };
}
