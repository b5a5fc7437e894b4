//! Making, naming and connecting sockets.

use core::ffi::c_int;

use libc::{sockaddr, socklen_t};

use super::{export, read_address, to_c, write_address};
use crate::ops::{self, descriptor, state};
use crate::socket::Socket;
use crate::sys::errno::ENOTSOCK;
use crate::sys::{Fd, Result, real, user};
use crate::table;

/// A call on a wrapped socket that returns 0, or else the real one.
fn on_socket(fd: c_int, ours: impl FnOnce(&mut Socket) -> Result<()>, plain: impl FnOnce() -> c_int) -> c_int {
    to_c(|| ours(&mut Socket::look(Fd(fd))?).map(|()| 0), plain)
}

/// Passes on the result of a call that made a descriptor that is not ours.
pub(super) fn not_ours(fd: c_int) -> c_int {
    table::vacate(Fd(fd));
    fd
}

/// # Safety
/// As for `accept4`.
unsafe fn accept_wrapped(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> Result<c_int> {
    let (accepted, peer) = ops::accept::accept(&Socket::look(Fd(fd))?, flags)?;
    if !address.is_null() {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe { write_address(&peer, address, len) }
            .inspect_err(|_| descriptor::close(accepted, || accepted.close()))?;
    }
    Ok(accepted.0)
}

export! {
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        let plain = || not_ours(unsafe { real::socket(domain, kind, protocol) });
        to_c(|| ops::open::socket(domain, kind, protocol).map(|fd| fd.0), plain)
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
            on_socket(
                fd,
                |socket| ops::bind::bind(socket, read_address(address, len)?),
                || real::bind(fd, address, len),
            )
        }
    }

    fn bindresvport(fd: c_int, address: *mut sockaddr) -> c_int {
        let ours = |socket: &mut Socket| {
            if address.is_null() {
                return ops::bind::bind_reserved(socket, None).map(drop);
            }
            // SAFETY: the caller promises a writable address, as long as its family makes it.
            let given = unsafe {
                let v6 = c_int::from(user::read(address.cast::<u16>())?) == libc::AF_INET6;
                user::slice_mut(
                    address.cast::<u8>(),
                    if v6 { size_of::<libc::sockaddr_in6>() } else { size_of::<libc::sockaddr_in>() },
                )?
            };
            let bound = ops::bind::bind_reserved(socket, Some(given))?;
            given.iter_mut().zip(bound.iter()).for_each(|(to, from)| *to = *from);
            Ok(())
        };
        // SAFETY: the arguments are passed on unchanged.
        on_socket(fd, ours, || unsafe { real::bindresvport(fd, address) })
    }

    fn listen(fd: c_int, backlog: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        on_socket(fd, ops::bind::listen, || unsafe { real::listen(fd, backlog) })
    }

    fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int as libc {
        // SAFETY: the caller promises `len` readable bytes at `address`.
        unsafe {
            on_socket(
                fd,
                |socket| ops::connect::connect(socket, read_address(address, len)?),
                || real::connect(fd, address, len),
            )
        }
    }

    fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe { to_c(|| accept_wrapped(fd, address, len, 0), || not_ours(real::accept(fd, address, len))) }
    }

    fn accept4(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe { to_c(|| accept_wrapped(fd, address, len, flags), || not_ours(real::accept4(fd, address, len, flags))) }
    }

    fn shutdown(fd: c_int, how: c_int) -> c_int as libc {
        let sandboxed = crate::sys::process::is_sandboxed() && !ops::is_wrapped_file(Fd(fd));
        let ours =
            || if sandboxed { Err(ENOTSOCK) } else { state::shutdown(&mut Socket::look(Fd(fd))?, how).map(|()| 0) };
        // SAFETY: the arguments are passed on unchanged.
        to_c(ours, || unsafe { real::shutdown(fd, how) })
    }

    fn getsockname(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe {
            on_socket(
                fd,
                |socket| write_address(&state::local_address(socket), address, len),
                || real::getsockname(fd, address, len),
            )
        }
    }

    fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe {
            on_socket(
                fd,
                |socket| write_address(&state::peer_address(socket)?, address, len),
                || real::getpeername(fd, address, len),
            )
        }
    }
}
