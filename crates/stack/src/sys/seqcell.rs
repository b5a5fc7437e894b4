//! A value that threads share without ever waiting for each other.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, fence};
use core::time::Duration;

use super::errno::EAGAIN;
use super::memory::Zeroed;
use super::time::Backoff;

/// A cached value that nobody waits for: while it is being written, readers miss and other writers give up.
pub struct SeqCell<T> {
    /// 0 when empty, odd during a write.
    version: AtomicU32,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: `version` admits one writer at a time, and a reader discards a copy that a write overlapped.
unsafe impl<T: Copy + Send> Sync for SeqCell<T> {}

impl<T: Copy> SeqCell<T> {
    pub const fn new() -> Self {
        Self { version: AtomicU32::new(0), value: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    #[inline]
    pub fn get(&self) -> Option<T> {
        let version = self.version.load(Acquire);
        // SAFETY: the copy stays `MaybeUninit` until it is known to be whole.
        let copy = unsafe { self.value.get().read_volatile() };
        fence(Acquire);
        let whole = version != 0 && version & 1 == 0 && self.version.load(Relaxed) == version;
        // SAFETY: a finished write stored it, and none began since.
        whole.then(|| unsafe { copy.assume_init() })
    }

    /// Like `get`, but it waits a little for a write that is under way. Only a signal handler that has interrupted
    /// the write, or a child that was forked during it, still misses.
    #[inline]
    pub fn get_settled(&self) -> Option<T> {
        self.get().or_else(|| self.is_set().then(|| self.await_write()).flatten())
    }

    #[cold]
    fn await_write(&self) -> Option<T> {
        Backoff::new().retry(Duration::from_millis(50), || self.get().ok_or(EAGAIN)).ok()
    }

    /// Whether a value was ever stored.
    #[inline(always)]
    pub fn is_set(&self) -> bool {
        self.version.load(Relaxed) != 0
    }

    pub fn set(&self, value: T) {
        let version = self.version.load(Relaxed) & !1;
        if self.version.compare_exchange(version, version | 1, Acquire, Relaxed).is_ok() {
            fence(Release);
            // SAFETY: the odd version keeps other writers out.
            unsafe { self.value.get().write_volatile(MaybeUninit::new(value)) };
            self.version.store(version.wrapping_add(2).max(2), Release);
        }
    }
}

impl<T: Copy> SeqCell<Option<T>> {
    /// Writes nothing to a cell that was never used, whose page may so stay untouched.
    #[inline]
    pub fn clear(&self) {
        if self.is_set() {
            self.set(None);
        }
    }
}

// SAFETY: version 0 is the empty cell.
unsafe impl<T: Copy + Send> Zeroed for SeqCell<T> {}
