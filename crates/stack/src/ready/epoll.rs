//! Waiting in an epoll set.
//!
//! An event that the program must not see is dropped, and its entry is muted so that the kernel does not bring it
//! again. An event that the kernel does not know of is made up. Only the entries on the set's recheck list are
//! looked at for that: those that were writable when they were last reported, and those that something has happened to.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use libc::epoll_event;

use super::events::{
    self, ALWAYS, EDGE, ERROR, Events, HANG_UP, ONCE, READABLE, Readiness, WRITABLE, is_always_rechecked,
};
use super::registry::{self, Source};
use super::wait::{Timeout, Wait};
use crate::ops::stream::pending;
use crate::sys::epoll::{self, OWN_DATA};
use crate::sys::{Fd, Result, poll, signal_free, time};
use crate::table::interest::{Entry, Interest, Set, State};
use crate::table::revoked::{Moment, Revoked};
use crate::table::{self, guard};

/// In one wait of so many, a few entries of the recheck list come first. Otherwise a set that always fills the
/// caller's room would starve them.
const FAIR_TURN: u32 = 256;
const FAIR_SHARE: usize = 4;

/// The events of one call to the kernel.
struct Batch {
    set: Set,
    fd: Fd,
    number: u32,
    /// A moment before the kernel was asked.
    begun: Moment,
    /// Another process may have changed the entries, and they have not been read again for this batch.
    unsure: Cell<bool>,
}

/// `call` is the program's wait, which fills the events.
#[inline(always)]
pub fn wait(
    fd: Fd,
    room: &mut [epoll_event],
    wait: &mut Wait,
    call: impl Fn(&mut [epoll_event], Timeout) -> Result<usize>,
) -> Result<usize> {
    let Some(set) = registry::set_at(fd) else { return call(room, Timeout::Given) };
    let batch = Batch::begin(set, fd);
    if batch.number.is_multiple_of(FAIR_TURN)
        && let count @ 1.. = batch.take_fair_turn(room)
    {
        return Ok(count);
    }
    let mut eager = false;
    let found = set.sleep(|| {
        eager = pending::exist() || events::has_rechecks(set);
        call(room, wait.first(eager))
    })?;
    let count = batch.translate(room, found);
    if count == room.len() || !eager && (count > 0 || found == 0) {
        return Ok(count);
    }
    go_on(batch, room, found, count, wait, &call)
}

/// Goes on after the kernel has `found` so many events, of which the program may see `count`.
#[inline(never)]
fn go_on(
    mut batch: Batch,
    room: &mut [epoll_event],
    mut found: usize,
    mut count: usize,
    wait: &mut Wait,
    call: &dyn Fn(&mut [epoll_event], Timeout) -> Result<usize>,
) -> Result<usize> {
    let set = batch.set;
    let notes = batch.set.notes();
    loop {
        pending::retry_if_due();
        let wake_ups = notes.wake_ups();
        let (made_up, timed) = batch.make_up(room.get_mut(count..).unwrap_or_default(), notes.rechecks.iter());
        if count + made_up > 0 {
            return Ok(count + made_up);
        }
        // Events that were dropped may have left no room for others.
        let crowded = (found == room.len()).then_some(Timeout::For(Duration::ZERO));
        let Some(timeout) = wait.next(found > 0, timed || pending::exist()).or(crowded) else { return Ok(0) };
        batch = Batch::begin(set, batch.fd);
        // A wake-up since the look above has found this thread awake, and so must not be slept through.
        let slept = set.sleep(|| (notes.wake_ups() == wake_ups).then(|| call(room, timeout)));
        (found, count) = match slept.transpose()? {
            Some(found) => (found, batch.translate(room, found)),
            None => (1, 0),
        };
    }
}

/// Like `events::assess`, for a descriptor that may be a set.
pub(super) fn assess(fd: Fd) -> Readiness {
    match Set::at(fd) {
        Some(set) => signal_free::run(|| Batch::begin(set, fd).assess_set()),
        None => events::assess(fd),
    }
}

