//! Memory that comes straight from the kernel, zeroed, and costs nothing until it is touched.

use core::ffi::c_int;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut, Range};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32, AtomicU64};
use core::{ptr, slice};

use super::call::raw;
use super::errno::{ENOMEM, Result};
use super::runtime;

pub fn map(len: usize) -> Result<*mut u8> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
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

/// Sets the access to the pages that `range` touches.
///
/// # Safety
/// Nothing needs the access that is taken away.
pub unsafe fn protect(range: Range<usize>, access: c_int) -> Result<()> {
    let start = range.start & !(runtime::page_size() - 1);
    // SAFETY: as promised.
    unsafe { raw!(SYS_mprotect, start, range.end - start, access) }.map(drop)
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

    /// The buffer as values that any bytes make valid.
    pub fn cells<T: Zeroed + Copy>(&mut self) -> &mut [T] {
        // SAFETY: the mapping is aligned to a page, and the types that are both of these are plain numbers.
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.len / size_of::<T>().max(1)) }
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

/// Lends `work` room for `count` values, with whatever an earlier use left there. The first few users at a time get
/// it without a system call. A thread that is cancelled meanwhile leaks it.
#[inline]
pub fn with_room<T: Zeroed + Copy, R>(count: usize, work: impl FnOnce(&mut [T]) -> R) -> Result<R> {
    const KEPT_LEN: usize = 256 << 10;
    static KEPT: [AtomicPtr<u8>; 16] = [const { AtomicPtr::new(ptr::null_mut()) }; 16];
    let len = count.checked_mul(size_of::<T>()).ok_or(ENOMEM)?.max(KEPT_LEN);
    let take = |place: &AtomicPtr<u8>| Some(place.swap(ptr::null_mut(), Acquire)).filter(|start| !start.is_null());
    let start = KEPT.iter().filter(|_| len == KEPT_LEN).find_map(take).map_or_else(|| map(len), Ok)?;
    let mut scratch = core::mem::ManuallyDrop::new(Scratch { start, len });
    let result = work(scratch.cells().get_mut(..count).unwrap_or_default());
    let give = |place: &AtomicPtr<u8>| place.compare_exchange(ptr::null_mut(), start, AcqRel, Relaxed).is_ok();
    if len != KEPT_LEN || !KEPT.iter().any(give) {
        drop(core::mem::ManuallyDrop::into_inner(scratch));
    }
    Ok(result)
}

/// A value too large for the library's image, which is mapped when it is first used.
pub struct Large<T>(Option<&'static mut T>)
where
    T: 'static;

impl<T: Zeroed> Large<T> {
    pub const fn new() -> Self {
        Self(None)
    }

    pub fn get(&mut self) -> Result<&mut T> {
        if self.0.is_none() {
            // SAFETY: the mapping is new and never removed, and zeroed memory is a valid `T`.
            self.0 = unsafe { map_sparse(size_of::<T>())?.cast::<T>().as_mut() };
        }
        self.0.as_deref_mut().ok_or(ENOMEM)
    }
}

/// One touched cell of this must not cost a huge page.
fn map_sparse(len: usize) -> Result<*mut u8> {
    let start = map(len)?;
    if len >= 1 << 20 {
        // SAFETY: only advice.
        let _ = unsafe { raw!(SYS_madvise, start, len, libc::MADV_NOHUGEPAGE) };
    }
    Ok(start)
}

/// # Safety
/// All zero bytes must be a valid value, and if the type is `Copy`, any bytes.
pub unsafe trait Zeroed {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU32 {}
// SAFETY: an integer.
unsafe impl Zeroed for u64 {}
// SAFETY: an integer.
unsafe impl Zeroed for usize {}
// SAFETY: integers.
unsafe impl Zeroed for wire::seccomp::Instruction {}
// SAFETY: integers.
unsafe impl Zeroed for wire::index::Index {}
// SAFETY: integers and raw pointers.
unsafe impl Zeroed for libc::mmsghdr {}
// SAFETY: each element is.
unsafe impl<T: Zeroed, const N: usize> Zeroed for [T; N] {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU64 {}
// SAFETY: a null pointer is the array that is not mapped yet.
unsafe impl<T, const N: usize> Zeroed for LazyArray<T, N> {}
// SAFETY: both halves are.
unsafe impl<A: Zeroed, B: Zeroed> Zeroed for (A, B) {}

pub const fn zeroed<T: Zeroed>() -> T {
    // SAFETY: that is what the trait says.
    unsafe { core::mem::zeroed() }
}

/// An array of `N` shared cells that is mapped when it is first written.
pub struct LazyArray<T, const N: usize>(AtomicPtr<[T; N]>, PhantomData<T>);

impl<T: Zeroed + Sync, const N: usize> LazyArray<T, N> {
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
            let fresh = Scratch { start: map_sparse(size_of::<[T; N]>()).ok()?, len: size_of::<[T; N]>() };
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
