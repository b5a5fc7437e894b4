//! The page of hints that all processes under the library share: one System V segment per IPC namespace.
//!
//! A mapped file in the network directory would do, but truncating it would kill its readers with `SIGBUS`.
//! Anybody may write here, so it holds only numbers that are safe at any value: no payload, address or pointer.

use core::sync::atomic::AtomicU32;

use once_cell::race::OnceNonZeroUsize;

use super::{Result, raw};

/// "swr" and the version of the layout.
const KEY: libc::key_t = 0x7377_7201;

pub const PORTS: usize = 1 << 16;
pub const FAREWELLS: usize = 4096;
pub const CAPTURES: usize = 1024;
pub const BUCKETS: usize = 2048;
pub const WAYS: usize = 16;

#[repr(C)]
pub struct Shared {
    /// See `net::bell`.
    pub bells: [AtomicU32; PORTS],
    /// See `net::farewell`.
    pub farewells: [AtomicU32; FAREWELLS],
    /// See `net::ports`.
    pub ports: [AtomicU32; CAPTURES],
    /// See `capture::turn`.
    pub turns: [[AtomicU32; 5]; CAPTURES],
    /// See `capture::ledger`.
    pub ledger: [[[AtomicU32; 10]; WAYS]; BUCKETS],
}

// SAFETY: integers.
unsafe impl super::memory::Zeroed for Shared {}

fn attach() -> Result<usize> {
    // SAFETY: a new mapping disturbs nothing, and `status` is writable.
    unsafe {
        let id = raw!(SYS_shmget, KEY, size_of::<Shared>(), libc::IPC_CREAT | 0o666)?;
        let mut status: libc::shmid_ds = core::mem::zeroed();
        raw!(SYS_shmctl, id, libc::IPC_STAT, &raw mut status)?;
        // Hints that only some processes can give would mislead the others.
        if status.shm_perm.mode & 0o666 != 0o666 {
            return Err(super::errno::EACCES);
        }
        raw!(SYS_shmat, id, 0, 0)
    }
}

/// The segment, or `None` where System V shared memory is not to be had.
#[inline]
pub fn get() -> Option<&'static Shared> {
    static ADDRESS: OnceNonZeroUsize = OnceNonZeroUsize::new();
    const ABSENT: core::num::NonZeroUsize = core::num::NonZeroUsize::MIN;
    let address = ADDRESS.get_or_init(|| attach().ok().and_then(core::num::NonZeroUsize::new).unwrap_or(ABSENT));
    // SAFETY: the segment is large enough, stays attached, and every bit pattern is a valid `Shared`.
    (address != ABSENT).then(|| unsafe { &*(address.get() as *const Shared) })
}
