//! What is remembered of each wrapped socket, and the comings and goings of descriptors.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};
use core::time::Duration;

use wire::Name;
use wire::tag::{Phase, Tag};

use super::class::{self, Class, class};
use super::column::Column;
use super::fdset::FdSet;
use super::{interest, plan, snapshot};
use crate::config::Settings;
use crate::sys::seqcell::SeqCell;
use crate::sys::{Fd, process};

#[derive(Clone, Copy)]
pub struct Entry {
    pub settings: &'static Settings,
    /// As it was last stored here. It serves only where a filter that is not ours to change hides the real one.
    pub tag: Tag,
    /// The name of a listener, once it has been asked for.
    pub name: Option<Name>,
}

static ENTRIES: Column<SeqCell<Entry>> = Column::new();
/// What a `Young` connection has been charged, or `BLOCKS` for a socket that was made blocking; and `process::forks`
/// then.
static USE: Column<[AtomicU32; 2]> = Column::new();
const BLOCKS: u32 = u32::MAX;
/// The sockets whose connect may be pending.
pub static PENDING: FdSet = FdSet::new();
/// When each pending connect gives up, in milliseconds of the monotonic clock, or 0 if that has to be read.
static DEADLINES: Column<AtomicU64> = Column::new();
/// The sockets that may have a copy at another number.
pub static COPIED: FdSet = FdSet::new();

#[inline]
pub fn get(fd: Fd) -> Option<Entry> {
    ENTRIES.get(fd).filter(|_| class(fd).is_wrapped())?.get()
}

/// Notes a socket that may be another than the table had at `fd`.
#[inline]
pub fn remember(fd: Fd, new: Class, settings: &'static Settings, tag: Tag) {
    // Should a vfork child put one stream in place of another, the entry still fits its parent's. That spares a busy
    // server a system call for each connection.
    let harmless = class(fd) == Class::Closed && matches!(new, Class::Stream | Class::Connection);
    if harmless || process::owns_memory() { store(fd, new, settings, tag) } else { forget(fd) }
}

/// Notes a change to the socket that the table has at `fd`, which holds for a vfork child's parent too.
#[inline]
pub fn refresh(fd: Fd, new: Class, settings: &'static Settings, tag: Tag) {
    if class(fd).is_wrapped() { store(fd, new, settings, tag) } else { remember(fd, new, settings, tag) }
}

fn store(fd: Fd, new: Class, settings: &'static Settings, tag: Tag) {
    let Some(entry) = ENTRIES.make(fd) else { return forget(fd) };
    entry.set(Entry { settings, tag, name: None });
    if new == Class::Datagram {
        snapshot::forget(fd);
        plan::forget(fd);
    }
    if tag.phase == Phase::SynSent {
        note_deadline(fd, Duration::ZERO);
    }
    class::set(fd, new);
    // Last, because a pass over the pending connects drops a number that is not known to be wrapped.
    if tag.phase == Phase::SynSent {
        PENDING.insert(fd);
    }
}

pub fn note_deadline(fd: Fd, deadline: Duration) {
    if let Some(cell) = DEADLINES.make(fd) {
        cell.store(deadline.as_millis() as u64, Relaxed);
    }
}

pub fn deadline(fd: Fd) -> Duration {
    Duration::from_millis(DEADLINES.get(fd).map_or(0, |cell| cell.load(Relaxed)))
}

/// The name of the listener at `fd`. `ask` gives it the first time, and a name never changes.
#[inline]
pub fn listener_name(fd: Fd, ask: impl FnOnce() -> Option<Name>) -> Option<Name> {
    match (get(fd), ENTRIES.get(fd)) {
        (Some(Entry { name: known @ Some(_), .. }), _) => known,
        (Some(entry), Some(cell)) if process::owns_memory() => {
            ask().inspect(|&name| cell.set(Entry { name: Some(name), ..entry }))
        }
        _ => ask(),
    }
}

/// Makes a `Connection` a `Young` one, and tells whether it is.
#[inline]
pub fn make_young(fd: Fd) -> bool {
    let Some([charged, forks]) = USE.make(fd).filter(|_| class(fd) == Class::Connection && !COPIED.contains(fd)) else {
        return false;
    };
    charged.store(0, Relaxed);
    forks.store(process::forks(), Relaxed);
    class::set(fd, Class::Young);
    true
}

/// Counts a write of `len` bytes on a `Young` connection, and tells whether the buffer that it has will surely do.
#[inline]
pub fn stays_young(fd: Fd, len: usize) -> bool {
    /// Less than the part of the usual buffer within which a Unix socket polls as writable.
    const SURELY_FITS: usize = 32 << 10;
    USE.get(fd).is_some_and(|[charged, forks]| {
        let total = (charged.load(Relaxed) as usize + wire::kernel::WRITE_CHARGE).saturating_add(len).min(SURELY_FITS);
        charged.store(total as u32, Relaxed);
        total < SURELY_FITS && forks.load(Relaxed) == process::forks()
    })
}

/// Notes that a new socket blocks.
#[inline]
pub fn note_blocking(fd: Fd) {
    if let Some([blocks, forks]) = USE.make(fd) {
        blocks.store(BLOCKS, Relaxed);
        forks.store(process::forks(), Relaxed);
    }
}

/// Whether a socket that has never connected is known to block. Should another program have changed that unseen, its
/// `connect` finishes at once, as one that does not block may.
#[inline]
pub fn is_known_to_block(fd: Fd) -> bool {
    let told =
        |[blocks, forks]: &[AtomicU32; 2]| blocks.load(Relaxed) == BLOCKS && forks.load(Relaxed) == process::forks();
    USE.get(fd).is_some_and(told) && !COPIED.contains(fd)
}

/// The program may be changing whether `fd` blocks.
#[inline]
pub fn doubt_blocking(fd: Fd) {
    if let Some([blocks, _]) = USE.get(fd).filter(|[blocks, _]| blocks.load(Relaxed) == BLOCKS) {
        blocks.store(0, Relaxed);
    }
}

#[cold]
pub fn remember_plain(fd: Fd) {
    if !class(fd).is_plain() && process::owns_memory() {
        class::set(fd, Class::Plain);
    }
}

/// For a number at which anything may be.
pub fn forget(fd: Fd) {
    doubt_blocking(fd);
    class::set(fd, Class::Unknown);
}

/// For a number that was closed, or at which something that is not ours has arrived.
#[inline]
pub fn vacate(fd: Fd) {
    if class(fd) != Class::Plain {
        forget(fd);
    }
}

/// For a `Connection` that is being closed.
#[inline]
pub fn retire(fd: Fd) {
    class::set(fd, Class::Closed);
}

/// For a number that no longer leads to the open file that it did.
#[inline]
pub fn detach(fd: Fd) {
    doubt_blocking(fd);
    COPIED.remove(fd);
    interest::forget_all(fd);
}
