//! The entries of the program's epoll sets.
//!
//! An event carries the program's data and not the descriptor, and we leave that data as it is, so that a set means
//! the same to another process or program. This finds the descriptor again, at a cost that does not grow with the set.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use wire::hash::mix;

use super::class::{self, Class, class};
use super::column::Column;
use super::fdset::FdSet;
use super::guard;
use super::revoked::{self, Moment, Revoked};
use crate::sys::memory::LazyArray;
use crate::sys::seqcell::SeqCell;
use crate::sys::{Fd, call, process, waker};

/// An epoll set, the same through each of its descriptors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Set {
    id: u32,
    /// `process::forks` when this process made it.
    made_at: Option<u32>,
    /// The number at which it was first seen.
    home: Fd,
}

/// What a set keeps between waits. Sets may share one of these, which only costs them time.
pub struct Notes {
    /// The descriptors that may have an event of which the kernel knows nothing.
    pub rechecks: FdSet,
    /// The kernel may have an event that the program must not see, even when nobody waits in the set.
    pub doubtful: AtomicBool,
    pub waits: AtomicU32,
    /// The number from which the recheck list is served at its next fair turn.
    pub fair_after: AtomicU32,
    /// When the set was last read anew to explain an event, in milliseconds.
    pub searched_at: AtomicU32,
    /// The descriptor that last explained an event whose data several entries have.
    pub last_found: AtomicU32,
    /// The threads that may be asleep in the set, and how often somebody has wanted to wake one.
    sleepers: AtomicU32,
    wake_ups: AtomicU32,
}

impl Notes {
    pub fn wake_ups(&self) -> u32 {
        self.wake_ups.load(SeqCst)
    }
}

/// What the program has asked of one descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Interest {
    pub set: Set,
    pub events: u32,
    pub data: u64,
}

/// How the kernel's entry stands to the program's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Armed,
    /// Made edge-triggered, so that an event which the program must not see comes only once.
    Muted,
    /// A one-shot entry that the kernel has fired.
    Spent,
    /// A one-shot entry whose event the library has made up.
    Disarmed,
}

/// The interest; its state in the low bits of a word that counts its changes; and the wait that last reported it.
type Cell = (SeqCell<Option<Interest>>, [AtomicU32; 2]);
const STATES: [State; 4] = [State::Armed, State::Muted, State::Spent, State::Disarmed];
const STATE_BITS: u32 = 3;

/// A descriptor that is in more sets than this is looked up again in `/proc` when need be.
const SETS_OF_ONE: usize = 3;
const WAYS: usize = 4;
const NUMBER: u32 = (1 << 21) - 1;

static SETS: Column<SeqCell<Option<Set>>> = Column::new();
static CELLS: Column<[Cell; SETS_OF_ONE]> = Column::new();
/// The moments at which the program and the library last changed an entry of each descriptor.
static CHANGED: Column<[AtomicU64; 2]> = Column::new();
static NOTES: [Notes; 64] = [const {
    Notes {
        rechecks: FdSet::new(),
        doubtful: AtomicBool::new(false),
        waits: AtomicU32::new(0),
        fair_after: AtomicU32::new(0),
        searched_at: AtomicU32::new(0),
        last_found: AtomicU32::new(0),
        sleepers: AtomicU32::new(0),
        wake_ups: AtomicU32::new(0),
    }
}; 64];
/// Descriptors plus one below a few more bits of the hash, by a hash of their set and data. What finds no room in the
/// first goes to the next.
static FEW: LazyArray<[AtomicU32; WAYS], 256> = LazyArray::new();
static MANY: LazyArray<[AtomicU32; 2 * WAYS], { 1 << 16 }> = LazyArray::new();
/// One more than the highest descriptor that was ever in a set.
static END: AtomicU32 = AtomicU32::new(0);

impl Set {
    #[inline]
    pub fn at(fd: Fd) -> Option<Self> {
        SETS.get(fd).filter(|_| class(fd) == Class::Set)?.get_settled()?
    }

    /// Notes a set that is new to the table, and that this process has `made` or else found open.
    pub fn note(fd: Fd, made: bool) -> Option<Self> {
        static LAST: AtomicU32 = AtomicU32::new(0);
        Self { id: LAST.fetch_add(1, Relaxed), made_at: made.then(process::forks), home: fd }.put(fd)
    }

    pub fn put(self, fd: Fd) -> Option<Self> {
        SETS.make(fd).filter(|_| process::owns_memory())?.set(Some(self));
        class::set(fd, Class::Set);
        Some(self)
    }

