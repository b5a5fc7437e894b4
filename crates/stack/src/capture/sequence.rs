//! How much of each connection a capture file holds, shared by both ends and by every process that has one.
//!
//! What an account says of the file is changed only under the lock of that file.

use core::cell::Cell;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::sys::memory::LazyArray;
use crate::sys::shared::{BUCKETS, Common};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    pub(super) fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

#[derive(Clone, Copy)]
pub struct Account<'a>(&'a [AtomicU32; WORDS]);

const WORDS: usize = 10;
/// The place of the first counter, after the key, the events, the time of the last use and the first sequence number.
const COUNTERS: usize = 4;

/// Changes to an account that others do not see yet. A writer that loses the capture's lock drops them.
pub struct Draft {
    shared: Account<'static>,
    /// The account as it was last read or published. `None` while it is new.
    base: Cell<Option<[u32; WORDS]>>,
    words: [AtomicU32; WORDS],
}

impl Draft {
    pub fn of(shared: Account<'static>) -> Self {
        let base = shared.read();
        Self { shared, base: Cell::new(Some(base)), words: base.map(AtomicU32::new) }
    }

    /// A blank account. It replaces the connection's old one, or else the one that is least likely to be missed.
    pub fn blank(shared_state: Option<&'static Common>, key: u64, origin: u32) -> Option<Self> {
        let worth = |account: &Account<'_>| (!account.is_over(), account.fields().2.load(Relaxed));
        let shared = Account::find(shared_state, key).or_else(|| bucket(shared_state, key)?.min_by_key(worth))?;
        let words = [key as u32 | 1, 0, 0, origin, 0, 0, 0, 0, 0, 0].map(AtomicU32::new);
        Some(Self { shared, base: Cell::new(None), words })
    }

    pub fn account(&self) -> Account<'_> {
        Account(&self.words)
    }

    /// Counters are added to, because a reader counts what it has read without the lock.
    pub fn publish(&self) {
        let now = self.account().read();
        let base = self.base.replace(Some(now));
        for (index, (shared, word)) in self.shared.0.iter().zip(now).enumerate().rev() {
            match base.and_then(|base| base.get(index).copied()) {
                Some(old) if old == word => {}
                Some(old) if index >= COUNTERS => _ = shared.fetch_add(word.wrapping_sub(old), Relaxed),
                _ => shared.store(word, Relaxed),
            }
        }
    }
}

/// The counters of one direction. They count bytes, or messages for QUIC, and wrap.
#[derive(Clone, Copy)]
pub enum Counter {
    /// In the file.
    Recorded,
    /// Taken by the receiver's calls.
    Read,
    /// Put in the file by the receiver.
    RecordedByReader,
}

#[derive(Clone, Copy)]
pub enum Event {
    /// This end writes to the file.
    Joined(Side),
    Finished(Side),
    Reset,
    /// This end has sent bytes that it could not append, so its peer records all that follows them too.
    Barred(Side),
}

impl Event {
    fn bit(self) -> u32 {
        match self {
            Self::Joined(side) => 1 << side as u32,
            Self::Finished(side) => 4 << side as u32,
            Self::Reset => 16,
            Self::Barred(side) => 32 << side as u32,
        }
    }
}

/// Without shared state a process keeps its own accounts, and a file that both ends name has the bytes twice.
fn bucket(shared_state: Option<&'static Common>, key: u64) -> Option<impl Iterator<Item = Account<'static>> + Clone> {
    static OWN: LazyArray<Common, 1> = LazyArray::new();
    Some(shared_state.or_else(|| OWN.make(0))?.sequences.get((key >> 32) as usize % BUCKETS)?.iter().map(Account))
}

impl Account<'static> {
    pub fn find(shared_state: Option<&'static Common>, key: u64) -> Option<Self> {
        bucket(shared_state, key)?.find(|account| account.fields().0.load(Relaxed) == key as u32 | 1)
    }
}

impl<'a> Account<'a> {
    fn fields(self) -> (&'a AtomicU32, &'a AtomicU32, &'a AtomicU32, &'a AtomicU32) {
        let [key, events, used_at, origin, ..] = self.0;
        (key, events, used_at, origin)
    }

    fn read(self) -> [u32; WORDS] {
        self.0.each_ref().map(|word| word.load(Relaxed))
    }

    pub fn touch(self, now: u32) {
        self.fields().2.store(now, Relaxed);
    }

    /// The sequence number of `side`'s SYN.
    pub fn origin(self, side: Side) -> u32 {
        self.fields().3.load(Relaxed).rotate_left(16 * side as u32)
    }

    pub fn has(self, event: Event) -> bool {
        self.fields().1.load(Relaxed) & event.bit() != 0
    }

    pub fn note(self, event: Event) {
        self.fields().1.fetch_or(event.bit(), Relaxed);
    }

    fn is_over(self) -> bool {
        let unused = self.fields().0.load(Relaxed) == 0;
        unused
            || self.has(Event::Reset)
            || self.has(Event::Finished(Side::Client)) && self.has(Event::Finished(Side::Server))
    }

    fn counter(self, sender: Side, counter: Counter) -> Option<&'a AtomicU32> {
        self.0.get(COUNTERS + 3 * sender as usize + counter as usize)
    }

    pub fn count(self, sender: Side, counter: Counter) -> u32 {
        self.counter(sender, counter).map_or(0, |count| count.load(Relaxed))
    }

    /// Counts `amount` as read if all of it is in the file, and tells whether it is.
    pub fn read_if_recorded(self, sender: Side, amount: usize) -> bool {
        let within = |read: &u32| self.count(sender, Counter::Recorded).wrapping_sub(*read) as i32 >= 0;
        let advance = |read: u32| Some(read.wrapping_add(amount as u32)).filter(within);
        self.counter(sender, Counter::Read).is_some_and(|read| read.fetch_update(Relaxed, Relaxed, advance).is_ok())
    }

    pub fn add(self, sender: Side, counter: Counter, amount: usize) {
        if let Some(count) = self.counter(sender, counter) {
            count.fetch_add(amount as u32, Relaxed);
        }
    }
}
