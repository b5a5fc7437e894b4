//! What each end of a connection would have told its peer in TCP's headers, and a Unix socket cannot.
//!
//! A Unix socket resets its peer exactly when it closes with data unread. TCP gives the end of the stream instead if
//! that end had finished writing, and a reset also for `SO_LINGER` 0. The closed end can no longer say so, so it
//! leaves a hint beforehand. Another connection's may push it out; then the Unix socket's own answer stands.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use wire::Flow;

use super::directory::{Access, Directory};
use super::hints;
use crate::sys::shared::{Common, Hints};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Intent {
    /// It was shut for writing.
    pub finished: bool,
    /// Closing it resets the connection.
    pub aborts: bool,
    /// It has reset the connection already, whether it is closed or not.
    pub has_reset: bool,
    /// The binary logarithm of its `SO_RCVBUF`, or 0 if it has not set one.
    pub window: u8,
    /// It keeps the account of its capture in these hints, as a client of format 1 does not.
    pub captures: bool,
}

const FINISHED: u32 = 1;
const ABORTS: u32 = 2;
const CAPTURES: u32 = 0x80;
const HAS_RESET: u32 = 0x100;
/// The bits of a word that tell its flow from others in the same place, here and in format 1.
const MARK: u32 = !0x1ff;
const FORMAT_1_MARK: u32 = !(FINISHED | ABORTS);

impl Intent {
    fn bits(self) -> u32 {
        u32::from(self.finished) * FINISHED
            + u32::from(self.aborts) * ABORTS
            + (u32::from(self.window & 31) << 2)
            + u32::from(self.captures) * CAPTURES
            + u32::from(self.has_reset) * HAS_RESET
    }

    fn of(bits: u32) -> Self {
        Self {
            finished: bits & FINISHED != 0,
            aborts: bits & ABORTS != 0,
            window: (bits >> 2 & 31) as u8,
            captures: bits & CAPTURES != 0,
            has_reset: bits & HAS_RESET != 0,
        }
    }
}

fn hash(directory: Directory, flow: Flow) -> u64 {
    flow.to.hash(flow.from.hash(directory.identity()))
}

/// Most networks never have an intent, and their processes need not touch a page for each connection.
fn bucket(hints: &Hints, hash: u64) -> &[AtomicU32] {
    let bucket = hints.intents.get((hash >> 32) as usize % hints.intents.len());
    bucket.filter(|_| hints.has_intents.load(Relaxed) != 0).map_or(&[], |bucket| bucket)
}

fn own_word(hints: &Hints, hash: u64) -> Option<&AtomicU32> {
    bucket(hints, hash).iter().find(|word| word.load(Relaxed) & MARK == hash as u32 & MARK)
}

fn word_of_format_1(common: &Common, hash: u64) -> Option<&AtomicU32> {
    common.intents.get((hash >> 32) as usize % common.intents.len())
}

/// Replaces the hint for the sender of `flow`, which may be that of an earlier connection.
#[inline(never)]
pub fn tell(directory: Directory, flow: Flow, intent: Intent) {
    let (hash, bits) = (hash(directory, flow), intent.bits());
    if bits != 0 {
        hints::current(directory, Access::Write);
    } else {
        hints::known(directory);
    }
    for hints in hints::all(directory) {
        if bits != 0 && hints.has_intents.load(Relaxed) == 0 {
            hints.has_intents.store(1, Relaxed);
        }
        let new = if bits == 0 { 0 } else { hash as u32 & MARK | bits };
        match own_word(hints, hash) {
            Some(word) => word.store(new, Relaxed),
            None if bits != 0 => insert(bucket(hints, hash), new),
            None => {}
        }
    }
    if let Some(word) = hints::format_1().and_then(|common| word_of_format_1(common, hash)) {
        let (mark, bits) = (hash as u32 & FORMAT_1_MARK, bits & !FORMAT_1_MARK);
        if bits != 0 || word.load(Relaxed) & FORMAT_1_MARK == mark {
            word.store(mark | bits, Relaxed);
        }
    }
}

/// Takes a free word, or else one whose loss matters least.
fn insert(bucket: &[AtomicU32], new: u32) {
    if !bucket.iter().any(|word| word.compare_exchange(0, new, Relaxed, Relaxed).is_ok()) {
        let from_anywhere = bucket.iter().cycle().skip((new >> 9) as usize % 8).take(bucket.len());
        from_anywhere
            .min_by_key(|word| word.load(Relaxed) & ABORTS)
            .into_iter()
            .for_each(|word| word.store(new, Relaxed));
    }
}

/// What the sender of `flow` has told.
#[inline(never)]
pub fn ask(directory: Directory, flow: Flow) -> Intent {
    let hash = hash(directory, flow);
    let of_format_1 = || {
        let word = word_of_format_1(hints::format_1()?, hash)?.load(Relaxed) ^ hash as u32 & FORMAT_1_MARK;
        (word & FORMAT_1_MARK == 0).then_some(word)
    };
    hints::current(directory, Access::Write);
    let told = hints::all(directory).find_map(|hints| own_word(hints, hash)).map(|word| word.load(Relaxed));
    told.or_else(of_format_1).map(Intent::of).unwrap_or_default()
}
