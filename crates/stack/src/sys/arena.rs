//! Memory for the few objects that stay for good, such as settings.
//!
//! It never calls `malloc`, takes no lock and frees nothing, so it is safe in a signal handler and inside the program's
//! own allocator.

use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::{ptr, slice};

use super::errno::Result;
use super::memory;

const BLOCK: usize = 4096;

#[repr(align(4096))]
struct Block([u8; BLOCK]);

/// Enough for most processes, which so are spared a mapping.
static mut FIRST: Block = Block([0; BLOCK]);

/// The next free byte of the current block. A block's end is known by its alignment, so at a boundary there is no room.
// SAFETY: only the address is taken.
static FREE: AtomicPtr<u8> = AtomicPtr::new(unsafe { (&raw mut FIRST.0).cast::<u8>().add(1) });

/// Fresh room for `count` values, which no other allocation overlaps.
fn allocate<T>(count: usize) -> Result<*mut T> {
    let len = count.saturating_mul(size_of::<T>());
    let start = |free: *mut u8| free.map_addr(|address| address.next_multiple_of(align_of::<T>()));
    let advance = |free: *mut u8| {
        let end = start(free).wrapping_add(len);
        (len < BLOCK && end.addr() <= free.addr().next_multiple_of(BLOCK)).then_some(end)
    };
    if let Ok(free) = FREE.fetch_update(Relaxed, Relaxed, advance) {
        return Ok(start(free).cast());
    }
    let block = memory::map(len.max(1))?;
    FREE.store(block.wrapping_add(len), Relaxed);
    Ok(block.cast())
}

/// Moves `value` to the arena.
pub fn keep<T>(value: T) -> Result<&'static T> {
    let place = allocate::<T>(1)?;
    // SAFETY: the place is fresh, aligned and never freed.
    unsafe {
        place.write(value);
        Ok(&*place)
    }
}

/// Joins `parts` in the arena.
pub fn keep_all<T: Copy>(parts: &[&[T]]) -> Result<&'static [T]> {
    let len = parts.iter().map(|part| part.len()).sum();
    let place = allocate::<T>(len)?;
    // SAFETY: the place is fresh, aligned, long enough and never freed.
    unsafe {
        parts.iter().copied().flatten().enumerate().for_each(|(index, &value)| place.add(index).write(value));
        Ok(slice::from_raw_parts(place, len))
    }
}

/// Values that stay for good, newest first.
pub struct List<T>(AtomicPtr<(T, List<T>)>);

impl<T: Sync + 'static> List<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub fn push(&self, value: T) -> Result<&'static T> {
        let node = keep((value, Self::new()))?;
        let _ = self.0.fetch_update(AcqRel, Acquire, |first| {
            node.1.0.store(first, Relaxed);
            Some(ptr::from_ref(node).cast_mut())
        });
        Ok(&node.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        // SAFETY: each pointer is null or leads to a node that is never freed.
        let first = |list: &Self| unsafe { list.0.load(Acquire).as_ref() };
        core::iter::successors(first(self), move |node: &&'static (T, Self)| first(&node.1)).map(|node| &node.0)
    }
}
