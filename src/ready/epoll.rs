//! Waiting in an epoll set.
//!
//! An event that the program must not see is dropped, and its entry muted so that the kernel does not bring it again.
//! An event that the kernel does not know of is made up for a *suspect*: an entry that was writable when it was last
//! reported, or that something has happened to. Each stays one only until a look finds nothing.

use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use libc::epoll_event;

use super::events::{self, ALWAYS, ERROR, Events, HANG_UP, READABLE, Readiness, WRITABLE};
use super::registry::{self, EDGE, ONCE, put_in, stays_suspect};
use super::wait::{Timeout, Wait};
use crate::ops::stream::pending;
use crate::sys::{Fd, Result, epoll, poll, section, time};
use crate::table;
use crate::table::interest::{Entry, Set, State};

/// In one wait of so many, a few suspects come first, or a set that always fills the caller's room would starve them.
const FAIR_TURN: u32 = 256;
const FAIR_SHARE: usize = 4;

/// One answer of the kernel's.
#[derive(Clone, Copy)]
struct Round {
    set: Set,
    fd: Fd,
    number: u32,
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
    let (round, eager) = (Round::begin(set, fd), pending::exist() || events::has_suspects(set));
    if eager
        && round.number % FAIR_TURN == 0
        && let count @ 1.. = round.take_fair_turn(room)
    {
        return Ok(count);
    }
    let found = call(room, wait.first(eager))?;
    let count = round.translate(room, found);
    if count == room.len() || !eager && (count > 0 || found == 0) {
        Ok(count)
    } else {
        go_on(round, room, [found, count], wait, &call)
    }
}

#[inline(never)]
fn go_on(
    mut round: Round,
    room: &mut [epoll_event],
    [mut found, mut count]: [usize; 2],
    wait: &mut Wait,
    call: &dyn Fn(&mut [epoll_event], Timeout) -> Result<usize>,
) -> Result<usize> {
    loop {
        if pending::exist() {
            pending::advance_all(true);
        }
        let (made_up, timed) =
            round.make_up(room.get_mut(count..).unwrap_or_default(), round.set.notes().suspects.iter());
        if count + made_up > 0 {
            return Ok(count + made_up);
        }
        // Events that were dropped may have left no room for others.
        let crowded = (found == room.len()).then_some(Timeout::For(Duration::ZERO));
        let Some(timeout) = wait.next(found > 0, timed || pending::exist()).or(crowded) else { return Ok(0) };
        round = Round::begin(round.set, round.fd);
        found = call(room, timeout)?;
        count = round.translate(room, found);
    }
}

/// Like `events::assess`, for a descriptor that may be a set.
pub(super) fn assess(fd: Fd) -> Readiness {
    match Set::at(fd) {
        Some(set) => section::run(|| Round::begin(set, fd).assess_set()),
        None => events::assess(fd),
    }
}

impl Round {
    #[inline(always)]
    fn begin(set: Set, fd: Fd) -> Self {
        let number = set.notes().waits.load(Relaxed).wrapping_add(1);
        set.notes().waits.store(number, Relaxed);
        Self { set, fd, number }
    }

