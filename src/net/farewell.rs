//! How each end of a connection means to leave it, which a Unix socket cannot tell its peer.
//!
//! A Unix socket resets its peer exactly when it closes with data unread. TCP gives the end of the stream instead if
//! that end had finished writing, and a reset also for `SO_LINGER` 0. The closed end can no longer say so, so it
//! leaves a hint beforehand. Another connection's may overwrite it; then the Unix socket's own answer stands.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use wire::Flow;

use super::Network;
use crate::sys::shared;

#[derive(Clone, Copy, Default)]
pub struct Farewell {
    /// It was shut for writing.
    pub finished: bool,
    /// Closing it resets the connection.
    pub aborts: bool,
}

const FINISHED: u32 = 1;
const ABORTS: u32 = 2;
const MARK: u32 = !(FINISHED | ABORTS);

impl Network {
    /// The place of the hint for the sender of `flow`, and the bits that tell it from others there.
    fn farewell_slot(self, flow: Flow) -> Option<(&'static AtomicU32, u32)> {
        let hash = flow.to.hash(flow.from.hash(self.directory().identity()));
        Some((shared::get()?.farewells.get((hash >> 32) as usize % shared::FAREWELLS)?, hash as u32 & MARK))
    }

    /// Replaces the hint for the sender of `flow`, which may be that of an earlier connection.
    pub fn note_farewell(self, flow: Flow, farewell: Farewell) {
        let bits = u32::from(farewell.finished) * FINISHED + u32::from(farewell.aborts) * ABORTS;
        let slot = self.farewell_slot(flow).filter(|(slot, mark)| bits != 0 || slot.load(Relaxed) & MARK == *mark);
        if let Some((slot, mark)) = slot {
            slot.store(mark | bits, Relaxed);
        }
    }

    pub fn farewell(self, flow: Flow) -> Farewell {
        let word = self.farewell_slot(flow).map_or(0, |(slot, mark)| slot.load(Relaxed) ^ mark);
        let has = |bit| word & MARK == 0 && word & bit != 0;
        Farewell { finished: has(FINISHED), aborts: has(ABORTS) }
    }
}
