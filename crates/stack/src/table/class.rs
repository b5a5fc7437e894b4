//! What each descriptor is, in the one byte that the calls which move data look at.
//!
//! A number stays `Plain` when it is closed, because a wrapped socket can only arrive at it through one of our
//! functions.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use super::column::SIZE;
use crate::sys::Fd;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Unknown,
    /// Like `Unknown`, but a `Connection` was closed here, and no other socket is known to have arrived since.
    Closed,
    /// Not ours.
    Plain,
    /// Not ours either, but an epoll set, which may hold some that are.
    Set,
    Stream,
    /// A connected `Stream` that owns no file, so that closing it leaves nothing to tidy up.
    Connection,
    /// A stream that is looked at on every send and receive: a captured one, or QUIC.
    Watched,
    /// A stream that is looked at on every event too: one whose connect is pending, or that is `Flags::PARTICULAR`.
    Particular,
    Datagram,
    /// A `Connection` that still has the kernel's small send buffer. It gets its own at the first look.
    Young,
}

impl Class {
    #[inline(always)]
    fn of(byte: u8) -> Self {
        match byte {
            1 => Self::Closed,
            2 => Self::Plain,
            3 => Self::Set,
            4 => Self::Stream,
            5 => Self::Connection,
            6 => Self::Watched,
            7 => Self::Particular,
            8 => Self::Datagram,
            9 => Self::Young,
            _ => Self::Unknown,
        }
    }

    #[inline(always)]
    pub fn is_wrapped(self) -> bool {
        self as u8 >= Self::Stream as u8
    }

    #[inline(always)]
    pub fn is_plain(self) -> bool {
        matches!(self, Self::Plain | Self::Set)
    }

    #[inline(always)]
    pub fn is_unknown(self) -> bool {
        matches!(self, Self::Unknown | Self::Closed)
    }
}

static CLASSES: [AtomicU8; SIZE] = [const { AtomicU8::new(0) }; SIZE];
/// How many descriptors are marked as wrapped, and one more than the highest that ever was.
static WRAPPED: AtomicUsize = AtomicUsize::new(0);
static END: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub fn class(fd: Fd) -> Class {
    Class::of(CLASSES.get(fd.0 as usize).map_or(0, |class| class.load(Relaxed)))
}

#[inline]
pub(super) fn set(fd: Fd, new: Class) {
    let Some(class) = CLASSES.get(fd.0 as usize).filter(|_| class(fd) != new) else { return };
    match (Class::of(class.swap(new as u8, Relaxed)).is_wrapped(), new.is_wrapped()) {
        (false, true) => {
            WRAPPED.fetch_add(1, Relaxed);
            if END.load(Relaxed) <= fd.0 as usize {
                END.fetch_max(fd.0 as usize + 1, Relaxed);
            }
        }
        (true, false) => _ = WRAPPED.fetch_sub(1, Relaxed),
        _ => {}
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
