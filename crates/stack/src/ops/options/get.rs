//! `getsockopt`.

use core::ffi::c_int;

use libc::{IPPROTO_IP as IP, SOL_SOCKET as SOCKET};
use wire::Family;
use wire::extended::Key;

use super::computed;
use super::table::{self, Store, Value, has_level, int};
use crate::socket::Socket;
use crate::sys::errno::{ENOPROTOOPT, EOPNOTSUPP};
use crate::sys::{Result, socket};

/// The option's value, which the caller has `room` bytes for.
#[inline(always)]
pub fn get(socket: &mut Socket, level: c_int, name: c_int, room: usize) -> Result<Value> {
    // The one that changes the socket, which takes too much stack to do beneath the rest.
    if (level, name) == (SOCKET, libc::SO_ERROR) {
        let errno = computed::take_error(socket).map_or(0, |errno| errno.0).to_ne_bytes();
        return Ok(Value::of(errno.get(..room).unwrap_or(&errno)));
    }
    look_up(socket, level, name, room)
}

#[inline(never)]
fn look_up(socket: &mut Socket, level: c_int, name: c_int, room: usize) -> Result<Value> {
    if !has_level(socket, level) {
        return Err(if socket.tag.family == Family::V4 { EOPNOTSUPP } else { ENOPROTOOPT });
    }
    let mut value = match (computed::get(socket, level, name), table::find(level, name)) {
        (Some(value), _) => value?,
        (None, Some(known)) => match known.store {
            Store::Flag(flag) => int(socket.tag.has(flag).into()),
            Store::Inverse(flag) => int((!socket.tag.has(flag)).into()),
            Store::Number(default) => int(socket.option(level, name).unwrap_or(default)),
            Store::Bytes(_, default) => socket
                .in_extended(|extended| extended.get(Key::option(level, name)).map(Value::of))
                .unwrap_or(Value::of(default)),
            Store::Nowhere if (level, name) == (SOCKET, libc::SO_GET_FILTER) => Value::new(),
            Store::Nowhere => return Err(ENOPROTOOPT),
        },
        (None, None) if level == SOCKET => {
            let mut native = [0; 64];
            let len = socket::option(socket.fd, name, native.get_mut(..room.min(64)).unwrap_or_default())?;
            Value::of(native.get(..len).unwrap_or_default())
        }
        (None, None) => return Err(ENOPROTOOPT),
    };
    // At the IP level, a caller with less room than an int gets a small number as one byte.
    let as_byte = level == IP && room < 4 && matches!(*value, [_, 0, 0, 0]) && name != libc::IP_MULTICAST_IF;
    value.truncate(if as_byte { room.min(1) } else { room });
    Ok(value)
}
