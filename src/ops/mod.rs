//! What each call means for a wrapped socket. `ENOTSOCK` from any of these says "not ours: pass it through".

pub mod accept;
pub mod bind;
pub mod connect;
mod datagram;
pub mod descriptor;
mod destination;
pub mod open;
pub mod options;
mod reset;
pub mod sendfile;
pub mod state;
mod stream;

use core::ffi::c_int;

use wire::sockaddr::Sockaddr;

use crate::socket::Socket;
use crate::sys::errno::ENOTSOCK;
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
#[inline(always)]
pub fn is_wrapped(fd: Fd) -> bool {
    match table::class(fd) {
        Class::Unknown | Class::Closed => Socket::look(fd).is_ok(),
        class => class != Class::Plain,
    }
}

/// Like `is_wrapped`, for calls that work on a stream untouched. A seccomp filter that allows them may well forbid
/// what we would call instead, as in the unprivileged half of sshd.
#[inline(always)]
pub fn is_wrapped_file(fd: Fd) -> bool {
    match table::class(fd) {
        Class::Plain => false,
        Class::Datagram => true,
        _ => !process::is_sandboxed() && is_wrapped(fd),
    }
}

/// Drops the entry if the kernel has just contradicted it.
#[inline(always)]
fn correcting<T>(fd: Fd, outcome: Result<T>) -> Result<T> {
    if matches!(outcome, Err(ENOTSOCK)) {
        table::remember_plain(fd);
    }
    outcome
}

// Each return that follows a system call is mispredicted, so the path of a stream is inlined into its export.

#[inline(always)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    let outcome = match table::class(fd) {
        Class::Datagram => datagram::send(fd, message),
        Class::Stream | Class::Connection if message.flags & libc::MSG_FASTOPEN == 0 => stream::send(fd, message),
        _ => send_after_a_look(fd, message),
    };
    correcting(fd, outcome)
}

#[inline(never)]
fn send_after_a_look(fd: Fd, message: &Outgoing<'_>) -> Result<usize> {
    match Socket::look(fd)? {
        socket if socket.class() == Class::Datagram => datagram::send(fd, message),
        socket => stream::send_carefully(socket, message),
    }
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Arrival> {
    let outcome = match table::class(fd) {
        Class::Datagram if flags & libc::MSG_ERRQUEUE == 0 => datagram::receive(fd, room, flags, control),
        Class::Stream | Class::Connection if stream::is_simple(flags) => stream::receive(fd, room, flags),
        _ => receive_after_a_look(fd, room, flags, control),
    };
    correcting(fd, outcome)
}

#[inline(never)]
fn receive_after_a_look(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Result<Arrival> {
    match Socket::look(fd)? {
        mut socket if flags & libc::MSG_ERRQUEUE != 0 => datagram::receive_error(&mut socket, room, control),
        socket if socket.class() == Class::Datagram => datagram::receive(fd, room, flags, control),
        socket => stream::receive_carefully(&socket, room, flags),
    }
}
