//! The lock of a capture file, and cleaning up after a writer that was killed while it held it.
//!
//! The lock is a word of shared memory, which costs no system call. To show that it is alive, each process keeps a
//! kernel lock on the byte of the file whose number is its token. The lock is taken away from a holder that is dead or
//! stopped, so a holder asks `is_held` before it changes anything that others see.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use core::time::Duration;

use wire::hash::mix;

use crate::sys::shared::{CAPTURES, Common};
use crate::sys::time::Backoff;
use crate::sys::{Fd, fs, lock, process};

pub const LONGEST_APPEND: usize = 80 << 10;
/// A process loses its kernel lock when it closes any descriptor of the file, so a missing one proves nothing at once.
const GRACE: Duration = Duration::from_millis(20);
/// A waiter asks what has become of the holder only after this long.
const BRIEF: Duration = Duration::from_micros(200);
/// A holder that cannot be seen to be stopped, as in a frozen cgroup, is taken to be so after this long.
const LONGEST_HOLD: Duration = Duration::from_millis(500);

/// The thread that holds a lock with its signals open, if one does.
static INTERRUPTIBLE: AtomicUsize = AtomicUsize::new(0);

/// Sole use of the file among processes. Without shared state appends are still whole, but their order is at risk.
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
    pub fn take(shared_state: Option<&'static Common>, fd: Fd, file: u64, token: u32) -> Self {
        // A signal handler must not wait for the call that it has interrupted.
        let shared_state = shared_state.filter(|_| INTERRUPTIBLE.load(Relaxed) != process::thread());
        let words = shared_state.and_then(|shared_state| shared_state.locks.get(file as usize % CAPTURES));
        let mut lock = Self { words, file, token, inherited: false, interruptible: false };
        lock.acquire(fd);
        lock
    }

    /// Waits until the lock is free, or its holder is dead or stopped. `fd` is the capture.
    fn acquire(&mut self, fd: Fd) {
        let Some([word, ..]) = self.words else { return };
        let mut backoff = Backoff::new();
        let mut expected = 0;
        let mut last_holder = 0;
        let mut since = Duration::ZERO;
        self.inherited = false;
        while let Err(holder) = word.compare_exchange(expected, self.token, Acquire, Relaxed) {
            let waited = backoff.pause();
            if holder != last_holder {
                (last_holder, since) = (holder, waited);
            }
            let held_for = waited - since;
            let process = (holder != 0 && held_for > BRIEF).then(|| lock::holder_of_byte(fd, holder)).flatten();
            self.inherited = holder != 0 && held_for > GRACE && process.is_none();
            let is_stopped = held_for > LONGEST_HOLD || process.is_some_and(fs::is_stopped);
            expected = if self.inherited || is_stopped { holder } else { 0 };
        }
    }

    /// Takes the lock again after it was taken away, and gives the size of the capture `fd`. What a writer that was
    /// killed meanwhile has left of its last append is cut off.
    #[cold]
    pub fn regain(&mut self, fd: Fd) -> u64 {
        self.acquire(fd);
        self.repair(fd, fd.status().map_or(0, |status| status.size))
    }

    /// False if another process has taken the lock away.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.words.is_none_or(|[holder, ..]| holder.load(Acquire) == self.token)
    }

    /// Takes the lock if it is free, for a caller that is in no signal-free scope.
    #[inline]
    pub fn try_take(shared_state: &'static Common, file: u64, token: u32) -> Option<Self> {
        let words = shared_state.locks.get(file as usize % CAPTURES)?;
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

    /// Cuts off the append of a killed predecessor, if the file of `size` bytes ends within it. Gives the new size.
    pub fn repair(&self, fd: Fd, size: u64) -> u64 {
        let Some(words) = self.words.filter(|_| self.inherited) else { return size };
        let [_, low, high, len, sum] = words.each_ref().map(|word| word.load(Relaxed));
        let start = u64::from(low) | u64::from(high) << 32;
        let within = start < size && size - start < len.min(LONGEST_APPEND as u32).into();
        let is_torn = within && self.describe(start, len) == [low, high, len, sum];
        if is_torn && fd.truncate(start).is_ok() { start } else { size }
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
