//! All that a bound UDP socket's sends and receives need, so that each takes one system call.

use core::net::IpAddr;

use wire::binding::Reach;
use wire::tag::Tag;
use wire::{Address, Family};

use super::class::{Class, class};
use super::column::Column;
use crate::net::deliver::Sender;
use crate::net::generation::Generation;
use crate::sys::Fd;
use crate::sys::seqcell::SeqCell;

/// The fields of the IP header that a sender chooses.
#[derive(Clone, Copy)]
pub struct Marks {
    pub hops: u8,
    pub multicast_hops: u8,
    pub class: u8,
}

/// The control messages that are switched on, as bits in the order of `ops::datagram::control::REPORTS`.
pub type Wants = u16;

#[derive(Clone, Copy)]
pub struct Snapshot {
    pub sender: Sender,
    /// That of its port when this was read from the kernel. Any process that changes the socket advances it.
    pub generation: Option<Generation>,
    pub tag: Tag,
    pub reach: Reach,
    /// As `getsockname` gives it.
    pub ip: IpAddr,
    pub peer: Option<Address>,
    pub marks: [Marks; 2],
    pub wants: Wants,
    /// `UDP_SEGMENT`, or 0.
    pub segment: u16,
    /// Datagrams wait in the directory.
    pub overflow: bool,
    /// An error is pending or queued.
    pub has_error: bool,
    /// It is an ICMP echo socket.
    pub is_echo: bool,
    /// It is tied to a LAN's `lo`.
    pub stays_on_host: bool,
}

static SNAPSHOTS: Column<SeqCell<Option<Snapshot>>> = Column::new();

impl Snapshot {
    pub fn marks(&self, family: Family) -> Marks {
        let [v4, v6] = self.marks;
        if family == Family::V4 { v4 } else { v6 }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.generation.as_ref().is_some_and(Generation::is_current)
    }
}

/// The snapshot of `fd`, if no process has changed anything since.
#[inline]
pub fn current(fd: Fd) -> Option<Snapshot> {
    SNAPSHOTS.get(fd).filter(|_| class(fd) == Class::Datagram)?.get()?.filter(Snapshot::is_current)
}

pub fn remember(fd: Fd, snapshot: &Snapshot) {
    if let Some(cell) = SNAPSHOTS.make(fd) {
        cell.set(Some(*snapshot));
    }
}

pub(super) fn forget(fd: Fd) {
    if let Some(it) = SNAPSHOTS.get(fd) {
        SeqCell::clear(it);
    }
}
