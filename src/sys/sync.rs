//! Sharing between threads in ways that survive signal handlers and `fork`.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32, fence};

use super::process::{self, Backoff, SignalsHeld};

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

/// A lock for short work that must not be interrupted. Signals wait while it is held, so no handler can re-enter it,
/// and a forked child takes it over from a thread that the fork left behind. `T` must bear that.
pub struct ProcessLock<T> {
    /// The process whose thread holds the lock, or 0.
    holder: AtomicI32,
    value: UnsafeCell<T>,
}

// SAFETY: `holder` admits one thread of a process at a time.
unsafe impl<T: Send> Sync for ProcessLock<T> {}

pub struct Guard<'a, T> {
    lock: &'a ProcessLock<T>,
    _signals: SignalsHeld,
}

impl<T> ProcessLock<T> {
    pub const fn new(value: T) -> Self {
        Self { holder: AtomicI32::new(0), value: UnsafeCell::new(value) }
    }

    pub fn lock(&self) -> Guard<'_, T> {
        let signals = SignalsHeld::new();
        let (me, mut free, mut backoff) = (process::memory_owner(), 0, Backoff::new());
        while let Err(holder) = self.holder.compare_exchange(free, me, Acquire, Relaxed) {
            free = if holder == me { 0 } else { holder };
            backoff.pause();
        }
        Guard { lock: self, _signals: signals }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        self.lock.holder.store(0, Release);
    }
}
