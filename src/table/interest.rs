//! The entries of the program's epoll sets.
//!
//! An event carries the program's data and not the descriptor, and we leave that data as it is, so that a set means
//! the same to another process or program. This finds the descriptor again, at a cost that does not grow with the set.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use wire::hash::mix;

use super::class::{self, Class, class};
use super::column::Column;
use super::fdset::FdSet;
use crate::sys::memory::LazyArray;
use crate::sys::seqcell::SeqCell;
use crate::sys::{Fd, process};

/// An epoll set, the same through each of its descriptors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Set {
    id: u32,
    /// `process::forks` when this process made it.
    made_at: Option<u32>,
}

/// What a set keeps between waits. Sets may share one of these, which only costs them time.
pub struct Notes {
    /// The descriptors that may have an event of which the kernel knows nothing.
    pub suspects: FdSet,
    /// The kernel may have an event that the program must not see, even when nobody waits in the set.
    pub doubtful: AtomicBool,
    pub waits: AtomicU32,
    /// The suspect from which the next turn that is theirs begins.
    pub fair_after: AtomicU32,
    /// When reading the set anew last failed to explain an event, in milliseconds.
    pub puzzled_at: AtomicU32,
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
    /// A one-shot entry that has fired.
    Spent,
    /// The same, but the kernel may still report one hang-up.
    Disarmed,
}

/// The interest, its state, and the wait that last reported it.
type Cell = (SeqCell<Option<Interest>>, [AtomicU32; 2]);

/// A descriptor that is in more sets than this is looked up again in `/proc` when need be.
const SETS_OF_ONE: usize = 3;
const WAYS: usize = 4;
const NUMBER: u32 = (1 << 21) - 1;

static SETS: Column<SeqCell<Option<Set>>> = Column::new();
static CELLS: Column<[Cell; SETS_OF_ONE]> = Column::new();
static NOTES: [Notes; 64] = [const {
    Notes {
        suspects: FdSet::new(),
        doubtful: AtomicBool::new(false),
        waits: AtomicU32::new(0),
        fair_after: AtomicU32::new(0),
        puzzled_at: AtomicU32::new(0),
    }
}; 64];
/// Descriptors plus one below a few more bits of the hash, by a hash of their set and data. What finds no room in the first goes to the next.
static FEW: LazyArray<[AtomicU32; WAYS], 256> = LazyArray::new();
static MANY: LazyArray<[AtomicU32; 2 * WAYS], { 1 << 16 }> = LazyArray::new();
/// One more than the highest descriptor that was ever in a set.
static END: AtomicU32 = AtomicU32::new(0);

impl Set {
    #[inline]
    pub fn at(fd: Fd) -> Option<Self> {
        SETS.get(fd).filter(|_| class(fd) == Class::Set)?.get()?
    }

    /// Notes a set that is new to the table, and that this process has `made` or else found open.
    pub fn note(fd: Fd, made: bool) -> Option<Self> {
        static LAST: AtomicU32 = AtomicU32::new(0);
        Self { id: LAST.fetch_add(1, Relaxed), made_at: made.then(process::forks) }.put(fd)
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

    pub fn all(self) -> impl Iterator<Item = Entry> {
        (0..END.load(Relaxed) as i32).filter_map(move |number| self.entry(Fd(number)))
    }

    /// Adds or replaces the entry for `fd`.
    pub fn insert(self, fd: Fd, events: u32, data: u64, state: State) -> Option<Entry> {
        let (cells, interest) = (CELLS.make(fd)?, Interest { set: self, events, data });
        let holds = |wanted: Option<Set>| cells.iter().find(|cell| cell.0.get().flatten().map(|it| it.set) == wanted);
        let oldest = || cells.iter().min_by_key(|cell| cell.0.get().flatten().map(|it| it.set.id));
        let entry = Entry { fd, interest, cell: holds(Some(self)).or_else(|| holds(None)).or_else(oldest)? };
        entry.cell.0.set(Some(interest));
        entry.set_state(state);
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

#[derive(Clone, Copy)]
pub struct Entry {
    pub fd: Fd,
    pub interest: Interest,
    cell: &'static Cell,
}

impl Entry {
    #[inline]
    pub fn state(&self) -> State {
        let [state, _] = &self.cell.1;
        [State::Armed, State::Muted, State::Spent, State::Disarmed]
            .get(state.load(Relaxed) as usize)
            .copied()
            .unwrap_or(State::Armed)
    }

    #[inline]
    pub fn set_state(&self, new: State) {
        let [state, _] = &self.cell.1;
        state.store(new as u32, Relaxed);
    }

    #[inline]
    pub fn reported_in(&self) -> &AtomicU32 {
        let [_, wait] = &self.cell.1;
        wait
    }

    pub fn remove(&self) {
        self.cell.0.clear();
    }
}

/// The entries of `fd` in any set.
#[inline]
pub fn entries(fd: Fd) -> impl Iterator<Item = Entry> {
    CELLS.get(fd).into_iter().flatten().filter_map(move |cell| Some(Entry { fd, interest: cell.0.get()??, cell }))
}

/// Has the next wait in each set look at `fd`.
pub fn suspect(fd: Fd) {
    for notes in entries(fd).map(|entry| entry.interest.set.notes()) {
        notes.suspects.insert(fd);
        if class(fd) == Class::Particular {
            notes.doubtful.store(true, Relaxed);
        }
    }
}

#[inline]
pub(super) fn forget_all(fd: Fd) {
    if (fd.0 as u32) < END.load(Relaxed) {
        entries(fd).for_each(|entry| entry.remove());
    }
}
