//! The process that the stack runs in: who it is, and whether this memory is its own.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU32};

use super::call::raw;
use super::once::OnceRef;
use super::{memory, runtime};

/// The process that this memory belongs to. A child with memory of its own finds 0 here, however it was made.
static OWNER: OnceRef<AtomicI32> = OnceRef::new();
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Runs once, when the stack is loaded.
pub fn start(own_id: i32) {
    if let Ok(owner) = memory::wiped_on_fork() {
        OWNER.set(owner).store(own_id, Relaxed);
    }
}

/// Notes that the process is about to fork.
pub fn note_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// Runs in a child that has just been forked. Otherwise the first to ask for the owner might be its `vfork` child.
pub fn adopt_memory() {
    if let Some(owner) = OWNER.get() {
        owner.store(id(), Relaxed);
    }
}

pub fn id() -> i32 {
    // SAFETY: no arguments.
    unsafe { raw!(SYS_getpid) }.unwrap_or(0) as i32
}

/// Like `id` at no cost, except that a `vfork` child gets its parent's.
pub fn memory_owner() -> i32 {
    let Some(owner) = OWNER.get() else { return id() };
    // `clone` and `_Fork` run no fork handler.
    if owner.load(Relaxed) == 0 {
        owner.store(id(), Relaxed);
    }
    owner.load(Relaxed)
}

/// False in a `vfork` child, whose descriptors are not the ones that the table describes.
pub fn owns_memory() -> bool {
    memory_owner() == id()
}

/// Tells this thread from the process's others.
#[inline]
pub fn thread() -> usize {
    (runtime::get().thread)()
}

/// Changes whenever another process comes to share this one's open files by `fork`.
#[inline]
pub fn forks() -> u32 {
    FORKS.load(Relaxed)
}

/// The effective user as the kernel knows it.
pub fn real_user() -> u32 {
    // SAFETY: no arguments.
    unsafe { raw!(SYS_geteuid) }.unwrap_or(0) as u32
}

/// The effective user and group as the program sees them, perhaps faked by another preloaded library.
pub fn apparent_ids() -> Option<(u32, u32)> {
    runtime::get().apparent_ids.map(|ids| ids())
}
