//! Choosing ephemeral ports.
//!
//! Each process counts up from a random place, so it seldom tries a port in use however many it holds. As on Linux,
//! `bind` prefers odd ports and `connect` even ones.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU32};

use wire::address::EPHEMERAL_PORTS;

use super::directory::{Access, Directory};
use super::shared_state;
use crate::config::{Location, Settings};
use crate::sys::{process, shared, time};

const COUNT: u32 = (*EPHEMERAL_PORTS.end() - *EPHEMERAL_PORTS.start() + 1) as u32;
/// Tries at random places before the search becomes thorough.
pub const QUICK_TRIES: usize = 48;

struct Ports {
    /// The next port, as an offset into the range.
    next: AtomicU32,
    /// The process that chose the place, so that a forked child chooses its own.
    process: AtomicI32,
}

/// The ports to try, for as long as they turn out to be taken.
pub fn for_bind() -> impl Iterator<Item = u16> {
    static ODD: Ports = Ports::new(1);
    ODD.candidates()
}

/// Like `for_bind`. The writers of one capture count together, since Wireshark flags a port that comes up again.
pub fn for_connect(settings: &Settings) -> impl Iterator<Item = u16> {
    static EVEN: Ports = Ports::new(0);
    let slot = |capture: &Location| {
        let shared_state = shared_state::current(Directory::at(settings.directory), Access::Create)?;
        let next = shared_state.common.ports.get(capture.identity.load(Relaxed) as usize % shared::CAPTURES)?;
        // The capture may go on from an earlier network's.
        let _ = next.compare_exchange(0, (time::random() as u32 % COUNT) & !1, Relaxed, Relaxed);
        Some(next)
    };
    settings.capture.and_then(slot).map(|next| nth(next.fetch_add(2, Relaxed))).into_iter().chain(EVEN.candidates())
}

impl Ports {
    const fn new(parity: u32) -> Self {
        Self { next: AtomicU32::new(parity), process: AtomicI32::new(0) }
    }

    fn jump(&self, parity: u32) {
        self.next.store((time::random() as u32 % COUNT) & !1 | parity & 1, Relaxed);
    }

    fn candidates(&self) -> impl Iterator<Item = u16> {
        let quick = (0..QUICK_TRIES).map(|tried| {
            if tried > 0 || self.process.swap(process::memory_owner(), Relaxed) != process::memory_owner() {
                // When one parity is all but used up, change to the other for good.
                self.jump(self.next.load(Relaxed) + u32::from(tried == QUICK_TRIES / 2));
            }
            self.next.fetch_add(2, Relaxed)
        });
        let thorough = (0..COUNT).map(|_| self.next.fetch_add(1, Relaxed));
        quick.chain(thorough).map(nth)
    }
}

fn nth(offset: u32) -> u16 {
    EPHEMERAL_PORTS.start() + (offset % COUNT) as u16
}
