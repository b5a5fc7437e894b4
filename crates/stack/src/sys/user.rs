//! The program's memory. A bad pointer must give `EFAULT`, as it would from the kernel, and not a crash.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ops::Range;
use core::slice;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use libc::iovec;

use super::call::raw;
use super::errno::{EFAULT, EINVAL, Errno, Result};
use super::runtime;

/// The smallest page of either architecture.
const PAGE: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read = 0,
    Write = 1,
}

/// Pages that the kernel has vouched for, each with its `Access` in the low bit. A program that uses its buffers
/// again therefore pays no system call.
static KNOWN: [AtomicUsize; 512] = [const { AtomicUsize::new(0) }; 512];

#[inline]
pub fn check(start: *const c_void, len: usize, access: Access) -> Result<()> {
    if len == 0 {
        return Ok(());
    }
    let last = start.addr().checked_add(len - 1).filter(|_| start.addr() >= PAGE).ok_or(EFAULT)?;
    let slot = |page: usize| KNOWN.get(page % KNOWN.len());
    let known = |page| {
        slot(page)
            .map(|slot| slot.load(Relaxed))
            .is_some_and(|entry| entry >> 1 == page && entry & 1 >= access as usize)
    };
    let pages = start.addr() / PAGE..last / PAGE + 1;
    if !pages.clone().all(known) {
        ask_kernel(start.addr()..last + 1, access)?;
        pages
            .take(KNOWN.len())
            .for_each(|page| _ = slot(page).map(|slot| slot.store(page << 1 | access as usize, Relaxed)));
    }
    Ok(())
}

#[cold]
fn ask_kernel(range: Range<usize>, access: Access) -> Result<()> {
    let here = (&raw const range).addr();
    let stack_end = (runtime::get().stack_end)();
    let on_main_stack = here <= range.start && range.end <= stack_end && stack_end - here < 1 << 20;
    if on_main_stack {
        return Ok(());
    }
    let populate = |range: Range<usize>| {
        // SAFETY: this only faults pages in, as using them would.
        unsafe {
            let start = range.start & !(runtime::page_size() - 1);
            raw!(SYS_madvise, start, range.end - start, libc::MADV_POPULATE_READ + access as i32)
        }
    };
    match populate(range) {
        // Before Linux 5.14 the advice is unknown and fails for every page. Then the pointer is trusted.
        Err(Errno(libc::EINVAL | libc::ENOMEM | libc::EFAULT)) if populate(here..here + 1).is_ok() => Err(EFAULT),
        _ => Ok(()),
    }
}

/// # Safety
/// If the memory exists, nothing changes it during `'a`.
#[inline]
pub unsafe fn slice<'a, T>(start: *const T, count: usize) -> Result<&'a [T]> {
    check(start.cast(), count.checked_mul(size_of::<T>()).ok_or(EFAULT)?, Access::Read)?;
    // SAFETY: checked above, and as promised.
    Ok(if count == 0 { &[] } else { unsafe { slice::from_raw_parts(start, count) } })
}

/// # Safety
/// If the memory exists, nothing else uses it during `'a`.
#[inline]
pub unsafe fn slice_mut<'a, T>(start: *mut T, count: usize) -> Result<&'a mut [T]> {
    check(start.cast(), count.checked_mul(size_of::<T>()).ok_or(EFAULT)?, Access::Write)?;
    // SAFETY: checked above, and as promised.
    Ok(if count == 0 { &mut [] } else { unsafe { slice::from_raw_parts_mut(start, count) } })
}

/// # Safety
/// Every bit pattern is a valid `T`.
#[inline]
pub unsafe fn read<T>(source: *const T) -> Result<T> {
    // SAFETY: checked first, and as promised.
    check(source.cast(), size_of::<T>(), Access::Read).map(|()| unsafe { source.read_unaligned() })
}

/// # Safety
/// If the memory exists, it may be overwritten.
#[inline]
pub unsafe fn write<T>(target: *mut T, value: T) -> Result<()> {
    // SAFETY: checked first, and as promised.
    check(target.cast(), size_of::<T>(), Access::Write).map(|()| unsafe { target.write_unaligned(value) })
}

#[derive(Clone, Copy)]
enum Parts<'a> {
    One(iovec),
    Many(&'a [iovec]),
}

/// Payload in one or more buffers. The kernel checks them when it copies; we check when we do.
#[derive(Clone, Copy)]
pub struct Data<'a>(Parts<'a>);

