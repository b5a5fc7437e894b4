//! `setsockopt`.

use core::ffi::c_int;

use libc::{IPPROTO_IP as IP, IPPROTO_IPV6 as IPV6, IPPROTO_TCP as TCP, IPPROTO_UDP as UDP, SOL_SOCKET as SOCKET};
use wire::bytes::Reader;
use wire::extended::{ExtendedState, Key};
use wire::tag::{Flags, Kind};
use wire::variable::Quirks;

use super::table::{self, LAN_INTERFACES, Store, Value, has_level};
use super::{buffers, multicast};
use crate::log::log;
use crate::ops::datagram;
use crate::ops::message::Outgoing;
use crate::ops::stream::{linger, tuning};
use crate::socket::{Change, Socket};
use crate::sys::errno::{EINVAL, ENOBUFS, ENODEV, ENOENT, ENOPROTOOPT};
use crate::sys::user::Data;
use crate::sys::{Result, signal_free, socket};
use crate::table::interest;

pub fn set(socket: &mut Socket, level: c_int, name: c_int, given: &[u8]) -> Result<()> {
    match set_as_linux(socket, level, name, given) {
        Err(ENOPROTOOPT) if socket.settings().quirks == Quirks::All => Ok(()),
        Err(ENOPROTOOPT) => {
            log!(WARN, "setsockopt", "level {level} has no option {name}; SOCKET_WRAPPER_QUIRKS=all would accept it");
            Err(ENOPROTOOPT)
        }
        outcome => outcome.map(|()| tuning::after_option(socket, level, name)),
    }
}

fn set_as_linux(socket: &mut Socket, level: c_int, name: c_int, given: &[u8]) -> Result<()> {
    let known = table::find(level, name);
    let takes_bytes = known.is_some_and(|known| matches!(known.store, Store::Bytes(..)))
        || name == libc::SO_BINDTODEVICE && level == SOCKET;
    match (level, name) {
        _ if !has_level(socket, level) => return Err(ENOPROTOOPT),
        (SOCKET | TCP | UDP, _) if given.len() < 4 && !(takes_bytes && name != libc::SO_MAX_PACING_RATE) => {
            return Err(EINVAL);
        }
        (SOCKET, libc::SO_SNDBUF | libc::SO_RCVBUF | libc::SO_SNDBUFFORCE | libc::SO_RCVBUFFORCE) => {
            return buffers::set(socket, name, given);
        }
        (SOCKET, libc::SO_BINDTODEVICE | libc::SO_BINDTOIFINDEX)
            if matches!(socket.tag.subnet, wire::Subnet::Lan(_)) =>
        {
            return bind_to_lan_interface(socket, name, given);
        }
        _ => {}
    }
    if let Some(outcome) = multicast::change(socket, level, name, given) {
        return outcome;
    }
    let Some(known) = known else {
        return if level == SOCKET { set_native(socket, name, given) } else { Err(ENOPROTOOPT) };
    };
    let number = if takes_bytes { Ok(0) } else { read_number(level, name, given) };
    // An option that this socket does not have is refused before its length is looked at.
    let number = match (known.check)(socket, number.unwrap_or(0)) {
        Err(ENOPROTOOPT) => Err(ENOPROTOOPT),
        checked => number.and(checked),
    }?;
    match known.store {
        Store::Flag(Flags::CORK) if number == 0 && socket.tag.kind == Kind::Udp => uncork(socket),
        Store::Flag(flag) => Change::of(socket).flag(flag, number != 0).commit(socket),
        Store::Inverse(flag) => Change::of(socket).flag(flag, number == 0).commit(socket),
        Store::Number(default) => {
            annotate(socket, level, name, Some(&number.to_ne_bytes()[..]).filter(|_| number != default))
        }
        Store::Bytes(most, default) => {
            signal_free::run(|| annotate(socket, level, name, Some(&*padded(name, given, most, default.len())?)))
        }
        Store::Nowhere => Ok(()),
    }
}

