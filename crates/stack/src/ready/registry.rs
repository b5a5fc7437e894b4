//! Keeping the table of epoll entries in step with the kernel's sets, and giving each event to one thread.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD};

use super::events::{self, EDGE, Events, ONCE, PEER_FINISHED, READABLE, WRITABLE, is_always_rechecked};
use crate::sys::epoll::OWN_DATA;
use crate::sys::mutex::Mutex;
use crate::sys::{Fd, Result, epoll};
use crate::table::interest::{self, Entry, Set, State};
use crate::table::revoked::Moment;
use crate::table::{self, Class, guard, rings};

const EXCLUSIVE: Events = libc::EPOLLEXCLUSIVE as Events;
/// Bits that no socket reports. They tell other processes that an entry is muted, and that it was a one-shot one.
const MUTED: Events = libc::EPOLLMSG as Events;
const MUTED_ONCE: Events = libc::EPOLLRDBAND as Events;

/// Held while the library changes an entry both in the table and in the kernel. The caller holds the descriptor too.
static CHANGING: Mutex<()> = Mutex::new(());

/// The set at `fd`. One that this process did not make is read from the kernel.
#[inline]
pub fn set_at(fd: Fd) -> Option<Set> {
    Set::at(fd).or_else(|| adopt(fd))
}

#[cold]
fn adopt(fd: Fd) -> Option<Set> {
    static ADOPTING: Mutex<()> = Mutex::new(());
    let note = || epoll::is_set(fd).then(|| Set::note(fd, false)).flatten().inspect(|&set| reload(set, fd));
    ADOPTING.with(|()| Set::at(fd).or_else(note))
}

