//! The lock of a capture file, and cleaning up after a writer that was killed while it held it.
//!
//! The lock is a word of shared memory, which costs no system call. To show that it is alive, each process keeps a
//! kernel lock on the byte of the file whose number is its token.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use core::time::Duration;

use wire::hash::mix;

use crate::sys::shared::{CAPTURES, Common};
use crate::sys::time::Backoff;
use crate::sys::{Fd, lock, process};

/// A process loses its kernel lock when it closes any descriptor of the file, so a missing one proves nothing at once.
const GRACE: Duration = Duration::from_millis(20);

/// The thread that holds a lock with its signals open, if one does.
static INTERRUPTIBLE: AtomicUsize = AtomicUsize::new(0);

/// Sole use of the file among processes. Without hints appends are still whole, but their order is at risk.
pub struct Lock {
    /// The holder's token, then the start, length and checksum of the append that it is making.
    words: Option<&'static [AtomicU32; 5]>,
    file: u64,
    token: u32,
    /// It was taken from a dead process.
    inherited: bool,
    interruptible: bool,
}

impl Lock {
    /// Waits for the lock of the file with the identity `file`, which is open as `fd`.
    pub fn take(hints: Option<&'static Common>, fd: Fd, file: u64, token: u32) -> Self {
        // A signal handler must not wait for the call that it has interrupted.
        let hints = hints.filter(|_| INTERRUPTIBLE.load(Relaxed) != process::thread());
        let words = hints.and_then(|hints| hints.locks.get(file as usize % CAPTURES));
        let (mut backoff, mut free, mut dead, mut seen) = (Backoff::new(), 0, false, (0, Duration::ZERO));
        while let Some(Err(holder)) = words.map(|words| words[0].compare_exchange(free, token, Acquire, Relaxed)) {
            let waited = backoff.pause();
            seen = if holder == seen.0 { seen } else { (holder, waited) };
            dead = holder != 0 && waited - seen.1 > GRACE && !lock::is_byte_locked(fd, holder);
            // A holder that is stopped keeps nobody waiting for long.
            free = if dead || waited - seen.1 > Backoff::PATIENCE { holder } else { 0 };
        }
        Self { words, file, token, inherited: dead, interruptible: false }
    }

    /// Takes the lock if it is free, for a caller that is in no section.
    #[inline]
    pub fn try_take(hints: &'static Common, file: u64, token: u32) -> Option<Self> {
        let words = hints.locks.get(file as usize % CAPTURES)?;
        INTERRUPTIBLE.compare_exchange(0, process::thread(), Relaxed, Relaxed).ok()?;
        let held = words[0].compare_exchange(0, token, Acquire, Relaxed).is_ok();
        Some(Self { words: held.then_some(words), file, token, inherited: false, interruptible: true }).filter(|_| held)
    }

    fn describe(&self, start: u64, len: u32) -> [u32; 4] {
        [start as u32, (start >> 32) as u32, len, mix(mix(self.file, start), len.into()) as u32]
    }

    /// Notes an append of `len` bytes at `start`, which `SIGKILL` may cut short at any page boundary.
    pub fn announce(&self, start: u64, len: u32) {
        let places = self.words.into_iter().flatten().skip(1);
        places.zip(self.describe(start, len)).for_each(|(place, word)| place.store(word, Relaxed));
    }

    /// Where the append of a killed predecessor began, if a file of `size` bytes ends within it.
    pub fn torn_at(&self, size: u64, longest: u32) -> Option<u64> {
        let [_, low, high, len, sum] = self.words.filter(|_| self.inherited)?.each_ref().map(|word| word.load(Relaxed));
        let start = u64::from(low) | u64::from(high) << 32;
        let within = start < size && size - start < len.min(longest).into();
        (within && self.describe(start, len) == [low, high, len, sum]).then_some(start)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some([holder, ..]) = self.words {
            let _ = holder.compare_exchange(self.token, 0, Release, Relaxed);
        }
        if self.interruptible {
            INTERRUPTIBLE.store(0, Relaxed);
        }
    }
}
