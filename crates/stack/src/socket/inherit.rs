//! What a new Unix socket takes over from its listener, or from the one whose place it takes.

use core::ffi::c_int;

use libc::{IPPROTO_TCP, SOL_SOCKET};
use wire::extended::{ExtendedState, Key};
use wire::tag::Flags;

use super::buffers::NARROW;
use super::change::Change;
use super::state::Socket;
use crate::sys::{Fd, Result, socket};

/// The options that the Unix socket itself holds.
const NATIVE: [c_int; 11] = [
    libc::SO_LINGER,
    libc::SO_RCVTIMEO,
    libc::SO_SNDTIMEO,
    libc::SO_RCVLOWAT,
    libc::SO_OOBINLINE,
    libc::SO_DONTROUTE,
    libc::SO_NO_CHECK,
    libc::SO_MARK,
    libc::SO_TIMESTAMP,
    libc::SO_BINDTOIFINDEX,
    libc::SO_PRIORITY,
];

/// The flags that a connection has from its listener.
pub const FLAGS: Flags = Flags::V6_ONLY
    .union(Flags::REUSE_ADDRESS.union(Flags::REUSE_PORT))
    .union(Flags::KEEP_ALIVE.union(Flags::BROADCAST))
    .union(Flags::NO_DELAY.union(Flags::CORK))
    .union(Flags::HAS_NATIVE_OPTIONS);

const LISTENERS_OWN: [Key; 9] = [
    Key::LOCAL_IP,
    Key::PEER_IP,
    Key::PORT,
    Key::DEADLINE,
    Key::SOURCE,
    Key::LISTENED,
    Key::MEMBERSHIP,
    Key::option(IPPROTO_TCP, libc::TCP_DEFER_ACCEPT),
    Key::option(IPPROTO_TCP, libc::TCP_FASTOPEN),
];

#[cold]
fn copy_native(from: Fd, to: Fd) {
    for name in NATIVE {
        let mut value = [0; 16];
        // Setting a default may need a privilege, or switch something on.
        let value = socket::option(from, name, &mut value).ok().and_then(|len| value.get(..len));
        if let Some(value) = value.filter(|value| value.iter().any(|&byte| byte != 0)) {
            let _ = socket::set_option(to, name, value);
        }
    }
}

/// Whether a listener's connections are `Flags::PARTICULAR` too.
#[cold]
pub fn has_particular_connections(listener: &Socket) -> bool {
    listener.option(SOL_SOCKET, libc::SO_SNDBUF).is_some_and(|size| size <= NARROW)
        || socket::number_option(listener.fd, libc::SO_RCVLOWAT).is_ok_and(|bytes| bytes > 1)
}

/// Installs `change` on the new socket `fd`, with the options of `old`.
#[inline]
pub fn install(old: &Socket, change: &Change, fd: Fd) -> Result<Socket> {
    if old.tag.has(Flags::HAS_NATIVE_OPTIONS) {
        copy_native(old.fd, fd);
    }
    let accepted = change.tag.has(Flags::ACCEPTED);
    let mut copy = |extended: &mut ExtendedState| {
        *extended = old.extended().without(|key, _| accepted && LISTENERS_OWN.contains(&key));
        Ok(())
    };
    change.install(fd, if old.tag.has(Flags::HAS_EXTENDED) { Some(&mut copy) } else { None })
}