impl Batch {
    #[inline(always)]
    fn begin(set: Set, fd: Fd) -> Self {
        let number = set.notes().waits.load(Relaxed).wrapping_add(1);
        set.notes().waits.store(number, Relaxed);
        Self { set, fd, number, begun: Moment::now(), unsure: Cell::new(set.is_shared()) }
    }

    /// Turns the first `found` events into those that the program sees, and gives their number.
    #[inline(always)]
    fn translate(&self, room: &mut [epoll_event], found: usize) -> usize {
        let mut count = 0;
        for index in 0..found {
            let Some(&epoll_event { events, u64: data }) = room.get(index) else { break };
            if let (events @ 1.., Some(place)) = (self.translate_one(events, data), room.get_mut(count)) {
                *place = epoll_event { events, u64: data };
                count += 1;
            }
        }
        count
    }

    #[inline(always)]
    fn translate_one(&self, got: Events, data: u64) -> Events {
        let entry = match self.known_source(got, data).or_else(|| self.search_source(got, data)) {
            Some(entry) => entry,
            None if self.is_void(data) => return 0,
            None => return got,
        };
        entry.reported_in().store(self.number, Relaxed);
        if events::needs_look(entry.fd, entry.interest.events, got) || !registry::claim_as_given(&entry, self.begun) {
            return self.look_closer(&entry, got);
        }
        self.note_delivery(&entry, got);
        got
    }

    /// The entry that an event came from, if the table has any with its data.
    #[inline(always)]
    fn known_source(&self, got: Events, data: u64) -> Option<Entry> {
        let mut candidates = self.set.with_data(data);
        let first = candidates.next()?;
        if candidates.next().is_none() { Some(first) } else { self.choose_source(got, data) }
    }

    /// For data that several entries have.
    #[cold]
    fn choose_source(&self, got: Events, data: u64) -> Option<Entry> {
        let could_be = |entry: &Entry| {
            let Interest { events, data: own, .. } = entry.interest;
            own == data && got & !(events | ALWAYS) == 0 && entry.reported_in().load(Relaxed) != self.number
        };
        let eventful = |entry: Entry| {
            entry.state() != State::Armed
                || entry.interest.events & ONCE != 0
                || events::needs_look(entry.fd, entry.interest.events, got)
        };
        let indexed = || self.set.with_data(data).filter(could_be);
        if got & (HANG_UP | ERROR) == 0 && !indexed().any(eventful) {
            return indexed().next();
        }
        // The kernel reports entries in the order in which they were added, so the search goes on where it last ended.
        let last_found = &self.set.notes().last_found;
        let fits = |entry: &Entry| events::of_kernel(entry.fd) & (entry.interest.events | ALWAYS) == got;
        let find = |state: State| {
            let others = self.set.all_from(last_found.load(Relaxed)).filter(could_be);
            indexed().chain(others).filter(|entry| entry.state() == state).find(fits)
        };
        find(State::Armed).or_else(|| find(State::Muted)).inspect(|entry| last_found.store(entry.fd.0 as u32, Relaxed))
    }

    /// For an entry that was added unseen, by another process or by an inline system call.
    #[cold]
    fn search_source(&self, got: Events, data: u64) -> Option<Entry> {
        const PAUSE_MILLISECONDS: u32 = 100;
        let searched_at = &self.set.notes().searched_at;
        let now = time::coarse().as_millis() as u32;
        let is_new = data != OWN_DATA
            && self.set.with_data(data).next().is_none()
            && self.set.revoked_since(self.begun, data) != Revoked::Yes;
        if !is_new || now.wrapping_sub(searched_at.load(Relaxed)) <= PAUSE_MILLISECONDS {
            return None;
        }
        self.reload();
        let entry = self.known_source(got, data);
        // Reading the set takes time, so it is done at once again only for an event that is likely to be wrong.
        if entry.is_none() || got & (HANG_UP | ERROR | WRITABLE) == 0 {
            searched_at.store(now, Relaxed);
        }
        entry
    }

