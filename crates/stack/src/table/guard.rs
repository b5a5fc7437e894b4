//! Keeps a descriptor's number from changing its meaning while the library works on it behind the program's back.
//!
//! A wait moves pending connects on and changes epoll entries, on descriptors that its caller did not name. Such work
//! *holds* the number. The program's `close`, `dup2` and `epoll_ctl` *change* it: they turn new holders away and wait
//! for the present ones. A holder has its signals blocked and never waits for a change, so neither side can deadlock.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::time::Duration;

use super::column::Column;
use crate::sys::time::Backoff;
use crate::sys::{Fd, process, signal_free};

// The fields of a guard's word.
const HOLDER: u64 = 1;
const HOLDERS: u64 = 0x3fff * HOLDER;
const CHANGER: u64 = 1 << 14;
const CHANGERS: u64 = 0x3fff * CHANGER;
const GENERATION: u64 = 1 << 28;
const GENERATIONS: u64 = 0x3fff * GENERATION;
/// The counts are those of one process. In a forked child they belong to threads that do not exist.
const PROCESS_SHIFT: u32 = 42;

static GUARDS: Column<AtomicU64> = Column::new();

/// Tells one open file at a number from the next one there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Generation(u64);

#[inline(always)]
pub fn generation(fd: Fd) -> Generation {
    Generation(GUARDS.get(fd).map_or(0, |word| word.load(Relaxed) & GENERATIONS))
}

/// `word` without the counts that another process left in it.
#[inline]
fn own(word: u64) -> u64 {
    let process = process::memory_owner() as u64;
    if word >> PROCESS_SHIFT == process { word } else { process << PROCESS_SHIFT | word & GENERATIONS }
}

/// While this exists, the program can neither close the number nor change its epoll entries.
pub struct Held(Option<&'static AtomicU64>);

impl Held {
    /// `None` if the program is still changing the number after `timeout`. Only in a signal-free scope.
    pub fn take(fd: Fd, timeout: Duration) -> Option<Self> {
        let Some(word) = GUARDS.make(fd) else { return Some(Self(None)) };
        let join = |word| Some(own(word)).filter(|word| word & CHANGERS == 0).map(|word| word + HOLDER);
        let mut backoff = Backoff::new();
        while word.fetch_update(SeqCst, SeqCst, join).is_err() {
            if backoff.pause() > timeout {
                return None;
            }
        }
        Some(Self(Some(word)))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(word) = self.0 {
            word.fetch_sub(HOLDER, SeqCst);
        }
    }
}

/// Runs `work`, which must not block, while the number is held. `None` if the program is changing the number.
#[inline]
pub fn hold<T>(fd: Fd, work: impl FnOnce() -> T) -> Option<T> {
    signal_free::run(|| Held::take(fd, Duration::ZERO).map(|_held| work()))
}

/// Runs `call`, with which the program closes the number or changes its epoll entries.
#[inline]
pub fn change<T>(fd: Fd, call: impl FnOnce() -> T) -> T {
    let Some(word) = GUARDS.make(fd) else { return call() };
    let (Ok(before) | Err(before)) = word.fetch_update(SeqCst, SeqCst, |word| Some(own(word) + CHANGER));
    if own(before) & HOLDERS != 0 {
        await_holders(word);
    }
    let result = call();
    // A new generation has dropped this change from the count already.
    let still_counted = |now: u64| (now ^ before) & GENERATIONS == 0 && now & CHANGERS != 0;
    let _ = word.fetch_update(SeqCst, SeqCst, |now| still_counted(now).then(|| now - CHANGER));
    result
}

#[cold]
fn await_holders(word: &AtomicU64) {
    let mut backoff = Backoff::new();
    while own(word.load(SeqCst)) & HOLDERS != 0 {
        backoff.pause();
    }
}

/// Notes that the kernel has given the number to a new socket. Whatever closed the old one is over, even if its
/// thread was cancelled and will never say so.
#[inline]
pub fn renew(fd: Fd) {
    if let Some(word) = GUARDS.make(fd) {
        let next = |word: u64| word & !(CHANGERS | GENERATIONS) | word.wrapping_add(GENERATION) & GENERATIONS;
        let _ = word.fetch_update(SeqCst, SeqCst, |word| Some(next(word)));
    }
}
