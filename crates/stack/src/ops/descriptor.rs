//! Closing and copying descriptors, and handing them to code that will not call us.

use core::ops::RangeInclusive;

use wire::tag::{Flags, Kind};

use super::stream::linger::Linger;
use super::{datagram, lifecycle};
use crate::net::directory::{self, Access, Directory};
use crate::net::shared_state;
use crate::socket::{Change, Socket};
use crate::sys::{Fd, process, socket};
use crate::table::interest::{self, Set};
use crate::table::{self, Class, class, entry, guard, rings};
use crate::{capture, config};

/// The socket at `fd`, for calls that are not about sockets and so must stay cheap on anything.
#[inline]
fn socket_if_ours(fd: Fd) -> Option<Socket> {
    (!table::class(fd).is_plain()).then(|| Socket::look(fd)).flatten()
}

/// Runs `close`, which closes `fd` or puts something else there, and tidies up if that was the socket's last copy.
#[inline]
pub fn close<T>(fd: Fd, close: impl FnOnce() -> T) -> T {
    rings::remove(fd);
    if table::class(fd) == Class::Plain && !interest::may_have_entries(fd) || fd.0 < 0 {
        return close();
    }
    // Programs close a million numbers that were never open, and the guards need not grow for those.
    if table::class(fd).is_unknown() && !interest::may_have_entries(fd) && socket_if_ours(fd).is_none() {
        entry::detach(fd);
        return close();
    }
    let linger = Linger::of(fd);
    let outcome = guard::change(fd, || close_known(fd, close));
    if let Some(linger) = &linger {
        linger.wait();
    }
    outcome
}

#[inline]
fn close_known<T>(fd: Fd, close: impl FnOnce() -> T) -> T {
    // The parent of a vfork child keeps its descriptor in its epoll sets.
    if interest::entries(fd).next().is_none() || process::owns_memory() {
        entry::detach(fd);
    }
    match table::class(fd) {
        Class::Connection | Class::Young => entry::retire(fd),
        // The parent of a vfork child still has it, and should keep what it knows.
        Class::Set if process::owns_memory() => entry::forget(fd),
        _ => {
            if let Some(socket) = &socket_if_ours(fd) {
                if process::owns_memory() {
                    entry::forget(fd);
                }
                return lifecycle::end(socket, close);
            }
        }
    }
    close()
}

/// The number among `numbers` that must stay open. From inside a `chroot` it is the only way to the network.
#[inline]
fn spared(numbers: &RangeInclusive<u32>) -> Option<u32> {
    directory::held_among(numbers).map(|fd| fd.0 as u32)
}

#[inline]
pub fn is_spared(fd: Fd) -> bool {
    spared(&(fd.0 as u32..=fd.0 as u32)).is_some()
}

/// Closes the wrapped sockets among `numbers`, ahead of a call that closes them all. It also closes everything up to
/// a spared number, and returns the number from which that call should go on.
pub fn close_all(numbers: RangeInclusive<u32>) -> u32 {
    // A vfork child's copies are never the last.
    if process::owns_memory() {
        rings::all().filter(|fd| numbers.contains(&(fd.0 as u32))).for_each(rings::remove);
        class::wrapped().filter(|fd| numbers.contains(&(fd.0 as u32))).for_each(|fd| close(fd, || fd.close()));
    }
    spared(&numbers).map_or(*numbers.start(), |spared| {
        (*numbers.start()..spared).for_each(|number| Fd(number as i32).close());
        spared + 1
    })
}

/// Notes that `copy` has become a copy of `fd`, and tells whether that is a wrapped socket.
pub fn copied(fd: Fd, copy: Fd) -> bool {
    if table::class(fd) == Class::Plain && table::class(copy) == Class::Plain {
        return false;
    }
    if !process::owns_memory() {
        // What the table knows of `copy` holds for the parent of this vfork child, and only "not ours" would mislead.
        if table::class(copy) == Class::Plain {
            entry::forget(copy);
        }
        return socket_if_ours(fd).is_some();
    }
    let socket = socket_if_ours(fd).map(|socket| {
        guard::renew(copy);
        socket.copied_to(copy)
    });
    match socket {
        Some(_) => [fd, copy].into_iter().for_each(|number| entry::COPIED.insert(number)),
        None if Set::at(fd).and_then(|set| set.put(copy)).is_some() => {}
        None if table::class(fd).is_plain() => entry::vacate(copy),
        None => entry::forget(copy),
    }
    socket.is_some()
}

/// Notes that data may from now on be written to `fd` unseen. A datagram socket must be really connected for that.
pub fn expose(fd: Fd) {
    if let Some(socket) = &mut socket_if_ours(fd) {
        let _ = Change::of(socket).flag(Flags::EXPOSED, true).commit(socket);
        if socket.tag.kind == Kind::Udp {
            datagram::connect::pin(socket);
        }
    }
}

pub fn is_datagram_socket(fd: Fd) -> bool {
    // Every program asks at its start, and most need no entry in the table.
    let is_socket =
        !table::class(fd).is_unknown() || socket::number_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_DGRAM as u64);
    is_socket && socket_if_ours(fd).is_some_and(|socket| socket.tag.kind == Kind::Udp)
}

/// Opens what will be out of reach after a `chroot`.
pub fn before_chroot() {
    if let Some(settings) = config::current_or_last() {
        let directory = Directory::at(settings.directory);
        if settings.usable().and_then(|_| directory.hold()).is_ok() {
            shared_state::current(directory, Access::Write);
        }
        capture::prepare(settings);
    }
}
