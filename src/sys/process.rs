//! The process that hosts us: who it is, and whether this memory is its own.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU32};

use once_cell::race::OnceRef;

use super::call::raw;
use super::memory;

/// The process that this memory belongs to. A child with memory of its own finds 0 here, however it was made.
static OWNER: OnceRef<AtomicI32> = OnceRef::new();
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Runs once, when the library is loaded.
pub fn start(own_id: i32) {
    extern "C" fn count() {
        FORKS.fetch_add(1, Relaxed);
    }
    // Left to the first who asks, that might be a vfork child.
    extern "C" fn adopt() {
        OWNER.get().into_iter().for_each(|owner| owner.store(id(), Relaxed));
    }
    if let Ok(owner) = OWNER.get_or_try_init(memory::wiped_on_fork) {
        owner.store(own_id, Relaxed);
    }
    // SAFETY: the handlers are async-signal-safe, and the library is never unloaded.
    unsafe { libc::pthread_atfork(Some(count), None, Some(adopt)) };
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
    // SAFETY: no arguments.
    unsafe { libc::pthread_self() as usize }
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
pub fn apparent_ids() -> (u32, u32) {
    // SAFETY: no arguments.
    unsafe { (libc::geteuid(), libc::getegid()) }
}
