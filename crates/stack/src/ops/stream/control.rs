//! Control messages on TCP sockets.

use core::ffi::c_int;

use libc::{IPPROTO_TCP, SOL_SOCKET};
use wire::control::{self, Writer};
use wire::tag::{Flags, Kind};

use crate::ops::message::Arrival;
use crate::socket::Socket;
use crate::sys::{Fd, poll, socket, time};

/// Adds the messages that the socket has asked for to a receive that has brought `arrival`.
#[inline(never)]
pub fn report(fd: Fd, buffer: &mut [u8], arrival: Arrival) -> Arrival {
    let may_ask = |it: &Socket| it.tag.kind == Kind::Tcp && it.tag.has(Flags::HAS_EXTENDED | Flags::HAS_NATIVE_OPTIONS);
    let Some(socket) = &Socket::look(fd).filter(may_ask) else { return arrival };
    let mut out = Writer { buffer, used: 0, truncated: false };
    if arrival.len > 0 {
        write_times(socket, &mut out);
    }
    if socket.option(IPPROTO_TCP, libc::TCP_INQ).is_some() {
        // Linux counts the end of the stream as a byte, so that the program reads again.
        let has_ended = || poll::events(fd) & libc::POLLRDHUP != 0;
        let unread = Some(fd.unread()).filter(|&unread| unread > 0).unwrap_or_else(|| has_ended().into());
        out.put(IPPROTO_TCP, libc::TCP_INQ, &(unread as c_int).to_ne_bytes());
    }
    let flags = arrival.flags | if out.truncated { libc::MSG_CTRUNC } else { 0 };
    Arrival { control_len: out.used, flags, ..arrival }
}

/// A Unix stream does not note when its bytes arrive, so they have the time at which they are read.
fn write_times(socket: &Socket, out: &mut Writer<'_>) {
    let now = time::now();
    let is_on = |name| socket.tag.has(Flags::HAS_NATIVE_OPTIONS) && socket::number_option(socket.fd, name) == Ok(1);
    if is_on(libc::SO_TIMESTAMPNS) {
        out.put(SOL_SOCKET, libc::SO_TIMESTAMPNS, &control::time(now.as_secs(), now.subsec_nanos()));
    } else if is_on(libc::SO_TIMESTAMP) {
        out.put(SOL_SOCKET, libc::SO_TIMESTAMP, &control::time(now.as_secs(), now.subsec_micros()));
    }
    if socket.option(SOL_SOCKET, libc::SO_TIMESTAMPING).is_some_and(control::asks_for_software_times) {
        out.put(SOL_SOCKET, libc::SO_TIMESTAMPING, &control::software_times(now));
    }
}
