//! The `ioctl` requests that a Unix socket would answer wrongly, or not at all.

use core::ffi::c_int;
use core::ops::RangeInclusive;

use wire::relay::Topic;
use wire::tag::{Kind, Phase};
use wire::{Buffer, control};

use super::datagram::error_wakeup;
use super::outcome::{Outcome, Stop};
use crate::net::relay;
use crate::socket::{Socket, buffers};
use crate::sys::errno::{EINVAL, ENOENT, ENOTTY};
use crate::sys::fd::SIOCATMARK;
use crate::table::arrival;

const SIOCOUTQNSD: u32 = 0x894b;
const SIOCOUTQ: u32 = libc::TIOCOUTQ as u32;
const SIOCINQ: u32 = libc::FIONREAD as u32;
/// The time of the last datagram, in microseconds or nanoseconds. Each has an old and a new number.
const SIOCGSTAMP: [u32; 2] = [0x8906, 0x8010_8906];
const SIOCGSTAMPNS: [u32; 2] = [0x8907, 0x8010_8907];
const NETWORK_REQUESTS: RangeInclusive<u32> = 0x890b..=0x89ff;
const WIRELESS_REQUESTS: RangeInclusive<u32> = 0x8b00..=0x8bff;

/// Whether `request` stores something about the socket itself.
#[inline]
pub fn is_about_socket(request: u32) -> bool {
    matches!(request, SIOCOUTQ | SIOCOUTQNSD | SIOCATMARK | SIOCINQ)
        || SIOCGSTAMP.contains(&request)
        || SIOCGSTAMPNS.contains(&request)
}

/// Whether `request` is about interfaces, routes or neighbours, and so the same for every socket of a family.
#[inline]
pub fn is_about_interfaces(request: u32) -> bool {
    const NAMESPACE: u32 = 0x894c;
    (NETWORK_REQUESTS.contains(&request) || WIRELESS_REQUESTS.contains(&request))
        && !matches!(request, SIOCOUTQNSD | NAMESPACE)
}

/// Whether the answer to `request` can be other than the Unix socket's on a connection.
#[inline]
pub fn concerns_connections(request: u32) -> bool {
    request != SIOCINQ
}

/// The bytes that `request` stores.
pub fn answer(socket: &Socket, request: u32) -> Outcome<Buffer<16>> {
    if SIOCGSTAMP.contains(&request) || SIOCGSTAMPNS.contains(&request) {
        let time = (socket.tag.kind == Kind::Udp).then(|| arrival::last(socket.fd)).flatten().ok_or(ENOENT)?;
        let fraction = if SIOCGSTAMP.contains(&request) { time.subsec_micros() } else { time.subsec_nanos() };
        return Ok(control::time(time.as_secs(), fraction));
    }
    count(socket, request).map(|count| Buffer::of(&(count as c_int).to_ne_bytes()))
}

fn unacknowledged(socket: &Socket) -> usize {
    let network = socket.network();
    let flow = relay::is_on(network).then(|| socket.flow()).flatten();
    let relayed = flow.and_then(|flow| relay::unacknowledged(network, Topic::Unacknowledged, flow));
    relayed.unwrap_or_else(|| buffers::unsent(socket))
}

fn count(socket: &Socket, request: u32) -> Outcome<usize> {
    match (request, socket.tag.kind) {
        (SIOCINQ, Kind::Udp) => {
            error_wakeup::next_length(socket.fd).map(|len| len.unwrap_or(0)).ok_or(Stop::PassThrough)
        }
        (SIOCATMARK | SIOCOUTQNSD, Kind::Udp) => Err(ENOTTY.into()),
        (SIOCOUTQ | SIOCOUTQNSD, _) if socket.tag.phase == Phase::Listening => Err(EINVAL.into()),
        (SIOCOUTQ | SIOCOUTQNSD, Kind::Tcp) if socket.tag.is_connected() => Ok(unacknowledged(socket)),
        // On loopback, a datagram that was sent has arrived.
        (SIOCOUTQ | SIOCOUTQNSD, _) => Ok(0),
        (SIOCINQ, _) if socket.tag.phase == Phase::Stopped => Ok(0),
        (SIOCATMARK, _) if !socket.tag.is_connected() => Ok(0),
        _ => Err(Stop::PassThrough),
    }
}
