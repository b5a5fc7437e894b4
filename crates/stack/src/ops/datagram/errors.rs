//! The error queue, in which a socket that asked for it finds the datagrams that were refused.

use core::ffi::c_int;

use libc::{IPPROTO_IP, IPPROTO_IPV6, MSG_CTRUNC, MSG_ERRQUEUE, MSG_TRUNC};
use wire::bytes::Reader;
use wire::control::Writer;
use wire::extended::{ExtendedState, Key};
use wire::label::Label;
use wire::tag::{Kind, Pending};
use wire::{Address, Buffer, Family, sockaddr};

use super::error_wakeup;
use crate::net::deliver::REFUSAL;
use crate::net::relay;
use crate::ops::message::Arrival;
use crate::socket::{Change, Socket};
use crate::sys::errno::EAGAIN;
use crate::sys::user::{Data, Room};
use crate::sys::{Result, signal_free, socket};

/// The queue shares the extended state with the options, and must leave them room.
const MOST_ENTRIES: usize = 4;
const MOST_PAYLOAD: usize = 96;

/// The level and name of the option that asks, which are also those of the control message.
fn option(family: Family) -> (c_int, c_int) {
    if family == Family::V4 { (IPPROTO_IP, libc::IP_RECVERR) } else { (IPPROTO_IPV6, libc::IPV6_RECVERR) }
}

fn entries(extended: &ExtendedState) -> impl Iterator<Item = &[u8]> {
    extended.entries().filter(|entry| entry.0 == Key::REFUSED).map(|entry| entry.1)
}

/// Makes the refusal of `data` the pending error if it came from the peer or the socket asks for all, and then queues
/// it too.
pub fn note_refusal(socket: &mut Socket, to: Address, data: Data<'_>, from_peer: bool) -> Result<()> {
    let (level, name) = option(to.family());
    let mut change = Change::of(socket);
    change.pending(Pending::Refused);
    if socket.option(level, name).is_some() {
        let mut entry = Buffer::<{ 18 + MOST_PAYLOAD }>::new();
        let mut spare = [0; MOST_PAYLOAD];
        entry.put_address(to).put(data.bytes(0..data.len().min(MOST_PAYLOAD), &mut spare));
        change.commit_with(socket, &mut |extended| {
            Ok(_ = entries(extended).count() < MOST_ENTRIES && extended.push(Key::REFUSED, &entry))
        })?;
    } else if from_peer {
        change.commit(socket)?;
    } else {
        return Ok(());
    }
    error_wakeup::post(socket);
    Ok(())
}

/// The closed port that a datagram from the Unix address `sender` speaks for, if it is the relay's word of a refusal.
#[inline]
pub fn refuser(sender: &[u8]) -> Option<Address> {
    match Label::parse(sender)? {
        Label::OneShot(header) if header.capture == REFUSAL => Some(header.flow.from),
        _ => None,
    }
}

/// Notes the relay's word that a datagram to `to` was refused. The first `len` bytes of `data` came with it.
#[cold]
pub fn note_late_refusal(socket: &mut Socket, to: Address, data: Data<'_>, len: usize) {
    signal_free::run(|| {
        let mut spare = [0; MOST_PAYLOAD];
        let start = Data::of(data.bytes(0..len.min(data.len()).min(MOST_PAYLOAD), &mut spare));
        let _ = note_refusal(socket, to, start, socket.peer().is_some_and(|peer| peer.accepts(to)));
    });
}

/// Takes the relay's words of refusals off the front of the socket's queue.
#[inline]
pub fn collect(socket: &mut Socket) {
    if socket.tag.kind == Kind::Udp && relay::may_be_on(socket.network()) {
        signal_free::run(|| collect_waiting(socket));
    }
}

#[cold]
fn collect_waiting(socket: &mut Socket) {
    let fd = socket.fd;
    while let Some(to) = socket::next_datagram(fd, libc::MSG_PEEK).ok().and_then(|(_, sender)| refuser(sender.path())) {
        let mut start = [0; MOST_PAYLOAD];
        let Ok(received) = socket::receive(fd, Room::of(&mut start), libc::MSG_DONTWAIT, None, &mut []) else { return };
        note_late_refusal(socket, to, Data::of(&start), received.len);
    }
}

/// A receive with `MSG_ERRQUEUE`.
#[cold]
pub fn receive(socket: &mut Socket, room: Room<'_>, control: &mut [u8]) -> Result<Arrival> {
    collect(socket);
    signal_free::run(|| take_oldest(socket, room, control))
}

fn take_oldest(socket: &mut Socket, room: Room<'_>, control: &mut [u8]) -> Result<Arrival> {
    let mut taken = None;
    Change::of(socket).commit_with(socket, &mut |extended| {
        let mut oldest = Reader(entries(extended).next().ok_or(EAGAIN)?);
        let to = oldest.address().ok_or(EAGAIN)?;
        let len = room.fill(oldest.0)?;
        let whole = oldest.0.len();
        let mut rest = extended.without(|key, _| key == Key::REFUSED);
        entries(extended).skip(1).for_each(|entry| _ = rest.push(Key::REFUSED, entry));
        *extended = rest;
        taken = Some((to, len, whole, entries(extended).next().is_some()));
        Ok(())
    })?;
    let (to, len, whole, more) = taken.ok_or(EAGAIN)?;
    // The pending error is always that of the next entry.
    Change::of(socket).pending(if more { Pending::Refused } else { Pending::None }).commit(socket)?;
    if !more {
        error_wakeup::withdraw(socket.fd);
    }

    let family = socket.tag.family;
    let mut out = Writer { buffer: control, used: 0, truncated: false };
    let (level, kind) = option(family);
    out.put(level, kind, &port_unreachable(to, family));
    let flags = MSG_ERRQUEUE | if len < whole { MSG_TRUNC } else { 0 } | if out.truncated { MSG_CTRUNC } else { 0 };
    Ok(Arrival { len, from: Some(sockaddr::write(to, family)), flags, control_len: out.used })
}

/// A `sock_extended_err`, and the address of the host that sent the ICMP message as a socket of `family` sees it.
fn port_unreachable(to: Address, family: Family) -> Buffer<44> {
    let origin_type_code = match to.family() {
        Family::V4 => [libc::SO_EE_ORIGIN_ICMP, 3, 3],
        Family::V6 => [libc::SO_EE_ORIGIN_ICMP6, 1, 4],
    };
    let offender = sockaddr::write(Address { port: 0, ..to }, family);
    *Buffer::of(&libc::ECONNREFUSED.to_ne_bytes()).put(&origin_type_code).put(&[0; 9]).put(&offender)
}