    /// Turns the first `found` events into those that the program sees, and gives their number.
    #[inline(always)]
    fn translate(self, room: &mut [epoll_event], found: usize) -> usize {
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
    fn translate_one(self, got: Events, data: u64) -> Events {
        let Some(entry) = self.explain(got, data) else { return got };
        entry.reported_in().store(self.number, Relaxed);
        if entry.state() != State::Armed || events::needs_look(entry.fd, entry.interest.events, got) {
            return self.look_closer(entry, got, self.set.is_shared());
        }
        self.delivered(&entry, got, true);
        got
    }

    /// The entry that an event came from.
    #[inline(always)]
    fn explain(self, got: Events, data: u64) -> Option<Entry> {
        let mut candidates = self.set.with_data(data);
        match (candidates.next(), candidates.next()) {
            (sole @ Some(_), None) => sole,
            (None, _) if got & (HANG_UP | ERROR | WRITABLE) == 0 => None,
            _ => self.explain_with_care(got, data),
        }
    }

    /// For data that several entries have, or none that this process knows of.
    #[cold]
    fn explain_with_care(self, got: Events, data: u64) -> Option<Entry> {
        const PUZZLED_FOR: u32 = 100;
        let (notes, now) = (self.set.notes(), time::coarse().as_millis() as u32);
        if self.set.with_data(data).next().is_none() && now.wrapping_sub(notes.puzzled_at.load(Relaxed)) > PUZZLED_FOR {
            registry::reload(self.set, self.fd);
            if self.set.with_data(data).next().is_none() {
                notes.puzzled_at.store(now, Relaxed);
            }
        }
        let unreported =
            |entry: &Entry| entry.interest.data == data && entry.reported_in().load(Relaxed) != self.number;
        let eventful = |entry: Entry| {
            entry.state() != State::Armed
                || entry.interest.events & ONCE != 0
                || events::needs_look(entry.fd, entry.interest.events, got)
        };
        if !self.set.with_data(data).any(eventful) {
            return self.set.with_data(data).find(unreported);
        }
        let fits = |entry: &Entry| {
            entry.state() != State::Spent && events::of_kernel(entry.fd) & (entry.interest.events | ALWAYS) == got
        };
        self.set.with_data(data).chain(self.set.all()).filter(unreported).find(fits)
    }

    /// `unsure` says that another process may have changed the entry.
    #[inline(never)]
    fn look_closer(self, entry: Entry, got: Events, unsure: bool) -> Events {
        let (asked, readiness) = (entry.interest.events, assess(entry.fd));
        let wanted = got | ALWAYS | if unsure { asked & WRITABLE } else { asked };
        let spent = entry.state() == State::Disarmed && got & !ALWAYS == 0;
        let events = if spent { 0 } else { readiness.actual & wanted };
        let changes_entry = events == 0 && asked & EDGE == 0 && entry.state() != State::Muted
            || entry.state() == State::Muted && events != 0;
        if unsure && (changes_entry || readiness.actual & asked & !wanted != 0) {
            registry::reload(self.set, self.fd);
            return self.explain(got, entry.interest.data).map_or(got, |entry| self.look_closer(entry, got, false));
        }
        if events != 0 {
            self.delivered(&entry, events, true);
        } else if spent {
            entry.set_state(State::Spent);
        } else if entry.state() != State::Muted
            && (asked & (EDGE | ONCE) != EDGE)
            && put_in(State::Muted, self.fd, &entry).is_err()
        {
            // It would come again at once.
            return got;
        }
        if readiness.timed {
            self.set.notes().suspects.insert(entry.fd);
        }
        events
    }

    /// Does what follows from the program's getting `events`, from the kernel or not.
    #[inline(always)]
    fn delivered(self, entry: &Entry, events: Events, by_kernel: bool) {
        let (asked, class, suspects) = (entry.interest.events, table::class(entry.fd), &self.set.notes().suspects);
        match entry.state() {
            State::Armed | State::Spent if asked & ONCE != 0 && by_kernel => entry.set_state(State::Spent),
            _ if asked & ONCE != 0 => _ = put_in(State::Disarmed, self.fd, entry),
            State::Muted => _ = put_in(State::Armed, self.fd, entry),
            _ => {}
        }
        // The program may now write past the point at which the kernel stops reporting room.
        let lasts = asked & (EDGE | ONCE) == 0 && class.is_wrapped() && events & (WRITABLE | ERROR) != 0;
        if lasts || stays_suspect(entry) { suspects.insert(entry.fd) } else { suspects.remove(entry.fd) }
    }

    /// The events of a suspect that the kernel will not report, and whether it must be looked at again soon.
    fn unreported(self, entry: &Entry) -> (Events, bool) {
        let (wanted, readiness) = (entry.interest.events | HANG_UP | ERROR, assess(entry.fd));
        let (events, told) = (readiness.actual & wanted, readiness.kernel & wanted != 0);
        match entry.state() {
            State::Spent | State::Disarmed => (0, false),
            State::Armed if told && entry.interest.events & EDGE == 0 => (0, readiness.timed),
            _ => (events, readiness.timed),
        }
    }

    /// The entries among `suspects` that the kernel has not just reported.
    fn entries(self, suspects: impl Iterator<Item = Fd>) -> impl Iterator<Item = Entry> {
        let notes = self.set.notes();
        let entry = move |fd| {
            // Sets may share their notes.
            if !table::interest::entries(fd).any(|entry| core::ptr::eq(entry.interest.set.notes(), notes)) {
                notes.suspects.remove(fd);
            }
            self.set.entry(fd)
        };
        suspects.filter_map(entry).filter(move |entry| entry.reported_in().load(Relaxed) != self.number)
    }

    /// Fills `room` with events for `suspects`, and tells how many there are and whether to look again soon.
    fn make_up(self, room: &mut [epoll_event], suspects: impl Iterator<Item = Fd>) -> (usize, bool) {
        let (mut count, mut timed) = (0, false);
        for entry in self.entries(suspects) {
            let Some(place) = room.get_mut(count) else { break };
            let (events, again) = self.unreported(&entry);
            timed |= again;
            if events != 0 && epoll::holds(self.fd, entry.fd) {
                *place = epoll_event { events, u64: entry.interest.data };
                count += 1;
                self.delivered(&entry, events, false);
            } else if !again && !stays_suspect(&entry) {
                self.set.notes().suspects.remove(entry.fd);
            }
        }
        (count, timed || self.set.notes().suspects.iter().any(|fd| count == 0 && events::may_have_less(fd)))
    }

    #[cold]
    fn take_fair_turn(self, room: &mut [epoll_event]) -> usize {
        let (notes, last) = (self.set.notes(), Self { number: self.number.wrapping_sub(1), ..self });
        let after = notes.fair_after.swap(0, Relaxed);
        let passed_over = last.entries(notes.suspects.iter().filter(|fd| fd.0 as u32 >= after)).take(FAIR_SHARE);
        self.make_up(
            room,
            passed_over.map(|entry| entry.fd).inspect(|fd| notes.fair_after.store(fd.0 as u32 + 1, Relaxed)),
        )
        .0
    }

    /// Whether a wait in the set would find something, for one who polls the set itself.
    fn assess_set(self) -> Readiness {
        let (mut readable, mut timed) = (events::of_kernel(self.fd) & READABLE != 0, false);
        if readable && events::may_have_less(self.fd) {
            readable = self.has_true_event();
        }
        for entry in self.entries(self.set.notes().suspects.iter()) {
            if readable {
                break;
            }
            let (events, again) = self.unreported(&entry);
            (readable, timed) = (events != 0, timed || again);
            if !readable && !again && !stays_suspect(&entry) {
                self.set.notes().suspects.remove(entry.fd);
            }
        }
        Readiness {
            kernel: events::of_kernel(self.fd),
            actual: if readable { READABLE } else { 0 },
            timed: timed || !readable && events::has_suspects(self.set),
        }
    }

    /// Takes the kernel's events, which mutes the false ones, and puts the others back.
    fn has_true_event(self) -> bool {
        let mut room = [epoll_event { events: 0, u64: 0 }; 64];
        if self.set.is_shared() {
            registry::reload(self.set, self.fd);
        }
        loop {
            let (round, found) = (Self::begin(self.set, self.fd), poll::take_events(self.fd, &mut room).unwrap_or(0));
            let count = round.translate(&mut room, found);
            for &epoll_event { u64: data, .. } in room.iter().take(count) {
                let taken = |entry: &Entry| {
                    entry.interest.events & (EDGE | ONCE) != 0 && entry.reported_in().load(Relaxed) == round.number
                };
                self.set.with_data(data).filter(taken).for_each(|entry| _ = put_in(State::Armed, self.fd, &entry));
            }
            if count > 0 || found == 0 {
                return count > 0;
            }
        }
    }
}
