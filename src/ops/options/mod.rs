//! `getsockopt` and `setsockopt`.

mod buffers;
mod computed;
mod multicast;
mod table;

use core::ffi::c_int;

pub use buffers::{widen_datagram_buffer, widen_send_buffer};
pub use computed::{IPPROTO_QUIC, fake_peer_credentials};
use libc::{IPPROTO_IP as IP, IPPROTO_IPV6 as IPV6, IPPROTO_TCP as TCP, IPPROTO_UDP as UDP, SOL_SOCKET as SOCKET};
use table::Store;
use wire::annex::Key;
use wire::bytes::Reader;
use wire::tag::{Flags, Kind};
use wire::{Buffer, Family};

use super::{Outgoing, reset};
use crate::socket::Socket;
use crate::sys::errno::{EINVAL, ENOENT, ENOPROTOOPT, EOPNOTSUPP};
use crate::sys::user::Data;
use crate::sys::{Fd, Result};

pub type Value = Buffer<280>;

pub const fn key(level: c_int, name: c_int) -> Key {
    Key(level as u16, name as u16)
}

fn int(value: c_int) -> Value {
    Value::of(&value.to_ne_bytes())
}

fn has_level(socket: &Socket, level: c_int) -> bool {
    match level {
        SOCKET | IP => true,
        IPV6 => socket.tag.family == Family::V6,
        TCP => !matches!(socket.tag.kind, Kind::Udp | Kind::UdpOverQuic),
        UDP => socket.tag.kind != Kind::Tcp,
        _ => false,
    }
}

/// The option's value, which the caller has `room` bytes for.
pub fn get(socket: &mut Socket, level: c_int, name: c_int, room: usize) -> Result<Value> {
    if !has_level(socket, level) {
        return Err(if socket.tag.family == Family::V4 { EOPNOTSUPP } else { ENOPROTOOPT });
    }
    let mut value = match (computed::get(socket, level, name), table::find(level, name)) {
        (Some(value), _) => value?,
        (None, Some(known)) => match known.store {
            Store::Flag(flag) => int(socket.tag.has(flag).into()),
            Store::Inverse(flag) => int((!socket.tag.has(flag)).into()),
            Store::Number(default) => int(socket.annex().int(key(level, name)).unwrap_or(default)),
            Store::Bytes(_, default) => Value::of(socket.annex().get(key(level, name)).unwrap_or(default)),
            Store::Nowhere if (level, name) == (SOCKET, libc::SO_GET_FILTER) => Value::new(),
            Store::Nowhere => return Err(ENOPROTOOPT),
        },
        (None, None) if level == SOCKET => {
            let mut native = [0; 64];
            let len = socket.fd.option(name, native.get_mut(..room.min(64)).unwrap_or_default())?;
            Value::of(native.get(..len).unwrap_or_default())
        }
        (None, None) => return Err(ENOPROTOOPT),
    };
    // At the IP level, a caller with less room than an int gets a small number as one byte.
    let as_byte = level == IP && room < 4 && matches!(*value, [_, 0, 0, 0]) && name != libc::IP_MULTICAST_IF;
    value.truncate(if as_byte { room.min(1) } else { room });
    Ok(value)
}

pub fn set(socket: &mut Socket, level: c_int, name: c_int, given: &[u8]) -> Result<()> {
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
        _ => {}
    }
    if let Some(outcome) = multicast::change(socket, level, name, given) {
        return outcome;
    }
    let Some(known) = known else {
        return if level == SOCKET { set_native(socket, name, given) } else { Err(ENOPROTOOPT) };
    };
    let (before, key) = (socket.tag, key(level, name));
    let number = if takes_bytes { Ok(0) } else { read_number(level, name, given) };
    // An option that this socket does not have is refused before its length is looked at.
    let number = match (known.check)(socket, number.unwrap_or(0)) {
        Err(ENOPROTOOPT) => Err(ENOPROTOOPT),
        checked => number.and(checked),
    }?;
    match known.store {
        Store::Flag(flag) => socket.tag.flags.set(flag, number != 0),
        Store::Inverse(flag) => socket.tag.flags.set(flag, number == 0),
        Store::Number(default) => {
            socket.annotate(key, Some(&number.to_ne_bytes()[..]).filter(|_| number != default))?
        }
        Store::Bytes(most, default) => socket.annotate(key, Some(&*padded(name, given, most, default.len())?))?,
        Store::Nowhere => {}
    }
    socket.save()?;
    if (before.flags ^ socket.tag.flags).intersects(Flags::REUSE_ADDRESS | Flags::REUSE_PORT) {
        socket.publish()?;
    }
    let uncorked = matches!(known.store, Store::Flag(Flags::CORK)) && before.has(Flags::CORK) && number == 0;
    if uncorked && socket.tag.has(Flags::HOLDS_PART) {
        let _ = super::send(socket.fd, &Outgoing::new(Data::of(&[]), 0));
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
    socket.fd.set_option(name, given)?;
    if !socket.tag.has(Flags::HAS_NATIVE_OPTIONS) {
        socket.tag.flags |= Flags::HAS_NATIVE_OPTIONS;
        socket.save()?;
    }
    if name == libc::SO_LINGER && socket.tag.is_connected() {
        socket.flow().into_iter().for_each(|flow| reset::announce(socket, flow));
    }
    Ok(())
}

/// Copies the options that the Unix socket itself holds.
pub fn copy_native(from: &Socket, to: Fd) {
    for name in table::NATIVE.into_iter().filter(|_| from.tag.has(Flags::HAS_NATIVE_OPTIONS)) {
        let mut value = [0; 16];
        if let Some(value) = from.fd.option(name, &mut value).ok().and_then(|len| value.get(..len)) {
            // Setting a default may need a privilege, or switch something on.
            if value.iter().any(|&byte| byte != 0) {
                let _ = to.set_option(name, value);
            }
        }
    }
}

/// Gives a new connection its listener's options.
pub fn inherit(listener: &Socket, socket: &mut Socket) -> Result<()> {
    const INHERITED: Flags = Flags::V6_ONLY
        .union(Flags::REUSE_ADDRESS.union(Flags::REUSE_PORT))
        .union(Flags::KEEP_ALIVE.union(Flags::BROADCAST))
        .union(Flags::NO_DELAY.union(Flags::CORK))
        .union(Flags::HAS_NATIVE_OPTIONS);
    const LISTENERS_OWN: [Key; 6] = [
        Key::NEAR,
        Key::FAR,
        Key::PORT,
        Key::MEMBERSHIP,
        key(TCP, libc::TCP_DEFER_ACCEPT),
        key(TCP, libc::TCP_FASTOPEN),
    ];
    socket.tag.flags |= listener.tag.flags & INHERITED;
    copy_native(listener, socket.fd);
    match listener.tag.has(Flags::HAS_ANNEX) {
        true => socket.set_annex(&listener.annex().without(|key, _| LISTENERS_OWN.contains(&key))),
        false => Ok(()),
    }
}

/// Whether the socket may bind an address that is not local.
pub fn binds_freely(socket: &Socket) -> bool {
    let annex = socket.annex();
    let keys = [
        (IP, libc::IP_FREEBIND),
        (IP, libc::IP_TRANSPARENT),
        (IPV6, libc::IPV6_FREEBIND),
        (IPV6, libc::IPV6_TRANSPARENT),
    ];
    keys.into_iter().any(|(level, name)| annex.get(key(level, name)).is_some())
}
