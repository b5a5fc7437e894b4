//! Memory that comes straight from the kernel, zeroed, and costs nothing until it is touched.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicU64};
use core::{ptr, slice};

use super::errno::ENOMEM;
use super::sync::SeqCell;
use super::{Result, raw};

pub(super) fn map(len: usize) -> Result<*mut u8> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new anonymous mapping disturbs nothing.
    unsafe { raw!(SYS_mmap, 0, len, access, flags | libc::MAP_NORESERVE, -1_isize, 0) }.map(|at| at as *mut u8)
}

/// A word that is 0 in every child that gets a copy of this memory.
pub(super) fn wiped_on_fork() -> Result<&'static AtomicI32> {
    let page = map(size_of::<AtomicI32>())?;
    // SAFETY: the mapping is new, aligned, zeroed and never removed.
    unsafe {
        let _ = raw!(SYS_madvise, page, size_of::<AtomicI32>(), libc::MADV_WIPEONFORK);
        Ok(AtomicI32::from_ptr(page.cast()))
    }
}

/// Moves `value` to the arena for good. Unlike `Box::new`, this does not abort when memory runs out.
pub fn keep<T>(value: T) -> Result<&'static T> {
    let mut place = Vec::new();
    place.try_reserve_exact(1).map_err(|_| ENOMEM)?;
    place.push(value);
    place.leak().first().ok_or(ENOMEM)
}

/// Joins `parts` in the arena for good.
pub fn keep_bytes(parts: &[&[u8]]) -> Result<&'static [u8]> {
    let mut place = Vec::new();
    place.try_reserve_exact(parts.iter().map(|part| part.len()).sum()).map_err(|_| ENOMEM)?;
    parts.iter().for_each(|part| place.extend_from_slice(part));
    Ok(place.leak())
}

/// A buffer too large for a small stack.
pub struct Scratch {
    start: *mut u8,
    len: usize,
}

// SAFETY: the mapping belongs to this value alone.
unsafe impl Send for Scratch {}

impl Scratch {
    pub fn new(len: usize) -> Result<Self> {
        Ok(Self { start: map(len.max(1))?, len })
    }
}

impl Deref for Scratch {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping is ours until it is dropped.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is ours until it is dropped.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the mapping any more.
        let _ = unsafe { raw!(SYS_munmap, self.start, self.len.max(1)) };
    }
}

/// # Safety
/// All zero bytes must be a valid value.
pub unsafe trait Zeroed: Sync {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU64 {}
// SAFETY: version 0 is the empty cell.
unsafe impl<T: Copy + Send> Zeroed for SeqCell<T> {}

// SAFETY: both halves are.
unsafe impl<A: Zeroed, B: Zeroed> Zeroed for (A, B) {}

/// An array of `N` shared cells that is mapped when it is first written.
pub struct LazyArray<T, const N: usize>(AtomicPtr<[T; N]>, PhantomData<T>);

impl<T: Zeroed, const N: usize> LazyArray<T, N> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The cell at `index`, if the array exists yet.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: the pointer is null or a mapping that is never removed.
        unsafe { self.0.load(Acquire).as_ref() }?.get(index)
    }

    pub fn all(&self) -> Option<&[T; N]> {
        if self.0.load(Acquire).is_null() {
            let fresh = Scratch::new(size_of::<[T; N]>()).ok()?;
            // SAFETY: only advice. One touched cell must not cost a huge page.
            let _ = unsafe { raw!(SYS_madvise, fresh.start, fresh.len, libc::MADV_NOHUGEPAGE) };
            if self.0.compare_exchange(ptr::null_mut(), fresh.start.cast(), AcqRel, Acquire).is_ok() {
                core::mem::forget(fresh);
            }
        }
        // SAFETY: as in `get`; zeroed memory is a valid `T`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn make(&self, index: usize) -> Option<&T> {
        self.all()?.get(index)
    }
}
