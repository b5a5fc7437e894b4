//! Keeping the table of epoll entries in step with the kernel's sets.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD};

use super::events::{self, Events, PEER_FINISHED, READABLE, WRITABLE};
use crate::sys::{Fd, Result, epoll};
use crate::table::interest::{Entry, Set, State};
use crate::table::{self, Class};

pub const EDGE: Events = libc::EPOLLET as Events;
pub const ONCE: Events = libc::EPOLLONESHOT as Events;
const EXCLUSIVE: Events = libc::EPOLLEXCLUSIVE as Events;
/// Bits that no socket reports. They tell other processes that an entry is muted, and that it was a one-shot one.
const MUTED: Events = libc::EPOLLMSG as Events;
const MUTED_ONCE: Events = libc::EPOLLRDBAND as Events;

/// The set at `fd`. One that this process did not make is read from the kernel.
#[inline]
pub fn set_at(fd: Fd) -> Option<Set> {
    Set::at(fd).or_else(|| adopt(fd))
}

#[cold]
fn adopt(fd: Fd) -> Option<Set> {
    epoll::is_set(fd).then(|| Set::note(fd, false)).flatten().inspect(|&set| reload(set, fd))
}

/// Reads the entries anew, since another process may have changed them.
#[cold]
pub fn reload(set: Set, fd: Fd) {
    let _ = epoll::for_each_entry(fd, |found, file| {
        let (events, state) = match found.events {
            events if events & (MUTED | EDGE) == MUTED | EDGE => {
                (events & !(MUTED | MUTED_ONCE | EDGE) | if events & MUTED_ONCE != 0 { ONCE } else { 0 }, State::Muted)
            }
            events if events & ONCE != 0 && events & events::HANG_UP == 0 => (events, State::Spent),
            events if events & !(events::HANG_UP | events::ERROR) == ONCE | MUTED => (ONCE, State::Disarmed),
            events => (events, State::Armed),
        };
        let differ = |known: Entry| {
            (known.interest.events ^ events) & !events::ALWAYS != 0 && !matches!(state, State::Spent | State::Disarmed)
        };
        let changed = set
            .entry(found.fd)
            .is_none_or(|known| known.interest.data != found.data || known.state() != state || differ(known));
        // The number may be another process's for the file.
        if changed && found.fd.status().is_ok_and(|status| status.identity == file) {
            set.insert(found.fd, events, found.data, state).into_iter().for_each(welcome);
        }
    });
}

/// Runs `call`, the program's `epoll_ctl` with these arguments.
#[inline]
pub fn control(
    fd: Fd,
    operation: c_int,
    target: Fd,
    (events, data): (Events, u64),
    call: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some(set) = Set::at(fd) else { return call().map(|()| _ = adopt(fd)) };
    let old = set.entry(target).map(|old| (old, old.state()));
    let insert = || set.insert(target, events, data, State::Armed);
    match operation {
        EPOLL_CTL_DEL => call().map(|()| old.into_iter().for_each(|(old, _)| old.remove())),
        EPOLL_CTL_ADD if old.is_some() => call().map(|()| insert().into_iter().for_each(welcome)),
        EPOLL_CTL_ADD | EPOLL_CTL_MOD => {
            // Beforehand, because another thread may get the entry's first event before the call returns.
            let new = insert();
            let undo = |_: &_| match old {
                Some((old, state)) => _ = set.insert(target, old.interest.events, old.interest.data, state),
                None => new.into_iter().for_each(|new| new.remove()),
            };
            call().inspect_err(undo).map(|()| new.into_iter().for_each(welcome))
        }
        _ => call(),
    }
}

/// Whether a look that finds nothing leaves `entry` a suspect.
#[inline]
pub fn stays_suspect(entry: &Entry) -> bool {
    let asked = entry.interest.events;
    table::class(entry.fd) == Class::Set || asked & (EDGE | ONCE) == 0 && events::needs_watching(entry.fd, asked)
}

/// Notes what a new or changed entry asks of the waits in its set.
fn welcome(entry: Entry) {
    let (notes, asked) = (entry.interest.set.notes(), entry.interest.events);
    let is_set = table::class(entry.fd) == Class::Set;
    if stays_suspect(&entry) || events::may_have_more(entry.fd, asked) {
        notes.suspects.insert(entry.fd);
    }
    let deaf = table::class(entry.fd).is_wrapped() && asked & (READABLE | WRITABLE | PEER_FINISHED) == 0;
    if is_set || deaf || events::may_have_less(entry.fd) {
        notes.doubtful.store(true, Relaxed);
    }
}

/// Gives the kernel's entry in the set at `fd` the form that `state` stands for.
pub fn put_in(state: State, fd: Fd, entry: &Entry) -> Result<()> {
    let asked = entry.interest.events;
    let events = match state {
        State::Armed => asked,
        State::Muted if asked & EXCLUSIVE != 0 => asked | EDGE,
        State::Muted => asked & !ONCE | EDGE | MUTED | if asked & ONCE != 0 { MUTED_ONCE } else { 0 },
        State::Spent | State::Disarmed => ONCE | MUTED,
    };
    let changed = epoll::Entry { set: fd, fd: entry.fd, events, data: entry.interest.data };
    entry.set_state(state);
    match asked & EXCLUSIVE {
        0 => changed.apply(EPOLL_CTL_MOD),
        _ => changed.apply(EPOLL_CTL_DEL).and_then(|()| changed.apply(EPOLL_CTL_ADD)),
    }
}
