//! `SO_SNDBUF` and `SO_RCVBUF`, as the program sees them.

use core::ffi::c_int;

use libc::{SO_RCVBUF, SO_SNDBUF, SOL_SOCKET};
use wire::extended::Key;
use wire::tag::{Flags, Kind};

use crate::socket::buffers::{self, NARROW};
use crate::socket::{Change, STREAM_BUFFER, Socket};
use crate::sys::{Result, limits, socket};

/// The defaults of `tcp_wmem` and `tcp_rmem`.
const TCP_SEND_BUFFER: c_int = 16_384;
const TCP_RECEIVE_BUFFER: c_int = 131_072;

pub fn get(socket: &Socket, name: c_int) -> Result<c_int> {
    Ok(match (socket.option(SOL_SOCKET, name), socket.tag.kind, name) {
        (Some(chosen), ..) => chosen,
        (None, Kind::Tcp, SO_RCVBUF) => TCP_RECEIVE_BUFFER,
        (None, Kind::Tcp, _) if socket.tag.is_connected() => STREAM_BUFFER,
        (None, Kind::Tcp, _) => TCP_SEND_BUFFER,
        // The system's default, which the receive buffer of a Unix socket still shows.
        (None, ..) => socket::number_option(socket.fd, SO_RCVBUF)? as c_int,
    })
}

#[inline(never)]
pub fn set(socket: &mut Socket, name: c_int, given: &[u8]) -> Result<()> {
    let plain = if matches!(name, SO_SNDBUF | libc::SO_SNDBUFFORCE) { SO_SNDBUF } else { SO_RCVBUF };
    // The kernel knows the limits, so let it round the size on a socket that does not matter.
    let round = |fd| socket::set_option(fd, name, given).and_then(|()| socket::number_option(fd, plain));
    let size = limits::despite(None, || socket::helper(libc::SOCK_DGRAM).map(|scale| round(*scale)))
        .unwrap_or_else(|_| round(socket.fd))? as c_int;
    let mut change = Change::of(socket);
    match (socket.tag.kind, plain) {
        (Kind::Tcp, SO_SNDBUF) if size <= NARROW => _ = change.flag(Flags::PARTICULAR, true),
        (Kind::Tcp, SO_RCVBUF) => _ = change.tell_peer(false),
        _ => {}
    }
    change.note(Key::option(SOL_SOCKET, plain), &size.to_ne_bytes()).commit(socket)?;
    if plain == SO_SNDBUF && socket.tag.kind != Kind::Udp {
        buffers::fit(socket, usize::MAX);
    }
    Ok(())
}