    /// Whether an event that no entry explains is the library's own, or comes from an entry that is gone.
    #[cold]
    fn is_void(&self, data: u64) -> bool {
        let is_listed = || {
            let mut listed = false;
            let _ = epoll::for_each_entry(self.fd, |entry, _| listed |= entry.data == data);
            listed
        };
        match self.set.revoked_since(self.begun, data) {
            _ if data == OWN_DATA => true,
            _ if self.set.with_data(data).next().is_some() => false,
            Revoked::Yes => true,
            Revoked::Perhaps => !is_listed(),
            Revoked::No => false,
        }
    }

    fn reload(&self) {
        self.unsure.set(false);
        registry::reload(self.set, self.fd);
    }

    /// Runs `work` on the entry for `fd` as it is now, while neither the descriptor nor the set can be closed.
    /// An entry that the program is changing is left to a later look, and gives `None`.
    fn with_entry<T: Default>(&self, fd: Fd, work: impl FnOnce(&Entry) -> T) -> Option<T> {
        let in_set = || {
            let entry = self.set.entry(fd).filter(|_| Set::at(self.fd) == Some(self.set));
            entry.as_ref().map(work).unwrap_or_default()
        };
        let outcome = guard::hold(self.fd, || guard::hold(fd, in_set)).flatten();
        if outcome.is_none() {
            self.set.notes().rechecks.insert(fd);
        }
        outcome
    }

    /// The events that the program gets for `got`, which the kernel has reported for `seen`.
    #[inline(never)]
    fn look_closer(&self, seen: &Entry, got: Events) -> Events {
        let outcome = self.with_entry(seen.fd, |entry| {
            let readiness = assess(entry.fd);
            let asked = entry.interest.events;
            let wanted = got | ALWAYS | if self.unsure.get() { asked & WRITABLE } else { asked };
            let events = readiness.actual & wanted;
            let is_muted = entry.state() == State::Muted;
            let changes_entry = if events == 0 { asked & EDGE == 0 && !is_muted } else { is_muted };
            if self.unsure.get() && (changes_entry || readiness.actual & asked & !wanted != 0) {
                self.reload();
                return self.known_source(got, seen.interest.data).map_or(got, |entry| self.look_closer(&entry, got));
            }
            if readiness.timed {
                self.set.notes().rechecks.insert(entry.fd);
            }
            // If the program has changed the entry, the kernel has looked at the descriptor again.
            let events = events & (asked | ALWAYS | if self.unsure.get() { got } else { 0 });
            let source = Source::Kernel(self.begun);
            match events {
                _ if entry.interest.data != seen.interest.data => 0,
                // An event that cannot be muted would come again at once.
                0 => registry::mute(self.fd, entry, self.begun).map_or(got, |()| 0),
                _ if registry::claim(self.fd, entry, source) => {
                    self.note_delivery(entry, events);
                    events
                }
                _ => 0,
            }
        });
        outcome.unwrap_or_else(|| {
            seen.reported_in().store(self.number.wrapping_sub(1), Relaxed);
            self.set.wake();
            0
        })
    }

    /// Keeps `entry` on the recheck list if the program may now write past the point at which the kernel stops
    /// reporting room.
    #[inline(always)]
    fn note_delivery(&self, entry: &Entry, events: Events) {
        let rechecks = &self.set.notes().rechecks;
        let is_level = entry.interest.events & (EDGE | ONCE) == 0;
        let lasts = is_level && table::class(entry.fd).is_wrapped() && events & (WRITABLE | ERROR) != 0;
        if lasts || is_always_rechecked(entry) {
            rechecks.insert(entry.fd);
        } else if entry.interest.events & ONCE == 0 {
            // A one-shot entry may have been armed again by now. It leaves the list at its next look.
            rechecks.remove(entry.fd);
        }
    }

    /// The events of `entry` that the kernel will not report, and whether it must be looked at again soon.
    /// It stays on the recheck list only if a later look could find more.
    fn recheck(&self, entry: &Entry) -> (Events, bool) {
        let rechecks = &self.set.notes().rechecks;
        // It leaves the list before the look, so that a reason to look again which comes meanwhile is not lost.
        if !is_always_rechecked(entry) {
            rechecks.remove(entry.fd);
        }
        if matches!(entry.state(), State::Spent | State::Disarmed) {
            return (0, false);
        }
        let readiness = assess(entry.fd);
        if readiness.timed {
            rechecks.insert(entry.fd);
        }
        let wanted = entry.interest.events | HANG_UP | ERROR;
        let is_level = entry.state() == State::Armed && entry.interest.events & (EDGE | ONCE) == 0;
        let kernel_reports = is_level && readiness.kernel & wanted != 0;
        (if kernel_reports { 0 } else { readiness.actual & wanted }, readiness.timed)
    }

