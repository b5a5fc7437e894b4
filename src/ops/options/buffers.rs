//! `SO_SNDBUF` and `SO_RCVBUF`.
//!
//! A Unix socket has no receive buffer: what its peer has not read stays charged to the sender, at some 768 bytes
//! a write. So the real send buffer is wider than the one that the program sees.

use core::ffi::c_int;

use libc::{SO_RCVBUF, SO_SNDBUF, SOL_SOCKET};
use wire::tag::Kind;

use super::key;
use crate::socket::Socket;
use crate::sys::{Fd, Result};

/// About what a loopback TCP connection takes before a write waits.
const STREAM_BUFFER: c_int = 2_626_560;
/// The defaults of `tcp_wmem` and `tcp_rmem`.
const TCP_SEND_BUFFER: c_int = 16_384;
const TCP_RECEIVE_BUFFER: c_int = 131_072;

/// The kernel doubles what it is given, and keeps it within `wmem_max`.
fn resize(fd: Fd, size: c_int) {
    let _ = fd.set_option(SO_SNDBUF, &(size / 2).to_ne_bytes());
}

pub fn widen_send_buffer(socket: &Socket) {
    let chosen = socket.annex().int(key(SOL_SOCKET, SO_SNDBUF));
    resize(socket.fd, chosen.map_or(STREAM_BUFFER, |size| size.saturating_add(TCP_RECEIVE_BUFFER)));
}

/// Takes all the buffer there is, and returns its size.
pub fn widen_datagram_buffer(fd: Fd) -> u32 {
    resize(fd, c_int::MAX);
    fd.number_option(SO_SNDBUF).unwrap_or(0) as u32
}

pub fn get(socket: &Socket, name: c_int) -> Result<c_int> {
    Ok(match (socket.annex().int(key(SOL_SOCKET, name)), socket.tag.kind, name) {
        (Some(chosen), ..) => chosen,
        (None, Kind::Tcp, SO_RCVBUF) => TCP_RECEIVE_BUFFER,
        (None, Kind::Tcp, _) if socket.tag.is_connected() => STREAM_BUFFER,
        (None, Kind::Tcp, _) => TCP_SEND_BUFFER,
        // The system's default, which the receive buffer of a Unix socket still shows.
        (None, ..) => socket.fd.number_option(SO_RCVBUF)? as c_int,
    })
}

pub fn set(socket: &mut Socket, name: c_int, given: &[u8]) -> Result<()> {
    let plain = if matches!(name, SO_SNDBUF | libc::SO_SNDBUFFORCE) { SO_SNDBUF } else { SO_RCVBUF };
    // The kernel knows the limits, so let it round the size on a socket that does not matter.
    let scale = crate::sys::socket::helper(libc::SOCK_DGRAM);
    let fd = scale.as_deref().copied().unwrap_or(socket.fd);
    fd.set_option(name, given)?;
    socket.annotate(key(SOL_SOCKET, plain), Some(&(fd.number_option(plain)? as c_int).to_ne_bytes()))?;
    socket.save()?;
    match (socket.tag.kind, plain) {
        (Kind::Udp, SO_RCVBUF) => socket.publish()?,
        (Kind::Udp, _) | (_, SO_RCVBUF) => {}
        _ => widen_send_buffer(socket),
    }
    Ok(())
}
