//! Options and `ioctl`.

use core::ffi::{c_int, c_ulong, c_void};

use libc::socklen_t;

use super::arguments::offered;
use super::edge::{export, made, socket_call};
use crate::ops::{ioctl, options, transfer};
use crate::socket::Socket;
use crate::sys::errno::EINVAL;
use crate::sys::{Fd, limits, real, socket, user};
use crate::table::{self, Class, entry};

/// No option takes more; the kernel too reads only what it needs.
const LONGEST_VALUE: usize = 280;

export! {
    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `value`.
        unsafe {
            let ours = |socket: &mut Socket| {
                let found = options::get(socket, level, name, offered(len)?)?;
                user::slice_mut(value.cast(), found.len())?.copy_from_slice(&found);
                Ok(user::write(len, found.len() as socklen_t).map(|()| 0)?)
            };
            let plain = || {
                let result = real::getsockopt(fd, level, name, value, len);
                if result == 0 && (level, name) == (libc::SOL_SOCKET, libc::SO_PEERCRED) && *len > 0 {
                    options::fake_peer_credentials(Fd(fd), core::slice::from_raw_parts_mut(value.cast(), *len as usize));
                }
                result
            };
            socket_call(fd, made!(libc::SYS_getsockopt, fd, level, name, value, len), ours, plain)
        }
    }

    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int as libc {
        // SAFETY: the caller promises `len` readable bytes at `value`.
        unsafe {
            let ours = |socket: &mut Socket| {
                let len = usize::try_from(len as c_int).map_err(|_| EINVAL)?.min(LONGEST_VALUE);
                Ok(options::set(socket, level, name, user::slice(value.cast(), len)?).map(|()| 0)?)
            };
            socket_call(fd, made!(libc::SYS_setsockopt, fd, level, name, value, len), ours, || real::setsockopt(fd, level, name, value, len))
        }
    }

    /// Variadic in C. On both architectures an integer argument arrives where a fixed one would.
    fn ioctl(fd: c_int, request: c_ulong, argument: *mut c_void) -> c_int {
        let (code, made) = (request as u32, made!(libc::SYS_ioctl, fd, request, argument));
        // SAFETY: the arguments are passed on unchanged, and each request about the socket stores an int.
        unsafe {
            let plain = || real::ioctl(fd, request, argument);
            let of_interfaces = |socket: &mut Socket| {
                let domain = wire::sockaddr::number(socket.tag.family).into();
                Ok(limits::despite(None, || socket::ask_about_interfaces(domain, code, argument.addr()))? as c_int)
            };
            let of_socket = |socket: &mut Socket| {
                let answer = ioctl::answer(socket, code)?;
                user::slice_mut(argument.cast(), answer.len())?.copy_from_slice(&answer);
                Ok(0)
            };
            let concerns_it = || transfer::is_wrapped(Fd(fd)) && (ioctl::concerns_connections(code) || !matches!(table::class(Fd(fd)), Class::Connection | Class::Young));
            match code {
                _ if ioctl::is_about_interfaces(code) => socket_call(fd, made, of_interfaces, plain),
                _ if ioctl::is_about_socket(code) && concerns_it() => socket_call(fd, made, of_socket, plain),
                _ if c_ulong::from(code) == libc::FIONBIO => (entry::doubt_blocking(Fd(fd)), plain()).1,
                _ => plain(),
            }
        }
    }
}