    /// The descriptors among `listed` that are in this set, and that the kernel has not just reported.
    fn unreported(&self, listed: impl Iterator<Item = Fd>) -> impl Iterator<Item = Fd> {
        let set = self.set;
        let number = self.number;
        listed.filter(move |&fd| {
            set.drop_if_unknown(fd);
            let is_due = |entry: Entry| entry.reported_in().load(Relaxed) != number && events::needs_recheck(&entry);
            set.entry(fd).is_some_and(is_due)
        })
    }

    /// Fills `room` with events for the `listed` descriptors. Gives their number, and whether to look again soon.
    fn make_up(&self, room: &mut [epoll_event], listed: impl Iterator<Item = Fd>) -> (usize, bool) {
        let mut count = 0;
        let mut timed = false;
        for fd in self.unreported(listed) {
            let Some(place) = room.get_mut(count) else { break };
            let again = self.with_entry(fd, |entry| {
                let (events, again) = self.recheck(entry);
                if events != 0 && epoll::holds(self.fd, fd) && registry::claim(self.fd, entry, Source::Library) {
                    self.note_delivery(entry, events);
                    *place = epoll_event { events, u64: entry.interest.data };
                    count += 1;
                }
                again
            });
            timed |= again.unwrap_or(true);
        }
        (count, timed || count == 0 && self.set.notes().rechecks.iter().any(events::may_have_less))
    }

    #[cold]
    fn take_fair_turn(&self, room: &mut [epoll_event]) -> usize {
        let notes = self.set.notes();
        let previous = Self { number: self.number.wrapping_sub(1), unsure: self.unsure.clone(), ..*self };
        let first = notes.fair_after.swap(0, Relaxed);
        let passed_over = previous.unreported(notes.rechecks.iter().filter(|fd| fd.0 as u32 >= first));
        let served = passed_over.take(FAIR_SHARE).inspect(|fd| notes.fair_after.store(fd.0 as u32 + 1, Relaxed));
        self.make_up(room, served).0
    }

    /// Whether a wait in the set would find something, for one who polls the set itself.
    fn assess_set(&self) -> Readiness {
        let rechecks = &self.set.notes().rechecks;
        let mut readable = events::of_kernel(self.fd) & READABLE != 0;
        if readable && events::may_have_less(self.fd) {
            readable = self.has_true_event();
        }
        let mut timed = false;
        for fd in self.unreported(rechecks.iter()) {
            if readable {
                break;
            }
            let (events, again) = self.with_entry(fd, |entry| self.recheck(entry)).unwrap_or((0, true));
            readable = events != 0;
            timed |= again;
            if readable {
                rechecks.insert(fd);
            }
        }
        Readiness {
            kernel: events::of_kernel(self.fd),
            actual: if readable { READABLE } else { 0 },
            timed: timed || !readable && events::has_rechecks(self.set),
        }
    }

    /// Takes the kernel's events, which mutes the false ones, and puts the others back.
    fn has_true_event(&self) -> bool {
        let mut room = [epoll_event { events: 0, u64: 0 }; 64];
        if self.unsure.get() {
            self.reload();
        }
        loop {
            let batch = Self { begun: Moment::next(), unsure: Cell::new(false), ..Self::begin(self.set, self.fd) };
            let found = poll::take_events(self.fd, &mut room).unwrap_or(0);
            let count = batch.translate(&mut room, found);
            for &epoll_event { u64: data, .. } in room.iter().take(count) {
                let was_taken = |entry: &Entry| entry.reported_in().load(Relaxed) == batch.number;
                for entry in self.set.with_data(data).filter(was_taken) {
                    self.with_entry(entry.fd, |entry| registry::put_back(self.fd, entry, batch.begun));
                }
            }
            if count > 0 || found == 0 {
                return count > 0;
            }
        }
    }
}