    /// Whether another process may have changed it.
    pub fn is_shared(self) -> bool {
        self.made_at != Some(process::forks())
    }

    #[inline]
    pub fn notes(self) -> &'static Notes {
        let [first, ..] = &NOTES;
        NOTES.get(self.id as usize % NOTES.len()).unwrap_or(first)
    }

    #[inline]
    fn hash(self, data: u64) -> usize {
        mix(self.id.into(), data) as usize
    }

    /// Runs `wait`, in which the calling thread may fall asleep in the set.
    #[inline(always)]
    pub fn sleep<T>(self, wait: impl FnOnce() -> T) -> T {
        if call::is_single_threaded() {
            return wait();
        }
        self.notes().sleepers.fetch_add(1, SeqCst);
        let result = wait();
        self.notes().sleepers.fetch_sub(1, Relaxed);
        result
    }

    /// Has one thread that sleeps in the set look at the recheck list, if there is one and that is `needed`.
    #[inline]
    pub fn wake_if(self, needed: impl FnOnce() -> bool) {
        if call::is_single_threaded() {
            return;
        }
        self.notes().wake_ups.fetch_add(1, SeqCst);
        if self.notes().sleepers.load(SeqCst) > 0 && needed() {
            guard::hold(self.home, || (Self::at(self.home) == Some(self)).then(|| waker::wake(self.home)));
        }
    }

    pub fn wake(self) {
        self.wake_if(|| true);
    }

    /// Takes `fd` off the recheck list if it is in none of the sets that share that list.
    pub fn drop_if_unknown(self, fd: Fd) {
        let notes = self.notes();
        let is_known = || entries(fd).any(|entry| core::ptr::eq(entry.interest.set.notes(), notes));
        if !is_known() {
            notes.rechecks.remove(fd);
            if is_known() {
                notes.rechecks.insert(fd);
            }
        }
    }

    /// Whether an entry with this data was revoked after `moment`.
    #[inline(always)]
    pub fn revoked_since(self, moment: Moment, data: u64) -> Revoked {
        revoked::since(moment, self.hash(data) as u64)
    }

    /// The entry for `fd`.
    #[inline]
    pub fn entry(self, fd: Fd) -> Option<Entry> {
        entries(fd).find(|entry| entry.interest.set == self)
    }

    /// The entries with this data, of which it may miss some if there are many.
    #[inline]
    pub fn with_data(self, data: u64) -> impl Iterator<Item = Entry> {
        let hash = self.hash(data);
        let places =
            FEW.get(hash % 256).into_iter().flatten().chain(MANY.get(hash >> 8 & 0xffff).into_iter().flatten());
        let numbers = places
            .map(|place| place.load(Relaxed))
            .filter(move |&word| word != 0 && word & !NUMBER == (hash >> 32) as u32 & !NUMBER);
        numbers
            .filter_map(move |number| self.entry(Fd((number & NUMBER) as i32 - 1)))
            .filter(move |entry| entry.interest.data == data)
    }

    /// All entries, beginning with that for the descriptor `first`.
    pub fn all_from(self, first: u32) -> impl Iterator<Item = Entry> {
        (first..END.load(Relaxed)).chain(0..first).filter_map(move |number| self.entry(Fd(number as i32)))
    }

    /// Adds or replaces the entry for `fd`.
    pub fn insert(self, fd: Fd, events: u32, data: u64, state: State) -> Option<Entry> {
        let cells = CELLS.make(fd)?;
        let interest = Interest { set: self, events, data };
        let holds = |wanted: Option<Set>| cells.iter().find(|cell| cell.0.get().flatten().map(|it| it.set) == wanted);
        let oldest = || cells.iter().min_by_key(|cell| cell.0.get().flatten().map(|it| it.set.id));
        let cell = holds(Some(self)).or_else(|| holds(None)).or_else(oldest)?;
        cell.0.set(Some(interest));
        let [word, _] = &cell.1;
        let entry = Entry { fd, interest, word: next_word(word.load(Relaxed), state), cell };
        word.store(entry.word, Release);
        if END.load(Relaxed) <= fd.0 as u32 {
            END.fetch_max(fd.0 as u32 + 1, Relaxed);
        }
        if !self.with_data(data).any(|known| known.fd == fd) {
            index(fd, self.hash(data));
        }
        Some(entry)
    }
}

