//! The events that Linux would report for a TCP or UDP socket, and when the Unix socket's may be others.

use wire::tag::{Flags, Kind, Pending, Phase};

use crate::ops::datagram::{error_wakeup, snapshot};
use crate::ops::stream::{defer, pending, reset};
use crate::ops::transfer;
use crate::socket::{Socket, buffers};
use crate::sys::{Fd, poll, socket};
use crate::table::interest::{Entry, Set};
use crate::table::{self, Class};

/// The bits of `poll`, which are also those of `epoll`.
pub type Events = u32;

pub const READABLE: Events = (libc::POLLIN | libc::POLLRDNORM) as Events;
pub const WRITABLE: Events = (libc::POLLOUT | libc::POLLWRNORM) as Events;
pub const URGENT: Events = libc::POLLPRI as Events;
pub const ERROR: Events = libc::POLLERR as Events;
pub const HANG_UP: Events = libc::POLLHUP as Events;
pub const PEER_FINISHED: Events = libc::POLLRDHUP as Events;
const BAND: Events = libc::POLLWRBAND as Events;
pub const EDGE: Events = libc::EPOLLET as Events;
pub const ONCE: Events = libc::EPOLLONESHOT as Events;
/// What is reported whether it was asked for or not.
pub const ALWAYS: Events = ERROR | HANG_UP | libc::POLLNVAL as Events;

/// The kernel lets sets lie no deeper in each other.
const DEEPEST: usize = 5;

#[derive(Clone, Copy)]
pub struct Readiness {
    /// What the kernel says of the descriptor underneath.
    pub kernel: Events,
    pub actual: Events,
    /// It may change with nothing to wake a wait.
    pub timed: bool,
}

#[inline(always)]
fn class(fd: Fd) -> Class {
    match table::class(fd) {
        class if class.is_unknown() && fd.0 >= 0 => class_after_a_look(fd),
        class => class,
    }
}

#[cold]
fn class_after_a_look(fd: Fd) -> Class {
    transfer::is_wrapped(fd);
    table::class(fd)
}

/// Whether `fd` may have an event that is `asked` for, and that would not end the kernel's wait.
#[inline(always)]
pub fn may_have_more(fd: Fd, asked: Events) -> bool {
    match class(fd) {
        Class::Datagram => asked & (WRITABLE | BAND) != 0 || snapshot::has_error(fd),
        Class::Set => Set::at(fd).is_some_and(has_rechecks),
        class => class.is_wrapped() && asked & WRITABLE != 0,
    }
}

/// Whether a wait in `set` has anything on its recheck list to look at.
#[inline]
pub fn has_rechecks(set: Set) -> bool {
    fn within(set: Set, depth: usize) -> bool {
        let needs_it = |entry: Entry| match Set::at(entry.fd) {
            Some(inner) => depth > 0 && within(inner, depth - 1),
            None => needs_recheck(&entry),
        };
        set.notes().rechecks.iter().filter_map(|fd| set.entry(fd)).any(needs_it)
    }
    !set.notes().rechecks.is_empty() && within(set, DEEPEST)
}

/// Whether an entry on the recheck list is worth a system call now.
pub fn needs_recheck(entry: &Entry) -> bool {
    !is_deaf_to_errors(entry) || may_have_more(entry.fd, entry.interest.events)
}

/// Whether an error could come to the entry from another process with nothing to wake a wait.
#[inline]
fn is_deaf_to_errors(entry: &Entry) -> bool {
    table::class(entry.fd) == Class::Datagram && entry.interest.events & (READABLE | EDGE | ONCE) == 0
}

/// Whether `entry` stays on the recheck list even when a look finds nothing.
#[inline]
pub fn is_always_rechecked(entry: &Entry) -> bool {
    table::class(entry.fd) == Class::Set || is_deaf_to_errors(entry)
}

/// Whether the kernel may report `fd` as ready when it is not.
#[inline(always)]
pub fn may_have_less(fd: Fd) -> bool {
    match table::class(fd) {
        Class::Particular => true,
        Class::Set => Set::at(fd).is_some_and(|set| set.notes().doubtful.load(core::sync::atomic::Ordering::Relaxed)),
        _ => false,
    }
}

