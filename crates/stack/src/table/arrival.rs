//! When each UDP socket last received a datagram, for `SIOCGSTAMP`. As on Linux, the time is kept only once the
//! program has asked for it.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use super::column::Column;
use super::plan;
use crate::sys::{Fd, time};

/// The bits of a cell. The rest is the time in nanoseconds, if it is kept.
const RECEIVED: u64 = 1;
const ASKED: u64 = 2;
const TIME: u64 = !(RECEIVED | ASKED);

static ARRIVALS: Column<AtomicU64> = Column::new();

/// Notes a datagram. Tells whether every further one must be noted too.
#[inline]
pub fn note(fd: Fd) -> bool {
    let Some(cell) = ARRIVALS.make(fd) else { return false };
    let is_asked = cell.load(Relaxed) & ASKED != 0;
    cell.store(if is_asked { time::now().as_nanos() as u64 | ASKED | RECEIVED } else { RECEIVED }, Relaxed);
    is_asked
}

/// The time of the last datagram, if there was one. One that came before the first question has the time of that.
pub fn last(fd: Fd) -> Option<Duration> {
    let cell = ARRIVALS.make(fd)?;
    let mut word = cell.load(Relaxed) | ASKED;
    if word == ASKED | RECEIVED {
        word |= time::now().as_nanos() as u64;
    }
    cell.store(word, Relaxed);
    plan::forget(fd);
    (word & RECEIVED != 0).then(|| Duration::from_nanos(word & TIME))
}

#[inline]
pub fn forget(fd: Fd) {
    if let Some(cell) = ARRIVALS.get(fd) {
        cell.store(0, Relaxed);
    }
}
