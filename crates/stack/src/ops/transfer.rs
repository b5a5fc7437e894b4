//! Sending and receiving, for each kind of socket.

use core::ffi::c_int;

use wire::tag::Kind;

use super::message::{Arrival, Outgoing};
use super::outcome::{Outcome, Stop, ours};
use super::{datagram, quic, stream};
use crate::socket::Socket;
use crate::sys::Fd;
use crate::sys::errno::ENOTSOCK;
use crate::sys::user::Room;
use crate::table::{self, Class, entry};

/// Whether `fd` is taken to be wrapped. A number that the table does not know is looked at once.
#[inline(always)]
pub fn is_wrapped(fd: Fd) -> bool {
    match table::class(fd) {
        class if class.is_unknown() => Socket::look(fd).is_some(),
        class => class.is_wrapped(),
    }
}

/// The kernel's `ENOTSOCK` shows that a file has taken the socket's number behind our back.
#[inline(always)]
pub fn correcting<T>(fd: Fd, outcome: Outcome<T>) -> Outcome<T> {
    if matches!(outcome, Err(Stop::Failed(ENOTSOCK))) {
        entry::remember_plain(fd);
        return Err(Stop::PassThrough);
    }
    outcome
}

// Each return that follows a system call is mispredicted, so the path of a stream is inlined into its export.

#[inline(always)]
pub fn send(fd: Fd, message: &Outgoing<'_>) -> Outcome<usize> {
    let class = table::class(fd);
    let is_ready = matches!(class, Class::Stream | Class::Connection)
        || class == Class::Young && entry::stays_young(fd, message.data.len());
    let outcome = match class {
        _ if is_ready && message.flags & libc::MSG_FASTOPEN == 0 => stream::send::send(fd, message),
        Class::Datagram => datagram::send::send(fd, message),
        _ => send_after_a_look(fd, message),
    };
    correcting(fd, outcome)
}

#[inline(never)]
fn send_after_a_look(fd: Fd, message: &Outgoing<'_>) -> Outcome<usize> {
    let socket = &mut ours(fd)?;
    match socket.tag.kind {
        Kind::Tcp => stream::send::send_carefully(socket, message),
        Kind::Udp => datagram::send::send_afresh(fd, message),
        _ => Ok(quic::send(socket, message)?),
    }
}

#[inline(always)]
pub fn receive(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Outcome<Arrival> {
    let outcome = match table::class(fd) {
        Class::Stream | Class::Connection | Class::Young if stream::receive::is_simple(flags) => {
            stream::receive::receive(fd, room, flags)
        }
        Class::Datagram if flags & libc::MSG_ERRQUEUE == 0 => datagram::receive::receive(fd, room, flags, control),
        _ => receive_after_a_look(fd, room, flags, control),
    };
    let has_control = !control.is_empty() && flags & libc::MSG_ERRQUEUE == 0 && table::class(fd) != Class::Datagram;
    correcting(fd, outcome)
        .map(|arrival| if has_control { stream::control::report(fd, control, arrival) } else { arrival })
}

#[inline(never)]
fn receive_after_a_look(fd: Fd, room: Room<'_>, flags: c_int, control: &mut [u8]) -> Outcome<Arrival> {
    let socket = &mut ours(fd)?;
    match socket.tag.kind {
        _ if flags & libc::MSG_ERRQUEUE != 0 => Ok(datagram::errors::receive(socket, room, control)?),
        Kind::Tcp => stream::receive::receive_carefully(socket, room, flags),
        Kind::Udp => datagram::receive::receive_carefully(fd, room, flags, control, None),
        _ => Ok(quic::receive(socket, room, flags)?),
    }
}
