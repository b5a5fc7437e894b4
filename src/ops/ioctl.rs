//! The `ioctl` requests that a Unix socket would answer wrongly, or not at all.

use core::ffi::c_int;

use wire::tag::{Kind, Phase};

use super::datagram::notice;
use super::outcome::{Outcome, Stop};
use crate::socket::Socket;
use crate::sys::errno::EINVAL;
use crate::sys::fd::SIOCATMARK;

const SIOCOUTQNSD: u32 = 0x894b;
const SIOCOUTQ: u32 = libc::TIOCOUTQ as u32;
const SIOCINQ: u32 = libc::FIONREAD as u32;

/// Whether `request` stores a number about the socket itself.
#[inline]
pub fn is_about_socket(request: u32) -> bool {
    matches!(request, SIOCOUTQ | SIOCOUTQNSD | SIOCATMARK | SIOCINQ)
}

/// Whether `request` is about interfaces, routes or neighbours, and so the same for every socket of a family.
#[inline]
pub fn is_about_interfaces(request: u32) -> bool {
    const NAMESPACE: u32 = 0x894c;
    matches!(request, 0x890b..=0x89ff | 0x8b00..=0x8bff) && !matches!(request, SIOCOUTQNSD | NAMESPACE)
}

/// Whether the answer to `request` can be other than the Unix socket's on a connection.
#[inline]
pub fn concerns_connections(request: u32) -> bool {
    request != SIOCINQ
}

pub fn answer(socket: &Socket, request: u32) -> Outcome<c_int> {
    match (request, socket.tag.kind) {
        (SIOCINQ, Kind::Udp) => {
            notice::next_length(socket.fd).map(|len| len.unwrap_or(0) as c_int).ok_or(Stop::PassThrough)
        }
        (SIOCOUTQ | SIOCOUTQNSD, _) if socket.tag.phase == Phase::Listening => Err(EINVAL.into()),
        // On loopback, what was written has arrived.
        (SIOCOUTQ | SIOCOUTQNSD, _) => Ok(0),
        (SIOCINQ, _) if socket.tag.phase == Phase::Stopped => Ok(0),
        (SIOCATMARK, _) if !socket.tag.is_connected() => Ok(0),
        _ => Err(Stop::PassThrough),
    }
}
