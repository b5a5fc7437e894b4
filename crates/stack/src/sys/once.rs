//! Values that are worked out at their first use. Threads that race each work one out, so nobody ever waits.

use core::marker::PhantomData;
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

pub struct OnceNumber(AtomicUsize);

impl OnceNumber {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// The first number that any `make` has given.
    #[inline]
    pub fn get_or_try(&self, make: impl FnOnce() -> Option<NonZeroUsize>) -> Option<NonZeroUsize> {
        NonZeroUsize::new(self.0.load(Acquire)).or_else(|| {
            let made = make()?;
            self.0.compare_exchange(0, made.get(), AcqRel, Acquire).map_or_else(NonZeroUsize::new, |_| Some(made))
        })
    }

    /// Like `get_or_try`, for any number but the largest.
    #[inline]
    pub fn get_or(&self, make: impl FnOnce() -> usize) -> usize {
        self.get_or_try(|| NonZeroUsize::new(make().wrapping_add(1))).map_or(usize::MAX, |number| number.get() - 1)
    }
}

pub struct OnceRef<T: 'static>(AtomicPtr<T>, PhantomData<&'static T>);

impl<T> OnceRef<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    #[inline(always)]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: only static references are stored.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// Stores `value` unless there is one, and gives the one that is there now.
    pub fn set(&self, value: &'static T) -> &'static T {
        let _ = self.0.compare_exchange(ptr::null_mut(), ptr::from_ref(value).cast_mut(), AcqRel, Acquire);
        self.get().unwrap_or(value)
    }
}
