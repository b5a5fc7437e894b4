//! Options and `ioctl`.

use core::ffi::c_int;

use libc::socklen_t;

use super::arguments::offered;
use super::decode::{Arguments, Next, descriptor, done, socket_call};
use crate::ops::{Outcome, Stop, ioctl, options, transfer};
use crate::socket::Socket;
use crate::sys::errno::EINVAL;
use crate::sys::{limits, socket, user};
use crate::table::{self, Class, entry};

/// No option takes more, and the kernel too reads only what it needs.
const LONGEST_VALUE: usize = 280;

#[inline(always)]
pub unsafe fn getsockopt(arguments @ [fd, level, name, value, len, _]: Arguments, next: impl Next) -> Outcome<usize> {
    let level = level as c_int;
    let name = name as c_int;
    let len = len as *mut socklen_t;
    // SAFETY: the caller offers `*len` bytes at `value`.
    unsafe {
        let outcome = socket_call(libc::SYS_getsockopt, arguments, |socket| {
            let found = options::get(socket, level, name, offered(len)?)?;
            user::slice_mut(value as *mut u8, found.len())?.copy_from_slice(&found);
            done(user::write(len, found.len() as socklen_t))
        });
        if outcome != Err(Stop::PassThrough) || (level, name) != (libc::SOL_SOCKET, libc::SO_PEERCRED) {
            return outcome;
        }
        let result = next(arguments)?;
        options::fake_peer_credentials(descriptor(fd), user::slice_mut(value as *mut u8, offered(len)?)?);
        Ok(result)
    }
}

#[inline(always)]
pub unsafe fn setsockopt(arguments @ [_, level, name, value, len, _]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_setsockopt, arguments, |socket| {
        let len = usize::try_from(len as c_int).map_err(|_| EINVAL)?.min(LONGEST_VALUE);
        // SAFETY: the caller promises `len` readable bytes at `value`.
        let given = unsafe { user::slice(value as *const u8, len) }?;
        done(options::set(socket, level as c_int, name as c_int, given))
    })
}

#[inline(always)]
pub unsafe fn ioctl(arguments @ [fd, request, argument, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    let fd = descriptor(fd);
    let request = request as u32;
    let of_interfaces = |socket: &mut Socket| {
        let domain = wire::sockaddr::number(socket.tag.family).into();
        // SAFETY: the request and its argument are passed on unchanged.
        Ok(limits::despite(None, || unsafe { socket::ask_about_interfaces(domain, request, argument) })?)
    };
    let of_socket = |socket: &mut Socket| {
        let answer = ioctl::answer(socket, request)?;
        // SAFETY: the caller offers room for the answer to its request.
        unsafe { user::slice_mut(argument as *mut u8, answer.len()) }?.copy_from_slice(&answer);
        Ok(0)
    };
    let may_differ = || {
        let is_connection = matches!(table::class(fd), Class::Connection | Class::Young);
        transfer::is_wrapped(fd) && (ioctl::concerns_connections(request) || !is_connection)
    };
    if ioctl::is_about_interfaces(request) {
        return socket_call(libc::SYS_ioctl, arguments, of_interfaces);
    }
    if ioctl::is_about_socket(request) && may_differ() {
        return socket_call(libc::SYS_ioctl, arguments, of_socket);
    }
    if request == libc::FIONBIO as u32 {
        entry::doubt_blocking(fd);
    }
    Err(Stop::PassThrough)
}
