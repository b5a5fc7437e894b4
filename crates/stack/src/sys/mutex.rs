//! A lock between threads that survives signal handlers and `fork`.

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::time::Backoff;
use super::{process, signal_free};

/// It is held only within a signal-free scope, so no handler can re-enter it. A forked child takes it over from a
/// thread that the fork left behind, and `T` must bear that.
pub struct Mutex<T> {
    /// The process whose thread holds the lock, or 0.
    holder: AtomicI32,
    value: UnsafeCell<T>,
}

// SAFETY: `holder` admits one thread of a process at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self { holder: AtomicI32::new(0), value: UnsafeCell::new(value) }
    }

    /// `work` must not take this lock again.
    #[inline(always)]
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        signal_free::run(|| {
            let me = process::memory_owner();
            let mut free = 0;
            let mut backoff = Backoff::new();
            while let Err(holder) = self.holder.compare_exchange(free, me, Acquire, Relaxed) {
                free = if holder == me { 0 } else { holder };
                backoff.pause();
            }
            // SAFETY: the lock is held.
            let result = work(unsafe { &mut *self.value.get() });
            self.holder.store(0, Release);
            result
        })
    }
}
