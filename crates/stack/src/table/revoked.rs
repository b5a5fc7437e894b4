//! Tells whether an epoll event that a thread has in hand may be one that the program must no longer get.
//!
//! The kernel hands an event to one thread, which translates it a moment later. In that moment another thread may
//! remove the entry, or report a one-shot entry itself, after which the program may free what the event points to.
//! That thread *revokes* the entry, and the first one learns of it here.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use crate::sys::memory::LazyArray;

const SLOTS: usize = 4096;
/// The low bits of a slot are a part of the entry's hash, and the rest are the time.
const HASH_BITS: u32 = 20;
const HASH: u64 = (1 << HASH_BITS) - 1;

static CLOCK: AtomicU64 = AtomicU64::new(0);
static LATEST: LazyArray<AtomicU64, SLOTS> = LazyArray::new();

/// A point in the order of this process's changes to epoll entries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub(super) u64);

impl Moment {
    #[inline(always)]
    pub fn now() -> Self {
        Self(CLOCK.load(SeqCst))
    }

    /// A moment that is later than all before it.
    pub fn next() -> Self {
        Self(CLOCK.fetch_add(1, SeqCst) + 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Revoked {
    No,
    /// Another entry that shares the slot was revoked, and may have hidden this one.
    Perhaps,
    Yes,
}

pub(super) fn note(hash: u64) {
    if let Some(slot) = LATEST.make(hash as usize % SLOTS) {
        slot.fetch_max(Moment::next().0 << HASH_BITS | hash >> 32 & HASH, SeqCst);
    }
}

#[inline(always)]
pub(super) fn since(moment: Moment, hash: u64) -> Revoked {
    match LATEST.get(hash as usize % SLOTS).map_or(0, |slot| slot.load(SeqCst)) {
        latest if latest >> HASH_BITS <= moment.0 => Revoked::No,
        latest if latest & HASH == hash >> 32 & HASH => Revoked::Yes,
        _ => Revoked::Perhaps,
    }
}
