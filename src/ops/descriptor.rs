//! Closing and copying descriptors, and handing them to code that will not call us.

use core::ops::RangeInclusive;

use wire::tag::{Flags, Kind};

use super::{datagram, reset};
use crate::capture::Capture;
use crate::config;
use crate::log::log;
use crate::net::directory::{self, Directory};
use crate::socket::Socket;
use crate::sys::{Fd, epoll, process};
use crate::table::{self, Class};

/// The socket at `fd`, for calls that are not about sockets and so must stay cheap and safe on anything.
fn suspect(fd: Fd) -> Option<Socket> {
    let worth_a_look = table::class(fd) != Class::Plain && !process::is_sandboxed();
    worth_a_look.then(|| Socket::look(fd).ok()).flatten()
}

/// Runs `close`, which closes `fd` or puts something else there, and tidies up if that was the socket's last copy.
#[inline]
pub fn close<T>(fd: Fd, close: impl FnOnce() -> T) -> T {
    if table::class(fd) == Class::Connection {
        table::retire(fd);
        return close();
    }
    match suspect(fd) {
        Some(socket) => close_socket(&socket, close),
        None => close(),
    }
}

#[inline(never)]
fn close_socket<T>(socket: &Socket, close: impl FnOnce() -> T) -> T {
    log!(TRACE, "close", "descriptor {} at {}", socket.fd.0, socket.local());
    // The parent of a vfork child still has the socket, and should keep its settings.
    if process::owns_memory() {
        table::forget(socket.fd);
    }
    let name = socket.tag.has(Flags::FILED).then(|| socket.name()).flatten();
    let result = match socket.conversation().filter(|_| socket.tag.is_connected()) {
        Some(conversation) => {
            let may_finish = conversation.may_finish();
            let resets = socket.fd.unread() > 0 || may_finish && reset::aborts_on_close(socket);
            let (result, last) = epoll::watch_close(socket.fd, close);
            if last && resets {
                conversation.reset();
            } else if last && may_finish {
                conversation.finished();
            }
            result
        }
        None => close(),
    };
    if let Some(name) = name {
        socket.network().release(name);
    }
    result
}

/// The number among `numbers` that must stay open. From inside a `chroot` it is the only way to the network.
#[inline]
fn spared(numbers: &RangeInclusive<u32>) -> Option<u32> {
    (!process::is_sandboxed()).then(|| directory::held_among(numbers)).flatten().map(|fd| fd.0 as u32)
}

#[inline]
pub fn is_spared(fd: Fd) -> bool {
    spared(&(fd.0 as u32..=fd.0 as u32)).is_some()
}

/// Closes the wrapped sockets among `numbers`, ahead of a call that closes them all. It also closes everything up to
/// a spared number, and returns the number from which that call should go on.
pub fn close_all(numbers: RangeInclusive<u32>) -> u32 {
    // A vfork child's copies are never the last.
    if !process::is_sandboxed() && process::owns_memory() {
        table::wrapped().filter(|fd| numbers.contains(&(fd.0 as u32))).for_each(|fd| close(fd, || fd.close()));
    }
    spared(&numbers).map_or(*numbers.start(), |spared| {
        (*numbers.start()..spared).for_each(|number| Fd(number as i32).close());
        spared + 1
    })
}

/// Notes that `copy` has become a copy of `fd`.
pub fn copied(fd: Fd, copy: Fd) {
    match suspect(fd) {
        Some(socket) => {
            socket.at(copy).remember();
            if is_output(copy) {
                expose_socket(socket);
            }
        }
        None if table::class(fd) == Class::Plain => table::vacate(copy),
        None => table::forget(copy),
    }
}

/// Whether stdio already writes to this number.
pub fn is_output(fd: Fd) -> bool {
    (1..=2).contains(&fd.0)
}

/// Notes that data may from now on pass through `fd` unseen.
pub fn expose(fd: Fd) {
    suspect(fd).into_iter().for_each(expose_socket);
}

fn expose_socket(mut socket: Socket) {
    if !socket.tag.has(Flags::EXPOSED) {
        socket.tag.flags |= Flags::EXPOSED;
        let _ = socket.save();
    }
    if socket.tag.kind == Kind::Udp {
        datagram::pin(&socket);
    }
}

/// Opens what will be out of reach after a `chroot`.
pub fn before_chroot() {
    if let Some(settings) = config::current_or_last() {
        let _ = settings.usable().and_then(|_| Directory(settings.directory).hold());
        Capture::open(settings);
    }
}