impl<'a> Data<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        // SAFETY: the bytes are borrowed for `'a`.
        unsafe { Self::one(bytes.as_ptr().cast(), bytes.len()) }
    }

    /// # Safety
    /// If the memory exists, it stays during `'a`.
    #[inline]
    pub unsafe fn one(start: *const c_void, len: usize) -> Self {
        Self(Parts::One(iovec { iov_base: start.cast_mut(), iov_len: len }))
    }

    /// # Safety
    /// As for `one`, for the list and each buffer.
    #[inline]
    pub unsafe fn many(parts: *const iovec, count: usize) -> Result<Self> {
        // SAFETY: as promised.
        let parts = unsafe { slice(parts, count) }?;
        let negative = parts.iter().any(|part| part.iov_len > isize::MAX as usize);
        if negative { Err(EINVAL) } else { Ok(Self(Parts::Many(parts))) }
    }

    #[inline]
    pub(super) fn parts(&self) -> &[iovec] {
        match &self.0 {
            Parts::One(part) => slice::from_ref(part),
            Parts::Many(parts) => parts,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.parts().iter().fold(0, |sum, part| sum.saturating_add(part.iov_len))
    }

    /// The bytes, if they lie in one buffer. The same care applies as for `bytes`.
    #[inline]
    pub fn whole(&self) -> Option<&[u8]> {
        self.pieces(0..self.len()).next().or(Some(&[])).filter(|piece| piece.len() == self.len())
    }

    #[inline]
    pub fn is_one_buffer(&self) -> bool {
        self.parts().len() == 1
    }

    pub fn check(&self) -> Result<()> {
        self.parts().iter().try_for_each(|part| check(part.iov_base, part.iov_len, Access::Read))
    }

    /// The parts of the buffers that make up `range`. None is empty.
    fn spans(&self, range: Range<usize>) -> impl Iterator<Item = iovec> {
        let mut skip = range.start;
        let mut left = range.len();
        self.parts().iter().filter_map(move |part| {
            let start = part.iov_base.wrapping_byte_add(skip);
            let len = part.iov_len.saturating_sub(skip).min(left);
            (skip, left) = (skip.saturating_sub(part.iov_len), left - len);
            (len > 0).then_some(iovec { iov_base: start, iov_len: len })
        })
    }

    /// Use it only for bytes that the kernel has just copied, or after `check`.
    fn pieces(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        // SAFETY: within a buffer that is known to exist.
        self.spans(range).map(|span| unsafe { slice::from_raw_parts(span.iov_base.cast(), span.iov_len) })
    }

    fn gather(&self, range: Range<usize>, mut out: &mut [u8]) {
        for piece in self.pieces(range) {
            let len = piece.len().min(out.len());
            if let (Some(place), Some(piece)) = (out.split_off_mut(..len), piece.get(..len)) {
                place.copy_from_slice(piece);
            }
        }
    }

    /// Copies as much as fits. The same care applies as for `bytes`.
    pub fn copy_to(&self, out: &mut [u8]) {
        self.gather(0..out.len(), out);
    }

    /// The bytes in `range`, gathered in `spare` if they lie in several buffers. Call it only for bytes that the
    /// kernel has just copied, or after `check`.
    pub fn bytes<'b>(&'b self, range: Range<usize>, spare: &'b mut [u8]) -> &'b [u8] {
        self.pieces(range.clone()).next().filter(|piece| piece.len() == range.len()).unwrap_or_else(|| {
            self.gather(range.clone(), spare);
            spare.get(..range.len()).unwrap_or_default()
        })
    }
}

/// Buffers that the kernel may fill.
#[derive(Clone, Copy)]
pub struct Room<'a>(Data<'a>, PhantomData<&'a mut [u8]>);

impl<'a> Room<'a> {
    pub fn of(bytes: &'a mut [u8]) -> Self {
        // SAFETY: the bytes are borrowed mutably for `'a`.
        unsafe { Self::new(Data::one(bytes.as_mut_ptr().cast(), bytes.len())) }
    }

    /// # Safety
    /// The buffers may be overwritten.
    #[inline]
    pub unsafe fn new(buffers: Data<'a>) -> Self {
        Self(buffers, PhantomData)
    }

    #[inline]
    pub fn data(&self) -> Data<'a> {
        self.0
    }

    /// What is left of the first buffer that `done` bytes do not fill.
    pub fn after(self, done: usize) -> Self {
        let rest = self.0.spans(done..usize::MAX).next();
        Self(Data(rest.map_or(Parts::Many(&[]), Parts::One)), PhantomData)
    }

    /// Copies in as much of `bytes` as fits, and returns how much that is.
    pub fn fill(self, bytes: &[u8]) -> Result<usize> {
        self.0.parts().iter().try_fold(0, |done, part| {
            let rest = bytes.get(done..).unwrap_or_default();
            let piece = rest.get(..part.iov_len).unwrap_or(rest);
            // SAFETY: the buffers may be overwritten.
            unsafe { slice_mut(part.iov_base.cast(), piece.len()) }?.copy_from_slice(piece);
            Ok(done + piece.len())
        })
    }

    /// Calls `receive` with these buffers and one more, which catches the end of a datagram too long for them.
    /// All threads share that one, so two that overrun at the same moment may see each other's end.
    #[inline(never)]
    pub fn with_overrun<T>(self, receive: impl FnOnce(Room<'_>) -> T) -> T {
        static mut OVERRUN: [u8; 1 << 16] = [0; 1 << 16];
        let mut parts = [iovec { iov_base: (&raw mut OVERRUN).cast(), iov_len: 1 << 16 }; 16];
        let own = self.0.parts();
        parts.iter_mut().zip(own).for_each(|(to, from)| *to = *from);
        receive(parts.get(..=own.len()).map_or(self, |parts| Room(Data(Parts::Many(parts)), PhantomData)))
    }
}