#[inline(never)]
fn annotate(socket: &mut Socket, level: c_int, name: c_int, value: Option<&[u8]>) -> Result<()> {
    if value.is_none() && !socket.tag.has(Flags::HAS_EXTENDED) {
        return Ok(());
    }
    let mut change = Change::of(socket);
    if (level, name) == (TCP, libc::TCP_DEFER_ACCEPT) && socket.tag.kind == Kind::Tcp {
        change.flag(Flags::PARTICULAR, true);
    }
    let purges = matches!((level, name), (IP, libc::IP_RECVERR) | (IPV6, libc::IPV6_RECVERR)) && value.is_none();
    change.commit_with(socket, &mut |extended: &mut ExtendedState| {
        *extended = extended.without(|key, _| purges && key == Key::REFUSED);
        extended.set(Key::option(level, name), value).then_some(()).ok_or(ENOBUFS)
    })
}

/// The machine need not have a LAN host's interfaces, so the stack keeps the choice and carries it out.
#[cold]
fn bind_to_lan_interface(socket: &mut Socket, name: c_int, given: &[u8]) -> Result<()> {
    let index = match name {
        libc::SO_BINDTOIFINDEX => Reader(given).int().and_then(|index| usize::try_from(index).ok()),
        _ => LAN_INTERFACES.iter().position(|known| given.split(|&byte| byte == 0).next() == Some(known)),
    };
    let index = index.filter(|&index| index < LAN_INTERFACES.len()).ok_or(ENODEV)? as c_int;
    annotate(socket, SOCKET, libc::SO_BINDTOIFINDEX, Some(&index.to_ne_bytes()[..]).filter(|_| index != 0))
}

#[cold]
fn uncork(socket: &mut Socket) -> Result<()> {
    let was_corked = socket.tag.has(Flags::CORK);
    Change::of(socket).flag(Flags::CORK, false).commit(socket)?;
    if was_corked && socket.tag.has(Flags::HOLDS_PART) {
        let _ = datagram::send::send_afresh(socket.fd, &Outgoing::new(Data::of(&[]), 0));
    }
    Ok(())
}

fn read_number(level: c_int, name: c_int, given: &[u8]) -> Result<c_int> {
    const NEED_A_VALUE: [c_int; 9] = [
        libc::IP_TTL,
        libc::IP_MINTTL,
        libc::IP_FREEBIND,
        libc::IP_TRANSPARENT,
        libc::IP_MULTICAST_IF,
        libc::IP_MULTICAST_TTL,
        libc::IP_MULTICAST_LOOP,
        libc::IP_MULTICAST_ALL,
        libc::IP_UNICAST_IF,
    ];
    match given {
        // An `ip_mreq` or `ip_mreqn`, whose second field is the address.
        [_, _, _, _, address @ ..] if (level, name) == (IP, libc::IP_MULTICAST_IF) && address.len() >= 4 => {
            Reader(address).int()
        }
        [byte] | [byte, _] | [byte, _, _] if level == IP && name != libc::IP_MULTICAST_IF => Some((*byte).into()),
        [] if level == IP && !NEED_A_VALUE.contains(&name) => Some(0),
        _ => Reader(given).int(),
    }
    .ok_or(EINVAL)
}

/// `given`, filled up with zeros to at least `least` bytes and to a whole word.
fn padded(name: c_int, given: &[u8], most: usize, least: usize) -> Result<Value> {
    if given.len() > most && least == 0 || given.is_empty() && name == libc::TCP_CONGESTION {
        return Err(EINVAL);
    }
    let until_nul = given.split(|&byte| byte == 0).next().unwrap_or_default();
    if name == libc::TCP_CONGESTION && !table::is_congestion_control(until_nul) {
        return Err(ENOENT);
    }
    let mut value = *Value::of(given).put(&[0; 16]);
    value.truncate(given.len().next_multiple_of(4).max(least).min(most));
    Ok(value)
}

fn set_native(socket: &mut Socket, name: c_int, given: &[u8]) -> Result<()> {
    socket::set_option(socket.fd, name, given)?;
    let mut change = Change::of(socket);
    match name {
        libc::SO_LINGER => {
            linger::note_use();
            change.tell_peer(false);
        }
        libc::SO_RCVLOWAT if socket.tag.kind == Kind::Tcp => _ = change.flag(Flags::PARTICULAR, true),
        _ => {}
    }
    change.flag(Flags::HAS_NATIVE_OPTIONS, true).commit(socket)?;
    // What was too little for an event may be enough now.
    if name == libc::SO_RCVLOWAT {
        interest::recheck(socket.fd);
    }
    Ok(())
}
