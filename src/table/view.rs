//! All that a bound UDP socket's sends and receives need, so that each takes one system call.

use core::net::IpAddr;

use wire::label::CaptureId;
use wire::member::Reach;
use wire::tag::Tag;
use wire::{Address, Family};

use crate::config::Settings;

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
pub struct View {
    pub settings: &'static Settings,
    /// The port's bell when this was read from the kernel. Any process that changes the socket rings it.
    pub bell: Option<u32>,
    pub tag: Tag,
    pub reach: Reach,
    /// As `getsockname` gives it.
    pub ip: IpAddr,
    pub peer: Option<Address>,
    /// The capture that the socket's name speaks of.
    pub capture: CaptureId,
    pub marks: [Marks; 2],
    pub wants: Wants,
    /// `UDP_SEGMENT`, or 0.
    pub segment: u16,
    /// Larger datagrams are not charged to this socket's send buffer, which a deaf receiver would exhaust.
    pub largest_bare: u32,
    /// Datagrams wait in the directory.
    pub backlog: bool,
}

impl View {
    pub fn marks(&self, family: Family) -> Marks {
        let [v4, v6] = self.marks;
        if family == Family::V4 { v4 } else { v6 }
    }
}
