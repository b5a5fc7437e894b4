//! The memory that the processes of a network share. Whoever can write there may write anything, so it holds only
//! numbers that are safe at any value: no payload, address or pointer.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicU32};

use super::call::raw;
use super::errno::{ENOMEM, Result};
use super::fd::Fd;
use super::memory::Zeroed;

pub const CAPTURES: usize = 1024;
pub const BUCKETS: usize = 2048;
pub const WAYS: usize = 16;

/// What format 1 kept in one System V segment for the whole machine. The shared state file begins with the same.
#[repr(C)]
pub struct Common {
    /// See `net::generation`.
    pub generations: [AtomicU32; 1 << 16],
    /// See `net::close_flags`. Only processes of format 1 read them here.
    pub close_flags: [AtomicU32; 4096],
    /// See `net::ports`.
    pub ports: [AtomicU32; CAPTURES],
    /// See `capture::lock`.
    pub locks: [[AtomicU32; 5]; CAPTURES],
    /// See `capture::sequence`.
    pub sequences: [[[AtomicU32; 10]; WAYS]; BUCKETS],
}

#[repr(C)]
pub struct SharedState {
    pub common: Common,
    pub has_close_flags: AtomicU32,
    /// See `net::relay`.
    pub relayed: AtomicU32,
    pub datagrams_pass: AtomicU32,
    /// Keeps the counters off the cache line of the words above, which every process reads.
    spare_before: [AtomicU32; 13],
    /// How many datagrams each host of a LAN has sent.
    pub datagrams_sent: [AtomicU32; 256],
    /// For later releases, so that the rest need not move.
    spare: [AtomicU32; 752],
    /// See `net::close_flags`.
    pub close_flags: [[AtomicU32; 8]; 8192],
}

// The file is a stored format.
const _: () =
    assert!(size_of::<SharedState>() == 1_880_064 && core::mem::offset_of!(SharedState, relayed) == 1_613_828);

// SAFETY: integers.
unsafe impl Zeroed for Common {}

/// A place in memory that shows one shared state file at a time.
pub struct Window(AtomicPtr<SharedState>);

impl Window {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(core::ptr::null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static SharedState> {
        // SAFETY: once mapped, the place always shows some shared state, and every bit pattern is valid.
        unsafe { self.0.load(Relaxed).as_ref() }
    }

    /// Shows `file`, which has all its blocks. One thread at a time.
    pub fn show(&self, file: Fd) -> Result<&'static SharedState> {
        let old = self.0.load(Relaxed);
        let flags = libc::MAP_SHARED | if old.is_null() { 0 } else { libc::MAP_FIXED };
        // SAFETY: the place is new, or holds only other shared state.
        unsafe {
            let new =
                raw!(SYS_mmap, old, size_of::<SharedState>(), libc::PROT_READ | libc::PROT_WRITE, flags, file.0, 0)?;
            // Or each first touch would read ahead through much of the file.
            let _ = raw!(SYS_madvise, new, size_of::<SharedState>(), libc::MADV_RANDOM);
            self.0.store(new as *mut SharedState, Relaxed);
        }
        self.get().ok_or(ENOMEM)
    }
}

/// Attaches the segment of format 1, if a process of that format has made it.
pub fn attach_format_1() -> Result<&'static Common> {
    const KEY: libc::key_t = 0x7377_7201;
    // SAFETY: the segment is large enough, stays attached, and every bit pattern is valid.
    unsafe {
        let id = raw!(SYS_shmget, KEY, size_of::<Common>(), 0)?;
        raw!(SYS_shmat, id, 0, 0).map(|address| &*(address as *const Common))
    }
}
