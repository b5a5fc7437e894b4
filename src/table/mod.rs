//! The table indexed by descriptor. The kernel holds the truth about each socket; this only remembers it.
//!
//! Forgetting is therefore always safe. A number stays `Plain` when it is closed, because a wrapped socket can only
//! arrive at it through one of our functions.

mod view;

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

pub use view::{Marks, View, Wants};

use crate::config::Settings;
use crate::sys::memory::LazyArray;
use crate::sys::sync::SeqCell;
use crate::sys::{Fd, process};

/// Linux's default ceiling on descriptor numbers. Those above it work, but are looked at on every call.
const SIZE: usize = 1 << 20;
const CHUNK: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Unknown,
    /// Not ours.
    Plain,
    Stream,
    CapturedStream,
    Datagram,
}

impl Class {
    #[inline]
    fn of(byte: u8) -> Self {
        match byte {
            1 => Self::Plain,
            2 => Self::Stream,
            3 => Self::CapturedStream,
            4 => Self::Datagram,
            _ => Self::Unknown,
        }
    }

    pub fn is_wrapped(self) -> bool {
        !matches!(self, Self::Unknown | Self::Plain)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    settings: &'static Settings,
    view: Option<View>,
}

static CLASSES: [AtomicU8; SIZE] = [const { AtomicU8::new(0) }; SIZE];
static ENTRIES: [LazyArray<SeqCell<Entry>, CHUNK>; SIZE / CHUNK] = [const { LazyArray::new() }; SIZE / CHUNK];
/// How many descriptors are marked as wrapped, and one more than the highest that ever was.
static WRAPPED: AtomicUsize = AtomicUsize::new(0);
static END: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub fn class(fd: Fd) -> Class {
    Class::of(CLASSES.get(fd.0 as usize).map_or(0, |class| class.load(Relaxed)))
}

fn set_class(fd: Fd, new: Class) {
    let Some(class) = CLASSES.get(fd.0 as usize).filter(|_| class(fd) != new) else { return };
    match (Class::of(class.swap(new as u8, Relaxed)).is_wrapped(), new.is_wrapped()) {
        (false, true) => {
            WRAPPED.fetch_add(1, Relaxed);
            END.fetch_max(fd.0 as usize + 1, Relaxed);
        }
        (true, false) => _ = WRAPPED.fetch_sub(1, Relaxed),
        _ => {}
    }
}

#[inline]
fn entry(fd: Fd) -> Option<Entry> {
    let index = Some(fd.0 as usize).filter(|_| class(fd).is_wrapped())?;
    ENTRIES.get(index / CHUNK)?.get(index % CHUNK)?.get()
}

fn store(fd: Fd, class: Class, entry: Entry) {
    let index = fd.0 as usize;
    match ENTRIES.get(index / CHUNK).filter(|_| process::owns_memory()).and_then(|chunk| chunk.make(index % CHUNK)) {
        Some(cell) => {
            cell.set(entry);
            set_class(fd, class);
        }
        None => forget(fd),
    }
}

pub fn settings(fd: Fd) -> Option<&'static Settings> {
    entry(fd).map(|entry| entry.settings)
}

#[inline]
pub fn view(fd: Fd) -> Option<View> {
    entry(fd)?.view
}

pub fn remember(fd: Fd, class: Class, settings: &'static Settings) {
    store(fd, class, Entry { settings, view: None });
}

pub fn remember_view(fd: Fd, view: View) {
    store(fd, Class::Datagram, Entry { settings: view.settings, view: Some(view) });
}

pub fn remember_plain(fd: Fd) {
    if class(fd) != Class::Plain && process::owns_memory() {
        set_class(fd, Class::Plain);
    }
}

/// For a number at which anything may have arrived.
pub fn forget(fd: Fd) {
    set_class(fd, Class::Unknown);
}

/// For a number that was closed, or at which something that is not ours has arrived.
pub fn vacate(fd: Fd) {
    if class(fd).is_wrapped() && process::owns_memory() {
        forget(fd);
    }
}

/// At least the number of wrapped sockets, since each copy of one counts.
pub fn wrapped_count() -> usize {
    WRAPPED.load(Relaxed)
}

/// The descriptors that are marked as wrapped.
pub fn wrapped() -> impl Iterator<Item = Fd> {
    (0..END.load(Relaxed) as i32).map(Fd).filter(|&fd| class(fd).is_wrapped())
}