/// Reads the entries anew, since another process may have changed them.
#[cold]
pub fn reload(set: Set, fd: Fd) {
    let begun = Moment::next();
    let _ = epoll::for_each_entry(fd, |found, file| {
        let (events, state) = match found.events {
            _ if found.data == OWN_DATA => return,
            events if events & (MUTED | EDGE) == MUTED | EDGE => {
                (events & !(MUTED | MUTED_ONCE | EDGE) | if events & MUTED_ONCE != 0 { ONCE } else { 0 }, State::Muted)
            }
            events if events & ONCE != 0 && events & events::HANG_UP == 0 => (events, State::Spent),
            events => (events, State::Armed),
        };
        // The listing is older than the table's word on whether a one-shot entry has fired, so that word stands.
        let agrees = |known: Entry| {
            let same_events = (known.interest.events ^ events) & !events::ALWAYS == 0;
            let same_muting = (known.state() == State::Muted) == (state == State::Muted);
            known.interest.data == found.data && (state == State::Spent || same_events && same_muting)
        };
        if let Some(known) = set.entry(found.fd).filter(|&known| agrees(known)) {
            if state == State::Spent && known.state() == State::Armed && !interest::changed_since(begun, found.fd) {
                known.move_to(State::Spent);
            }
            return;
        }
        guard::hold(found.fd, || {
            // The number may be another process's for the file.
            let is_ours = found.fd.status().is_ok_and(|status| status.identity == file);
            let insert = |(): &mut ()| {
                let is_current = is_ours && !interest::changed_since(begun, found.fd);
                is_current.then(|| set.insert(found.fd, events, found.data, state)).flatten()
            };
            if let Some(entry) = CHANGING.with(insert) {
                welcome(&entry);
            }
        });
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
    let Some(set) = set_at(fd) else { return call() };
    let new = guard::change(target, || {
        let outcome = change_entry(set, operation, target, (events, data), call);
        interest::note_change(target);
        outcome
    })?;
    if let Some(entry) = new
        && welcome(&entry)
    {
        set.wake_if(|| events::of_kernel(target) & entry.interest.events == 0);
    }
    Ok(())
}

/// Notes the changes to epoll sets among the next `count` requests of the io_uring at `fd`, before the kernel sees
/// them.
pub fn note_ring_requests(fd: Fd, count: u32) {
    if let Some(ring) = rings::get(fd) {
        ring.for_each_epoll_request(count, |operation, entry| {
            let _ = control(entry.set, operation, entry.fd, (entry.events, entry.data), || Ok(()));
        });
    }
}

/// Gives the entry that the program has added or changed.
#[inline]
fn change_entry(
    set: Set,
    operation: c_int,
    target: Fd,
    (events, data): (Events, u64),
    call: impl FnOnce() -> Result<()>,
) -> Result<Option<Entry>> {
    let old = set.entry(target);
    let insert = || set.insert(target, events, data, State::Armed);
    let new = match operation {
        EPOLL_CTL_DEL => {
            call()?;
            if let Some(old) = old {
                old.remove();
            }
            None
        }
        EPOLL_CTL_ADD if old.is_some() => call().map(|()| insert())?,
        EPOLL_CTL_ADD | EPOLL_CTL_MOD => {
            // The table comes first, because another thread may get the entry's first event before the call returns.
            let new = insert();
            call().inspect_err(|_| match (old, new) {
                (Some(old), _) => _ = set.insert(target, old.interest.events, old.interest.data, old.state()),
                (None, Some(new)) => new.remove(),
                (None, None) => {}
            })?;
            new
        }
        _ => call().map(|()| None)?,
    };
    if let Some(old) = old.filter(|old| new.is_some_and(|new| new.interest.data != old.interest.data)) {
        old.revoke();
    }
    Ok(new)
}

/// Notes what a new or changed entry asks of the waits in its set. Tells whether it is on the recheck list.
fn welcome(entry: &Entry) -> bool {
    let notes = entry.interest.set.notes();
    let asked = entry.interest.events;
    let listed = is_always_rechecked(entry) || events::may_have_more(entry.fd, asked);
    if listed {
        notes.rechecks.insert(entry.fd);
    }
    let class = table::class(entry.fd);
    let deaf = class.is_wrapped() && asked & (READABLE | WRITABLE | PEER_FINISHED) == 0;
    if class == Class::Set || deaf || events::may_have_less(entry.fd) {
        notes.doubtful.store(true, Relaxed);
    }
    listed
}

/// Who has found an event.
#[derive(Clone, Copy)]
pub enum Source {
    /// The kernel has reported it, in a wait that began at this moment.
    Kernel(Moment),
    Library,
}

/// Like `claim`, for an event of the kernel's that needs no lock and no system call. False if this one does.
#[inline(always)]
pub fn claim_as_given(entry: &Entry, begun: Moment) -> bool {
    match entry.state() {
        State::Armed if entry.interest.events & ONCE == 0 => true,
        State::Muted | State::Disarmed => false,
        _ if entry.is_revoked_since(begun) => false,
        State::Armed => entry.move_to(State::Spent),
        // The kernel would not have reported it unless somebody had armed it again unseen.
        State::Spent => true,
    }
}

/// Whether the calling thread may give the program an event for `entry` of the set at `fd`. Of the threads that ask
/// for one arming of a one-shot entry, exactly one may.
pub fn claim(fd: Fd, entry: &Entry, source: Source) -> bool {
    if entry.interest.events & ONCE == 0 && entry.state() != State::Muted {
        return true;
    }
    CHANGING.with(|()| {
        let Some(entry) = &entry.interest.set.entry(entry.fd) else { return false };
        if entry.interest.events & ONCE == 0 {
            let _ = put_in(State::Armed, fd, entry);
            return true;
        }
        let kernel_has_disarmed = matches!(source, Source::Kernel(begun) if !entry.is_revoked_since(begun));
        match entry.state() {
            State::Armed | State::Spent | State::Disarmed if kernel_has_disarmed => entry.move_to(State::Spent),
            State::Spent | State::Disarmed => false,
            State::Armed | State::Muted => {
                let won = put_in(State::Disarmed, fd, entry) != Ok(false);
                if won {
                    entry.revoke();
                }
                won
            }
        }
    })
}

/// Deals with an event of the kernel's that the program must not see.
pub fn mute(fd: Fd, entry: &Entry, begun: Moment) -> Result<()> {
    if entry.state() == State::Muted || entry.interest.events & (EDGE | ONCE) == EDGE {
        return Ok(());
    }
    CHANGING.with(|()| match entry.interest.set.entry(entry.fd) {
        Some(entry) if matches!(entry.state(), State::Spent | State::Disarmed) && entry.is_revoked_since(begun) => {
            Ok(())
        }
        Some(entry) => put_in(State::Muted, fd, &entry).map(drop),
        None => Ok(()),
    })
}

/// Has the kernel report `entry` again, whose event was taken at `begun` only to be looked at.
pub fn put_back(fd: Fd, entry: &Entry, begun: Moment) {
    let was_rearmed = entry.interest.events & ONCE != 0 && interest::rearmed_since(begun, entry.fd);
    if entry.interest.events & (EDGE | ONCE) != 0 && !was_rearmed {
        let _ = CHANGING.with(|()| put_in(State::Armed, fd, entry));
        entry.interest.set.notes().rechecks.insert(entry.fd);
    }
}

/// Gives the kernel's entry in the set at `fd` the form that `state` stands for. False if another thread has changed
/// the state since `entry` was read.
fn put_in(state: State, fd: Fd, entry: &Entry) -> Result<bool> {
    let asked = entry.interest.events;
    let data = entry.interest.data;
    let (events, data) = match state {
        State::Armed => (asked, data),
        State::Muted if asked & EXCLUSIVE != 0 => (asked | EDGE, data),
        State::Muted => (asked & !ONCE | EDGE | MUTED | if asked & ONCE != 0 { MUTED_ONCE } else { 0 }, data),
        // The kernel adds hang-ups and errors to any mask, so the one event that may still come must be known as ours.
        State::Spent | State::Disarmed => (ONCE, OWN_DATA),
    };
    if !entry.move_to(state) {
        return Ok(false);
    }
    let changed = epoll::Entry { set: fd, fd: entry.fd, events, data };
    let outcome = match asked & EXCLUSIVE {
        0 => changed.apply(EPOLL_CTL_MOD),
        _ => changed.apply(EPOLL_CTL_DEL).and_then(|()| changed.apply(EPOLL_CTL_ADD)),
    };
    interest::note_own_change(entry.fd);
    outcome.map(|()| true)
}
