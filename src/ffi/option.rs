//! Options and `ioctl`.

use core::ffi::{c_int, c_ulong, c_void};

use libc::socklen_t;
use wire::tag::Phase;

use super::{data_call, export, offered, to_c};
use crate::ops::{self, options};
use crate::socket::Socket;
use crate::sys::errno::{EINVAL, ENOTSOCK, from_c};
use crate::sys::{self, Fd, real, user};

/// No option takes more; the kernel too reads only what it needs.
const LONGEST_VALUE: usize = 280;
const SIOCOUTQNSD: c_ulong = 0x894b;
const SIOCATMARK: c_ulong = 0x8905;

export! {
    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, len: *mut socklen_t) -> c_int as libc {
        // SAFETY: the caller offers `*len` bytes at `value`.
        unsafe {
            let ours = || {
                let found = options::get(&mut Socket::look(Fd(fd))?, level, name, offered(len)?)?;
                user::slice_mut(value.cast(), found.len())?.copy_from_slice(&found);
                user::write(len, found.len() as socklen_t).map(|()| 0)
            };
            let plain = || {
                let result = real::getsockopt(fd, level, name, value, len);
                if result == 0 && (level, name) == (libc::SOL_SOCKET, libc::SO_PEERCRED) && *len > 0 {
                    options::fake_peer_credentials(
                        Fd(fd),
                        core::slice::from_raw_parts_mut(value.cast(), *len as usize),
                    );
                }
                result
            };
            to_c(ours, plain)
        }
    }

    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int as libc {
        let ours = || {
            let mut socket = Socket::look(Fd(fd))?;
            let len = usize::try_from(len as c_int).map_err(|_| EINVAL)?.min(LONGEST_VALUE);
            // SAFETY: the caller promises `len` readable bytes at `value`.
            options::set(&mut socket, level, name, unsafe { user::slice(value.cast(), len) }?).map(|()| 0)
        };
        // SAFETY: the arguments are passed on unchanged.
        to_c(ours, || unsafe { real::setsockopt(fd, level, name, value, len) })
    }

    /// Variadic in C. On both architectures an integer argument arrives where a fixed one would.
    fn ioctl(fd: c_int, request: c_ulong, argument: *mut c_void) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        let on = move |fd| unsafe { real::ioctl(fd, request, argument) };
        // SAFETY: these requests store an int.
        let zero = || unsafe { user::write(argument.cast::<c_int>(), 0) }.map(|()| 0);
        match request & c_ulong::from(u32::MAX) {
            libc::SIOCGIFADDR | libc::SIOCGIFBRDADDR | libc::SIOCGIFDSTADDR | libc::SIOCGIFNETMASK => {
                let ours = |fd| {
                    Socket::look(fd).and_then(|_| from_c(on(sys::socket::interface_oracle()?.0) as isize)).map(|_| 0)
                };
                data_call(fd, ops::is_wrapped_file, ours, move || on(fd))
            }
            // On loopback, what was written has arrived.
            libc::TIOCOUTQ | SIOCOUTQNSD => {
                let ours = |fd| if Socket::look(fd)?.tag.phase == Phase::Listening { Err(EINVAL) } else { zero() };
                data_call(fd, ops::is_wrapped_file, ours, move || on(fd))
            }
            SIOCATMARK => {
                let ours = |fd| if Socket::look(fd)?.tag.is_connected() { Err(ENOTSOCK) } else { zero() };
                data_call(fd, ops::is_wrapped_file, ours, move || on(fd))
            }
            _ => on(fd),
        }
    }
}
