//! Which connections have been shut for writing.
//!
//! A Unix socket reports a reset whenever its peer closes with data unread. TCP reports the end of the stream
//! instead if the peer had finished writing first, which servers rely on. The closed peer can no longer tell, so it
//! leaves a hint. A later one may overwrite it; then the reset shows.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use wire::Flow;

use crate::sys::shared;

fn farewell(flow: Flow) -> Option<(&'static AtomicU32, u32)> {
    let hash = flow.to.hash(flow.from.hash(0));
    Some((shared::get()?.farewells.get((hash >> 32) as usize % shared::FAREWELLS)?, hash as u32 | 1))
}

pub fn note_finished(flow: Flow) {
    if let Some((slot, mark)) = farewell(flow) {
        slot.store(mark, Relaxed);
    }
}

/// Answers once.
pub fn had_finished(flow: Flow) -> bool {
    farewell(flow).is_some_and(|(slot, mark)| slot.compare_exchange(mark, 0, Relaxed, Relaxed).is_ok())
}
