//! What the library assumes of Unix sockets beyond what POSIX promises. `tests/suite/kernel.rs` checks each.

/// About what a sender is charged for one write, on top of its bytes, until the write is read.
pub const WRITE_CHARGE: usize = 768;
/// The datagrams that a Unix socket queues at the least, whatever `max_dgram_qlen` usually is.
pub const LEAST_QUEUE: usize = 11;
/// A Unix socket polls as writable only while no more than this part of its send buffer is charged.
pub const WRITABLE_PART: usize = 4;

macro_rules! assumptions {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Assumption {
            $($(#[$doc])* $name,)*
        }

        pub const ASSUMPTIONS: &[Assumption] = &[$(Assumption::$name),*];
    };
}

assumptions! {
    /// `SO_MAX_PACING_RATE` keeps 64 bits for any user, and does nothing. It holds the tag.
    PacingRateHoldsAWord,
    /// An attached filter can be read back with its unreachable instructions. It holds the extended state.
    FilterKeepsItsConstants,
    /// A lock of the open file follows a socket's copies, and others see its length. It stands in for both.
    OpenFileLockKeepsItsLength,
    /// Connecting with the wrong type gives `EPROTOTYPE` for a live name and `ECONNREFUSED` for a dead one.
    WrongTypeTellsLife,
    /// A peer reads a name back as it was spelled, with the slashes and dots that change nothing.
    NameKeepsItsSpelling,
    /// A backlog of N holds N + 1 connections, as TCP's does, and a further one gets `EAGAIN`.
    BacklogHoldsOneMore,
    /// A stream whose peer has closed polls with `POLLHUP`, asked for or not.
    CloseIsAHangUp,
    /// Closing with data unread gives the peer `POLLERR` and `ECONNRESET`, and so does closing an unaccepted
    /// connection.
    UnreadDataResets,
    /// See `WRITE_CHARGE`. `SIOCOUTQ` gives the sum.
    WritesAreCharged,
    /// See `WRITABLE_PART`. Writes succeed until all of the buffer is charged.
    WritableBelowAQuarter,
    /// See `LEAST_QUEUE`. One more gets `EAGAIN`, and what is queued outlives its sender.
    QueueIsShort,
    /// With `SO_PEEK_OFF`, a peek passes over the first datagram.
    PeekOffsetSkips,
    /// An epoll set forgets a socket when its last descriptor anywhere is closed.
    EpollSeesTheLastClose,
    /// `/proc` lists an epoll set's entries, with the event bits that no socket reports.
    EpollListsItsEntries,
    /// The upper half of an `int` argument, and any unused argument, are ignored. They hold the seccomp mark.
    UpperHalvesAreIgnored,
}
