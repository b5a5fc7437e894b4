//! The allocator behind the few lasting objects of ours: settings and the log subscriber.
//!
//! It never calls `malloc`, takes no lock and frees nothing, so it is safe in a signal handler and inside the host's
//! own allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use super::memory;

const BLOCK: usize = 4096;

/// The next free byte of the current block. A block's end is known by its alignment, so at a boundary there is no room.
struct Arena(AtomicPtr<u8>);

#[repr(align(4096))]
struct Block([u8; BLOCK]);

/// Enough for most processes, which so are spared a mapping.
static mut FIRST: Block = Block([0; BLOCK]);

#[global_allocator]
// SAFETY: only the address is taken.
static ARENA: Arena = Arena(AtomicPtr::new(unsafe { (&raw mut FIRST.0).cast::<u8>().add(1) }));

// SAFETY: each allocation is a fresh, aligned range that no other overlaps, and it is never reused.
unsafe impl GlobalAlloc for Arena {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let start = |free: *mut u8| free.map_addr(|address| address.next_multiple_of(layout.align()));
        let taken = self.0.fetch_update(Relaxed, Relaxed, |free| {
            let end = start(free).wrapping_add(layout.size());
            (end.addr() <= free.addr().next_multiple_of(BLOCK)).then_some(end)
        });
        taken.map(start).unwrap_or_else(|_| {
            let Some(block) = memory::map(layout.size()).ok().filter(|_| layout.align() <= BLOCK) else {
                return ptr::null_mut();
            };
            self.0.store(block.wrapping_add(layout.size()), Relaxed);
            block
        })
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}
