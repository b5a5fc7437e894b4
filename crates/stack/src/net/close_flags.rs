//! What each end of a connection would have told its peer in TCP's headers, and a Unix socket cannot.
//!
//! A Unix socket resets its peer exactly when it closes with data unread. TCP gives the end of the stream instead if
//! that end had finished writing, and a reset also for `SO_LINGER` 0. The closed end can no longer say so, so it
//! leaves close flags beforehand. Another connection's may push them out; then the Unix socket's own answer stands.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use wire::Flow;

use super::directory::{Access, Directory};
use super::shared_state;
use crate::config::Settings;
use crate::sys::shared::{Common, SharedState};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct CloseFlags {
    /// It was shut for writing.
    pub finished: bool,
    /// Closing it resets the connection.
    pub aborts: bool,
    /// It has reset the connection already, whether it is closed or not.
    pub has_reset: bool,
    /// The binary logarithm of its `SO_RCVBUF`, or 0 if it has not set one.
    pub window: u8,
    /// It keeps the account of its capture in this shared state, as a client of format 1 does not.
    pub captures: bool,
}

const FINISHED: u32 = 1;
const ABORTS: u32 = 2;
const CAPTURES: u32 = 0x80;
const HAS_RESET: u32 = 0x100;
/// The bits of a word that tell its flow from others in the same place, here and in format 1.
const MARK: u32 = !0x1ff;
const FORMAT_1_MARK: u32 = !(FINISHED | ABORTS);

impl CloseFlags {
    /// Those of an end that has reset its connection, after it had `finished` writing or before.
    pub fn of_reset(finished: bool) -> Self {
        Self { finished, aborts: true, has_reset: true, ..Self::default() }
    }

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

fn hash(settings: &'static Settings, flow: Flow) -> u64 {
    flow.to.hash(flow.from.hash(Directory::at(settings.directory).identity() ^ settings.scope_of(flow)))
}

/// Most networks never have close flags, and their processes need not touch a page for each connection.
fn bucket(shared_state: &SharedState, hash: u64) -> &[AtomicU32] {
    let bucket = shared_state.close_flags.get((hash >> 32) as usize % shared_state.close_flags.len());
    bucket.filter(|_| shared_state.has_close_flags.load(Relaxed) != 0).map_or(&[], |bucket| bucket)
}

fn own_word(shared_state: &SharedState, hash: u64) -> Option<&AtomicU32> {
    bucket(shared_state, hash).iter().find(|word| word.load(Relaxed) & MARK == hash as u32 & MARK)
}

fn word_of_format_1(common: &Common, hash: u64) -> Option<&AtomicU32> {
    common.close_flags.get((hash >> 32) as usize % common.close_flags.len())
}

/// Replaces the close flags of the sender of `flow`, which may be those of an earlier connection.
#[inline(never)]
pub fn tell(settings: &'static Settings, flow: Flow, close_flags: CloseFlags) {
    let directory = Directory::at(settings.directory);
    let hash = hash(settings, flow);
    let bits = close_flags.bits();
    if bits != 0 {
        shared_state::current(directory, Access::Write);
    } else {
        shared_state::known(directory);
    }
    for shared_state in shared_state::all(directory) {
        if bits != 0 && shared_state.has_close_flags.load(Relaxed) == 0 {
            shared_state.has_close_flags.store(1, Relaxed);
        }
        let new = if bits == 0 { 0 } else { hash as u32 & MARK | bits };
        match own_word(shared_state, hash) {
            Some(word) => word.store(new, Relaxed),
            None if bits != 0 => insert(bucket(shared_state, hash), new),
            None => {}
        }
    }
    if let Some(word) = shared_state::format_1().and_then(|common| word_of_format_1(common, hash)) {
        let mark = hash as u32 & FORMAT_1_MARK;
        let bits = bits & !FORMAT_1_MARK;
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
pub fn ask(settings: &'static Settings, flow: Flow) -> CloseFlags {
    let directory = Directory::at(settings.directory);
    let hash = hash(settings, flow);
    let of_format_1 = || {
        let word = word_of_format_1(shared_state::format_1()?, hash)?.load(Relaxed) ^ hash as u32 & FORMAT_1_MARK;
        (word & FORMAT_1_MARK == 0).then_some(word)
    };
    shared_state::current(directory, Access::Write);
    let told = shared_state::all(directory)
        .find_map(|shared_state| own_word(shared_state, hash))
        .map(|word| word.load(Relaxed));
    told.or_else(of_format_1).map(CloseFlags::of).unwrap_or_default()
}
