//! What each call means for a wrapped socket. `ENOTSOCK` from any of these says "not ours: pass it through".

pub mod accept;
pub mod bind;
pub mod connect;
mod datagram;
pub mod descriptor;
mod destination;
pub mod open;
pub mod options;
pub mod sendfile;
pub mod state;
mod stream;

use core::ffi::c_int;

use wire::sockaddr::Sockaddr;

use crate::socket::Socket;
use crate::sys::errno::{EAGAIN, ENOTSOCK};
use crate::sys::user::{Data, Room};
use crate::sys::{Fd, Result, process};
use crate::table::{self, Class};

/// The arguments of any call that sends.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub data: Data<'a>,
    pub to: Option<&'a [u8]>,
    pub control: &'a [u8],
    pub flags: c_int,
}

impl<'a> Outgoing<'a> {
    #[inline]
    pub fn new(data: Data<'a>, flags: c_int) -> Self {
        Self { data, to: None, control: &[], flags }
    }
}

/// The results of any call that receives.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    pub len: usize,
    pub from: Option<Sockaddr>,
    pub flags: c_int,
    pub control_len: usize,
}

/// Whether `fd` is taken to be wrapped. A number that the table does not know is looked at once.
#[inline]
pub fn is_wrapped(fd: Fd) -> bool {
    match table::class(fd) {
        Class::Unknown => Socket::look(fd).is_ok(),
        class => class != Class::Plain,
    }
}

/// Like `is_wrapped`, for calls that work on a stream untouched. A seccomp filter that allows them may well forbid
/// what we would call instead, as in the unprivileged half of sshd.
#[inline]
pub fn is_wrapped_file(fd: Fd) -> bool {
    match table::class(fd) {
        Class::Plain => false,
        Class::Datagram => true,
        _ => !process::is_sandboxed() && is_wrapped(fd),
    }
}

#[inline]
fn class(fd: Fd) -> Result<Class> {
    match table::class(fd) {
        Class::Unknown | Class::Plain => Socket::look(fd).map(|socket| socket.class()),
        class => Ok(class),
    }
}

/// Drops the entry that the kernel has just contradicted.
#[inline]
fn correcting<T>(fd: Fd, outcome: Result<T>) -> Result<T> {
    outcome.inspect_err(|&errno| {
        if errno == ENOTSOCK {
            table::remember_plain(fd);
        }
    })
}

#[inline]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    let outcome = match class(fd)? {
        Class::Datagram => datagram::send(fd, message),
        class => stream::send(fd, class == Class::CapturedStream, message),
    };
    correcting(fd, outcome)
}

#[inline]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Arrival> {
    let outcome = match class(fd)? {
        _ if flags & libc::MSG_ERRQUEUE != 0 => Socket::look(fd).and(Err(EAGAIN)),
        Class::Datagram => datagram::receive(fd, room, flags, control),
        class => stream::receive(fd, class == Class::CapturedStream, room, flags),
    };
    correcting(fd, outcome)
}
