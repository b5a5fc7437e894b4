//! Sending and receiving on a QUIC socket. It is a pipe of packets, with none of TCP's emulation.

use core::ffi::c_int;

use libc::{MSG_PEEK, MSG_TRUNC};
use wire::sockaddr;
use wire::tag::{Flags, Kind};

use super::message::{Arrival, Outgoing};
use crate::socket::{Change, Socket};
use crate::sys::errno::{ECONNREFUSED, ECONNRESET, EINTR, ENOTCONN, EPIPE};
use crate::sys::user::Room;
use crate::sys::{Result, socket};

#[inline(never)]
pub fn send(socket: &Socket, message: &Outgoing<'_>) -> Result<usize> {
    let recording = socket.conversation().map(|conversation| (conversation.before_send(), conversation));
    let as_udp = socket.tag.kind == Kind::UdpOverQuic;
    match socket::send(socket.fd, message.data, message.flags | if as_udp { libc::MSG_NOSIGNAL } else { 0 }) {
        Ok(len) => {
            if let Some((before, conversation)) = recording {
                conversation.sent(before, message.data, len);
            }
            Ok(len)
        }
        Err(EPIPE | ENOTCONN | ECONNRESET) if as_udp => Err(ECONNREFUSED),
        Err(errno) => Err(errno),
    }
}

#[inline(never)]
pub fn receive(socket: &mut Socket, room: Room<'_>, flags: c_int) -> Result<Arrival> {
    // The addresses are read first: another thread may close the descriptor while this one waits.
    let conversation = socket.conversation();
    let space = room.data().len();
    let first = socket.tag.has(Flags::AWAITS_FIRST);
    let from = socket
        .peer()
        .filter(|_| socket.tag.kind != Kind::QuicStream)
        .map(|peer| sockaddr::write(peer, socket.tag.family));
    let whole = loop {
        match socket::receive(socket.fd, room, flags | MSG_TRUNC, None, &mut []) {
            // Samba's QUIC layer takes whatever this peek gives for the client's first packet.
            Err(EINTR) if first && flags & MSG_PEEK != 0 => {}
            outcome => break outcome?.len,
        }
    };
    if first {
        let _ = Change::of(socket).flag(Flags::AWAITS_FIRST, false).commit(socket);
    }
    if let Some(conversation) = conversation.filter(|_| whole > 0 && flags & MSG_PEEK == 0) {
        conversation.received(room.data(), whole.min(space));
    }
    let len = if flags & MSG_TRUNC == 0 { whole.min(space) } else { whole };
    Ok(Arrival { len, from, flags: if whole > space { MSG_TRUNC } else { 0 }, control_len: 0 })
}
