//! The table indexed by descriptor. The kernel holds the truth about each socket; this only remembers it.
//!
//! Forgetting is therefore always safe. A number stays `Plain` when it is closed, because a wrapped socket can only
//! arrive at it through one of our functions.

mod shortcut;
mod view;

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

pub use shortcut::{Bell, LastReceive, LastSend};
pub use view::{Marks, View, Wants};
use wire::Name;

use crate::config::Settings;
use crate::sys::memory::{LazyArray, Zeroed};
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
    /// A stream that is looked at on every call: a captured one, or QUIC.
    Watched,
    Datagram,
    /// A connected `Stream` that owns no file, so that closing it leaves nothing to tidy up.
    Connection,
    /// Like `Unknown`, but a `Connection` was closed here, and no other socket is known to have arrived since.
    Closed,
}

impl Class {
    #[inline]
    fn of(byte: u8) -> Self {
        match byte {
            1 => Self::Plain,
            2 => Self::Stream,
            3 => Self::Watched,
            4 => Self::Datagram,
            5 => Self::Connection,
            6 => Self::Closed,
            _ => Self::Unknown,
        }
    }

    pub fn is_wrapped(self) -> bool {
        !matches!(self, Self::Unknown | Self::Plain | Self::Closed)
    }
}

/// A descriptor's settings, with its name if it listens; and, for UDP, its view.
type Entry = (SeqCell<(&'static Settings, Option<Name>)>, SeqCell<Option<View>>);
type Shortcuts = (SeqCell<Option<LastSend>>, SeqCell<Option<LastReceive>>);
/// Mapped a chunk at a time.
type Column<T> = [LazyArray<T, CHUNK>; SIZE / CHUNK];

static CLASSES: [AtomicU8; SIZE] = [const { AtomicU8::new(0) }; SIZE];
static ENTRIES: Column<Entry> = [const { LazyArray::new() }; SIZE / CHUNK];
static SHORTCUTS: Column<Shortcuts> = [const { LazyArray::new() }; SIZE / CHUNK];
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
fn cell<T: Zeroed>(column: &'static Column<T>, fd: Fd) -> Option<&'static T> {
    column.get(fd.0 as usize / CHUNK)?.get(fd.0 as usize % CHUNK)
}

fn new_cell<T: Zeroed>(column: &'static Column<T>, fd: Fd) -> Option<&'static T> {
    column.get(fd.0 as usize / CHUNK)?.make(fd.0 as usize % CHUNK)
}

fn store(fd: Fd, class: Class, settings: &'static Settings, view: Option<View>) {
    // Should a vfork child put one stream in place of another, the entry still fits its parent's. That spares a busy
    // server a system call for each connection.
    let harmless = self::class(fd) == Class::Closed && matches!(class, Class::Stream | Class::Connection);
    let entry = (harmless || process::owns_memory()).then(|| new_cell(&ENTRIES, fd)).flatten();
    let Some(entry) = entry else { return forget(fd) };
    entry.0.set((settings, None));
    if class == Class::Datagram {
        entry.1.set(view);
        if let Some((send, receive)) = cell(&SHORTCUTS, fd) {
            send.set(None);
            receive.set(None);
        }
    }
    set_class(fd, class);
}

pub fn settings(fd: Fd) -> Option<&'static Settings> {
    Some(cell(&ENTRIES, fd).filter(|_| class(fd).is_wrapped())?.0.get()?.0)
}

/// The name of the listener at `fd`. `ask` gives it the first time, and a name never changes.
pub fn listener_name(fd: Fd, ask: impl FnOnce() -> Option<Name>) -> Option<Name> {
    let Some(entry) = cell(&ENTRIES, fd).filter(|_| class(fd).is_wrapped()) else { return ask() };
    match entry.0.get() {
        Some((_, known @ Some(_))) => known,
        Some((settings, None)) if process::owns_memory() => ask().inspect(|&name| entry.0.set((settings, Some(name)))),
        _ => ask(),
    }
}

#[inline]
pub fn view(fd: Fd) -> Option<View> {
    cell(&ENTRIES, fd).filter(|_| class(fd) == Class::Datagram)?.1.get()?
}

#[inline]
pub fn last_send(fd: Fd) -> Option<LastSend> {
    cell(&SHORTCUTS, fd).filter(|_| class(fd) == Class::Datagram)?.0.get()?
}

#[inline]
pub fn last_receive(fd: Fd) -> Option<LastReceive> {
    cell(&SHORTCUTS, fd).filter(|_| class(fd) == Class::Datagram)?.1.get()?
}

/// `send` must follow from the view that the table has of `fd`.
pub fn remember_send(fd: Fd, send: LastSend) {
    if let Some(shortcuts) = new_cell(&SHORTCUTS, fd) {
        shortcuts.0.set(Some(send));
    }
}

/// `receive` must follow from the view that the table has of `fd`.
pub fn remember_receive(fd: Fd, receive: LastReceive) {
    if let Some(shortcuts) = new_cell(&SHORTCUTS, fd) {
        shortcuts.1.set(Some(receive));
    }
}

pub fn remember(fd: Fd, class: Class, settings: &'static Settings) {
    store(fd, class, settings, None);
}

/// Changes the class of a stream that the table knows already.
pub fn reclassify(fd: Fd, new: Class) {
    if matches!(class(fd), Class::Stream | Class::Connection) {
        set_class(fd, new);
    }
}

pub fn remember_view(fd: Fd, view: View) {
    store(fd, Class::Datagram, view.settings, Some(view));
}

#[cold]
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
    if class(fd) != Class::Plain {
        forget(fd);
    }
}

/// For a `Connection` that is being closed.
#[inline]
pub fn retire(fd: Fd) {
    set_class(fd, Class::Closed);
}

/// At least the number of wrapped sockets, since each copy of one counts.
pub fn wrapped_count() -> usize {
    WRAPPED.load(Relaxed)
}

/// The descriptors that are marked as wrapped.
pub fn wrapped() -> impl Iterator<Item = Fd> {
    (0..END.load(Relaxed) as i32).map(Fd).filter(|&fd| class(fd).is_wrapped())
}
