//! The options that matter only on a link with faults: keepalive, the user time-out and congestion control. The relay
//! carries them out.

use core::ffi::c_int;

use libc::{
    IPPROTO_TCP, SO_KEEPALIVE, SOL_SOCKET, TCP_CONGESTION, TCP_KEEPCNT, TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_USER_TIMEOUT,
};
use wire::extended::Key;
use wire::relay::{Congestion, Tuning};
use wire::tag::{Flags, Kind};

use crate::net::relay;
use crate::socket::Socket;

/// With Linux's defaults.
const KEEPALIVE: [(c_int, c_int); 3] = [(TCP_KEEPIDLE, 7200), (TCP_KEEPINTVL, 75), (TCP_KEEPCNT, 9)];

/// For a connection that has just been made.
#[inline]
pub fn tell(socket: &Socket) {
    if socket.tag.has(Flags::KEEP_ALIVE | Flags::HAS_EXTENDED) {
        tell_relay(socket);
    }
}

/// For a socket on which this option has just been set.
#[inline]
pub fn after_option(socket: &Socket, level: c_int, name: c_int) {
    if matches!(
        (level, name),
        (SOL_SOCKET, SO_KEEPALIVE) | (IPPROTO_TCP, TCP_KEEPIDLE..=TCP_KEEPCNT | TCP_CONGESTION | TCP_USER_TIMEOUT)
    ) {
        tell_relay(socket);
    }
}

#[inline(never)]
fn tell_relay(socket: &Socket) {
    let relayed = socket.tag.kind == Kind::Tcp && socket.tag.is_connected() && relay::is_on(socket.network());
    let Some(flow) = relayed.then(|| socket.flow()).flatten() else { return };
    let option = |(name, default)| socket.option(IPPROTO_TCP, name).unwrap_or(default) as u32;
    let keepalive = if socket.tag.has(Flags::KEEP_ALIVE) { KEEPALIVE.map(option) } else { [0; 3] };
    let congestion =
        socket.in_extended(|extended| extended.get(Key::option(IPPROTO_TCP, TCP_CONGESTION)).map(Congestion::named));
    relay::tune(socket.network(), flow, Tuning { keepalive, user_timeout: option((TCP_USER_TIMEOUT, 0)), congestion });
}