/// Whether the kernel's answer `got` may be wrong for a descriptor of which `asked` was asked.
#[inline(always)]
pub fn needs_look(fd: Fd, asked: Events, got: Events) -> bool {
    let lacks_room = asked & (WRITABLE | BAND) != 0 && got & (WRITABLE | BAND) == 0;
    match class(fd) {
        Class::Datagram => lacks_room || snapshot::has_error(fd),
        _ if got != 0 && may_have_less(fd) => true,
        Class::Set => got == 0 && may_have_more(fd, asked),
        class => class.is_wrapped() && (lacks_room || got & (HANG_UP | ERROR | BAND) != 0),
    }
}

pub fn of_kernel(fd: Fd) -> Events {
    Events::from(poll::events(fd) as u16)
}

/// For anything but an epoll set.
#[inline(never)]
pub fn assess(fd: Fd) -> Readiness {
    // The kernel is asked first, because a change is in the tag before it shows there.
    let mut kernel = of_kernel(fd);
    let Some(socket) = &mut Socket::look(fd) else { return Readiness { kernel, actual: kernel, timed: false } };
    if socket.tag.phase == Phase::SynSent {
        // Only the relay gives a sign that a connect has ended. The others are tried again by the wait itself.
        if kernel & READABLE != 0 || kernel & (WRITABLE | HANG_UP) == WRITABLE {
            pending::advance(socket);
            kernel = of_kernel(fd);
        }
    } else if socket.tag.is_connected() && socket.tag.kind == Kind::Tcp && kernel & (HANG_UP | PEER_FINISHED) == HANG_UP
    {
        // Another thread has connected it in between.
        kernel = of_kernel(fd);
    }
    let actual = match socket.tag.kind {
        Kind::Tcp => of_stream(socket, kernel),
        Kind::Udp => of_datagrams(socket, kernel),
        _ => kernel,
    };
    let timed = socket.tag.phase == Phase::Listening && actual == 0 && kernel != 0;
    Readiness { kernel, actual, timed }
}

fn when(holds: bool, events: Events) -> Events {
    if holds { events } else { 0 }
}

/// As Linux's `datagram_poll`, for a socket whose sends never wait.
fn of_datagrams(socket: &Socket, kernel: Events) -> Events {
    let only_a_wakeup =
        kernel & (READABLE | PEER_FINISHED) == READABLE && error_wakeup::next_length(socket.fd) == Some(None);
    kernel & !(ERROR | when(only_a_wakeup, READABLE)) | WRITABLE | BAND | when(snapshot::has_error(socket.fd), ERROR)
}

/// As Linux's `tcp_poll`.
fn of_stream(socket: &Socket, kernel: Events) -> Events {
    const CLOSED: Events = WRITABLE | HANG_UP;
    const ENDED: Events = READABLE | PEER_FINISHED;
    let tag = &socket.tag;
    let fd = socket.fd;
    let error = when(tag.pending != Pending::None, ERROR);
    match tag.phase {
        Phase::SynSent => 0,
        Phase::Listening => when(
            kernel & READABLE != 0 && !defer::period(socket).is_some_and(|it| defer::holds_back(socket, it)),
            READABLE,
        ),
        Phase::Failed => CLOSED | ENDED | error,
        Phase::Fresh | Phase::Idle | Phase::Stopped => CLOSED | when(tag.has(Flags::SHUT_READ), ENDED) | error,
        _ if kernel & ERROR != 0 => CLOSED | ENDED | kernel & URGENT | error | when(reset::is_an_error(socket), ERROR),
        _ if tag.has(Flags::RESET) => CLOSED | ENDED | kernel & URGENT | error,
        _ if kernel & HANG_UP != 0 && reset::was_aborted(socket) => CLOSED | ENDED | kernel & URGENT | ERROR,
        _ => {
            let ended = kernel & PEER_FINISHED != 0;
            let shut = tag.has(Flags::SHUT_WRITE);
            let enough = || !tag.has(Flags::PARTICULAR) || kernel & URGENT != 0 || has_low_water_mark(fd);
            let readable = ended || kernel & READABLE != 0 && enough();
            let writable = shut || kernel & (WRITABLE | HANG_UP) != 0 || buffers::has_room(fd);
            kernel & (URGENT | PEER_FINISHED)
                | when(readable, READABLE)
                | when(writable, WRITABLE)
                | when(ended && shut, HANG_UP)
                | error
        }
    }
}

/// Whether `SO_RCVLOWAT` bytes wait, or as on Linux, so many that the sender may be unable to add more.
fn has_low_water_mark(fd: Fd) -> bool {
    const SURELY_FITS: u64 = 128 << 10;
    fd.unread() as u64 >= socket::number_option(fd, libc::SO_RCVLOWAT).unwrap_or(1).min(SURELY_FITS)
}