/// Puts `fd` in a place whose descriptor no longer belongs there.
fn index(fd: Fd, hash: usize) {
    let take = |mask: usize| {
        move |place: &AtomicU32| {
            let old = place.load(Relaxed);
            let belongs = |entry: Entry| {
                let own = entry.interest.set.hash(entry.interest.data);
                (own ^ hash) & mask == 0 && ((own >> 32) as u32 ^ old) & !NUMBER == 0
            };
            (old == 0 || !entries(Fd((old & NUMBER) as i32 - 1)).any(belongs))
                && place
                    .compare_exchange(old, (hash >> 32) as u32 & !NUMBER | (fd.0 as u32 + 1), Relaxed, Relaxed)
                    .is_ok()
        }
    };
    let _ = FEW.make(hash % 256).into_iter().flatten().any(take(0xff))
        || MANY.make(hash >> 8 & 0xffff).into_iter().flatten().any(take(0xff_ff00));
}

#[inline]
fn next_word(word: u32, state: State) -> u32 {
    (word | STATE_BITS).wrapping_add(1) | state as u32
}

/// One entry, as it was when it was read.
#[derive(Clone, Copy)]
pub struct Entry {
    pub fd: Fd,
    pub interest: Interest,
    word: u32,
    cell: &'static Cell,
}

impl Entry {
    #[inline]
    pub fn state(&self) -> State {
        STATES.get((self.word & STATE_BITS) as usize).copied().unwrap_or(State::Armed)
    }

    /// Changes the state, unless anything has happened to the entry since it was read. Tells whether it did.
    #[inline]
    pub fn move_to(&self, new: State) -> bool {
        let [word, _] = &self.cell.1;
        word.compare_exchange(self.word, next_word(self.word, new), SeqCst, Relaxed).is_ok()
    }

    #[inline]
    pub fn reported_in(&self) -> &AtomicU32 {
        let [_, wait] = &self.cell.1;
        wait
    }

    /// Voids the events of this entry that other threads have in hand.
    pub fn revoke(&self) {
        if !call::is_single_threaded() {
            revoked::note(self.interest.set.hash(self.interest.data) as u64);
        }
    }

    #[inline(always)]
    pub fn is_revoked_since(&self, moment: Moment) -> bool {
        self.interest.set.revoked_since(moment, self.interest.data) != Revoked::No
    }

    pub fn remove(&self) {
        self.revoke();
        self.cell.0.clear();
    }
}

/// The entries of `fd` in any set.
#[inline]
pub fn entries(fd: Fd) -> impl Iterator<Item = Entry> {
    CELLS.get(fd).into_iter().flatten().filter_map(move |cell| {
        // The word is read first, so that it is never newer than the interest.
        let [word, _] = &cell.1;
        let word = word.load(Acquire);
        Some(Entry { fd, interest: cell.0.get_settled()??, word, cell })
    })
}

/// Has the next wait in each set look at `fd`.
pub fn recheck(fd: Fd) {
    for set in entries(fd).map(|entry| entry.interest.set) {
        set.notes().rechecks.insert(fd);
        if class(fd) == Class::Particular {
            set.notes().doubtful.store(true, Relaxed);
        }
        set.wake();
    }
}

/// Notes that the program has just changed an entry of `fd`.
#[inline]
pub fn note_change(fd: Fd) {
    if let Some([by_program, _]) = CHANGED.make(fd) {
        by_program.store(Moment::now().0, Release);
    }
}

/// Notes that the library has.
pub fn note_own_change(fd: Fd) {
    if let Some([_, by_library]) = CHANGED.make(fd) {
        by_library.store(Moment::now().0, Release);
    }
}

/// Whether the program has changed an entry of `fd` since `Moment::next` gave `moment`.
pub fn rearmed_since(moment: Moment, fd: Fd) -> bool {
    CHANGED.get(fd).is_some_and(|[by_program, _]| by_program.load(Acquire) >= moment.0)
}

/// Like `rearmed_since`, for the library's changes too.
pub fn changed_since(moment: Moment, fd: Fd) -> bool {
    CHANGED.get(fd).into_iter().flatten().any(|changed| changed.load(Acquire) >= moment.0)
}

/// Whether `fd` may be in a set.
#[inline]
pub fn may_have_entries(fd: Fd) -> bool {
    (fd.0 as u32) < END.load(Relaxed)
}

#[inline]
pub(super) fn forget_all(fd: Fd) {
    if may_have_entries(fd) {
        entries(fd).for_each(|entry| entry.remove());
    }
}
