//! What is remembered of each wrapped socket, and the comings and goings of descriptors.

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
/// The sockets whose connect may be pending.
pub static PENDING: FdSet = FdSet::new();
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
        PENDING.insert(fd);
    }
    class::set(fd, new);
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

#[cold]
pub fn remember_plain(fd: Fd) {
    if !class(fd).is_plain() && process::owns_memory() {
        class::set(fd, Class::Plain);
    }
}

/// For a number at which anything may be.
pub fn forget(fd: Fd) {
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
    COPIED.remove(fd);
    interest::forget_all(fd);
}
