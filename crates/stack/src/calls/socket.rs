//! Making, naming and connecting sockets.

use core::ffi::c_int;

use super::arguments::{read_address, write_address};
use super::decode::{Arguments, Next, descriptor, done, judged, or_plain, socket_call};
use crate::ops::{self, Outcome, address};
use crate::socket::Socket;
use crate::sys::{Fd, runtime, user};
use crate::table::entry;

/// Passes on the result of a call that made a descriptor that is not ours.
fn not_ours(fd: usize) -> usize {
    entry::vacate(descriptor(fd));
    fd
}

#[inline(always)]
pub unsafe fn socket(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    let [domain, kind, protocol, ..] = arguments.map(|word| word as c_int);
    let ours = || {
        let fd = ops::open::socket(domain, kind, protocol)?;
        if fd.is_standard() {
            (runtime::get().on_standard_stream)(fd.0, false);
        }
        Ok(fd.0 as usize)
    };
    let outcome = if ops::open::is_real(domain) { ours() } else { judged(libc::SYS_socket, arguments, ours) };
    or_plain(outcome, || next(arguments).map(not_ours))
}

/// `socket_wrapper_ipproto_quic_socket`. `next` is `socket`.
pub unsafe fn quic_socket([domain, kind, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let ours = ops::open::quic_socket(domain as c_int, kind as c_int).map(|fd| fd.0 as usize);
    or_plain(ours, || next([domain, kind, ops::options::IPPROTO_QUIC as usize, 0, 0, 0]).map(not_ours))
}

#[inline(always)]
pub unsafe fn socketpair(arguments @ [_, _, _, pair, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let result = next(arguments)?;
    // SAFETY: the kernel has just stored two numbers there.
    for it in unsafe { (pair as *const [c_int; 2]).read_unaligned() }.map(Fd) {
        entry::vacate(it);
    }
    Ok(result)
}

#[inline(always)]
pub unsafe fn bind(arguments @ [_, address, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_bind, arguments, |socket| {
        // SAFETY: the caller promises `len` readable bytes at `address`.
        let given = unsafe { read_address(socket.fd, address as _, len as _) }?;
        done(ops::bind::bind(socket, given))
    })
}

pub unsafe fn bindresvport([fd, address, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_bind, [fd, address, size_of::<libc::sockaddr>(), 0, 0, 0], |socket| {
        if address == 0 {
            return done(ops::bind::bind_reserved(socket, None).map(drop));
        }
        // SAFETY: the caller promises a writable address, as long as its family makes it.
        let given = unsafe {
            let is_v6 = c_int::from(user::read(address as *const u16)?) == libc::AF_INET6;
            let len = if is_v6 { size_of::<libc::sockaddr_in6>() } else { size_of::<libc::sockaddr_in>() };
            user::slice_mut(address as *mut u8, len)?
        };
        let bound = ops::bind::bind_reserved(socket, Some(given))?;
        given.iter_mut().zip(bound.iter()).for_each(|(to, from)| *to = *from);
        Ok(0)
    })
}

#[inline(always)]
pub unsafe fn listen(arguments @ [_, backlog, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_listen, arguments, |socket| done(ops::bind::listen(socket, backlog as c_int)))
}

#[inline(always)]
pub unsafe fn connect(arguments @ [_, address, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_connect, arguments, |socket| {
        // SAFETY: the caller promises `len` readable bytes at `address`.
        let given = unsafe { read_address(socket.fd, address as _, len as _) }?;
        done(ops::connect::connect(socket, given))
    })
}

#[inline(always)]
unsafe fn accept_on(listener: &Socket, [_, address, len, flags, ..]: Arguments) -> Outcome<usize> {
    let (accepted, peer) = ops::stream::accept::accept(listener, flags as c_int)?;
    if address != 0 {
        // SAFETY: the caller offers `*len` bytes at `address`.
        unsafe { write_address(&peer, address as _, len as _) }
            .inspect_err(|_| ops::descriptor::close(accepted, || accepted.close()))?;
    }
    Ok(accepted.0 as usize)
}

#[inline(always)]
pub unsafe fn accept(arguments @ [fd, address, len, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the same call, with no flags.
    let ours = |listener: &mut Socket| unsafe { accept_on(listener, [fd, address, len, 0, 0, 0]) };
    or_plain(socket_call(libc::SYS_accept, arguments, ours), || next(arguments).map(not_ours))
}

#[inline(always)]
pub unsafe fn accept4(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the same call.
    let ours = |listener: &mut Socket| unsafe { accept_on(listener, arguments) };
    or_plain(socket_call(libc::SYS_accept4, arguments, ours), || next(arguments).map(not_ours))
}

#[inline(always)]
pub unsafe fn shutdown(arguments @ [_, how, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_shutdown, arguments, |socket| done(ops::shutdown::shutdown(socket, how as c_int)))
}

#[inline(always)]
pub unsafe fn getsockname(arguments @ [_, out, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_getsockname, arguments, |socket| {
        // SAFETY: the caller offers `*len` bytes at `out`.
        done(unsafe { write_address(&address::local(socket), out as _, len as _) })
    })
}

#[inline(always)]
pub unsafe fn getpeername(arguments @ [_, out, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    socket_call(libc::SYS_getpeername, arguments, |socket| {
        // SAFETY: the caller offers `*len` bytes at `out`.
        done(unsafe { write_address(&address::peer(socket)?, out as _, len as _) })
    })
}
