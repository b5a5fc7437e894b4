//! Making, naming and connecting sockets.

use core::ffi::c_int;

use libc::{sockaddr, socklen_t};

use super::arguments::{read_address, write_address};
use super::edge::{export, judged, made, socket_call, to_c};
use super::stdio;
use crate::ops::{self, Outcome, address, descriptor};
use crate::socket::Socket;
use crate::sys::{Fd, Result, real, user};
use crate::table::entry;

/// Passes on the result of a call that made a descriptor that is not ours.
pub(super) fn not_ours(fd: c_int) -> c_int {
    entry::vacate(Fd(fd));
    fd
}

#[inline(always)]
fn done(outcome: Result<()>) -> Outcome<c_int> {
    Ok(outcome.map(|()| 0)?)
}

/// # Safety
/// As for `accept4`.
#[inline(always)]
unsafe fn accept_wrapped(
    listener: &Socket,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> Outcome<c_int> {
    let (accepted, peer) = ops::stream::accept::accept(listener, flags)?;
    if !address.is_null() {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe { write_address(&peer, address, len) }
            .inspect_err(|_| descriptor::close(accepted, || accepted.close()))?;
    }
    Ok(accepted.0)
}

export! {
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int as libc {
        let ours = || {
            let fd = ops::open::socket(domain, kind, protocol)?;
            if stdio::is_standard(fd) {
                stdio::serve_datagrams(fd);
            }
            Ok(fd.0)
        };
        let outcome = if ops::open::is_real(domain) { ours() } else { judged(made!(libc::SYS_socket, domain, kind, protocol), ours) };
        // SAFETY: the arguments are passed on unchanged.
        to_c(outcome, || not_ours(unsafe { real::socket(domain, kind, protocol) }))
    }

    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, fds: *mut c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged, and on success `fds` holds two numbers.
        unsafe {
            let result = real::socketpair(domain, kind, protocol, fds);
            if result == 0 {
                not_ours(*fds);
                not_ours(*fds.add(1));
            }
            result
        }
    }

    fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int as libc {
        // SAFETY: the caller promises `len` readable bytes at `address`.
        unsafe {
            let ours = |socket: &mut Socket| done(ops::bind::bind(socket, read_address(Fd(fd), address, len)?));
            socket_call(fd, made!(libc::SYS_bind, fd, address, len), ours, || real::bind(fd, address, len))
        }
    }

    fn bindresvport(fd: c_int, address: *mut sockaddr) -> c_int {
        let ours = |socket: &mut Socket| {
            if address.is_null() {
                return done(ops::bind::bind_reserved(socket, None).map(drop));
            }
            // SAFETY: the caller promises a writable address, as long as its family makes it.
            let given = unsafe {
                let v6 = c_int::from(user::read(address.cast::<u16>())?) == libc::AF_INET6;
                user::slice_mut(address.cast::<u8>(), if v6 { size_of::<libc::sockaddr_in6>() } else { size_of::<libc::sockaddr_in>() })?
            };
            let bound = ops::bind::bind_reserved(socket, Some(given))?;
            given.iter_mut().zip(bound.iter()).for_each(|(to, from)| *to = *from);
            Ok(0)
        };
        // SAFETY: the arguments are passed on unchanged.
        socket_call(fd, made!(libc::SYS_bind, fd, address, size_of::<sockaddr>()), ours, || unsafe { real::bindresvport(fd, address) })
    }

    fn listen(fd: c_int, backlog: c_int) -> c_int as libc {
        let ours = |socket: &mut Socket| done(ops::bind::listen(socket, backlog));
        // SAFETY: the arguments are passed on unchanged.
        socket_call(fd, made!(libc::SYS_listen, fd, backlog), ours, || unsafe { real::listen(fd, backlog) })
    }

    fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int as libc {
        // SAFETY: the caller promises `len` readable bytes at `address`.
        unsafe {
            let ours = |socket: &mut Socket| done(ops::connect::connect(socket, read_address(Fd(fd), address, len)?));
            socket_call(fd, made!(libc::SYS_connect, fd, address, len), ours, || real::connect(fd, address, len))
        }
    }

    fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let ours = |listener: &mut Socket| accept_wrapped(listener, address, len, 0);
            socket_call(fd, made!(libc::SYS_accept, fd, address, len), ours, || not_ours(real::accept(fd, address, len)))
        }
    }

    fn accept4(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let ours = |listener: &mut Socket| accept_wrapped(listener, address, len, flags);
            socket_call(fd, made!(libc::SYS_accept4, fd, address, len, flags), ours, || not_ours(real::accept4(fd, address, len, flags)))
        }
    }

    fn shutdown(fd: c_int, how: c_int) -> c_int as libc {
        let ours = |socket: &mut Socket| done(ops::shutdown::shutdown(socket, how));
        // SAFETY: the arguments are passed on unchanged.
        socket_call(fd, made!(libc::SYS_shutdown, fd, how), ours, || unsafe { real::shutdown(fd, how) })
    }

    fn getsockname(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe {
            let ours = |socket: &mut Socket| done(write_address(&address::local(socket), address, len));
            socket_call(fd, made!(libc::SYS_getsockname, fd, address, len), ours, || real::getsockname(fd, address, len))
        }
    }

    fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe {
            let ours = |socket: &mut Socket| done(write_address(&address::peer(socket)?, address, len));
            socket_call(fd, made!(libc::SYS_getpeername, fd, address, len), ours, || real::getpeername(fd, address, len))
        }
    }
}
