//! The last send and the last receive of a UDP socket, worked out to the byte. Most sockets repeat them.

use wire::Flow;
use wire::label::{CaptureId, UnixPath};
use wire::sockaddr::Sockaddr;

use crate::config::Settings;
use crate::sys::socket::UnixAddress;

/// A port, and where its bell stood.
pub type Bell = (u16, u32);

#[derive(Clone, Copy)]
pub struct LastSend {
    /// The socket's own and its destination's.
    pub bells: [Bell; 2],
    /// The address that the program gave, if it gave one.
    pub given: Option<Sockaddr>,
    pub largest: u32,
    pub to: UnixAddress,
    /// What to record, and the capture that the socket's name speaks of.
    pub capture: Option<(&'static Settings, Flow, CaptureId)>,
}

#[derive(Clone, Copy)]
pub struct LastReceive {
    pub bell: Bell,
    pub sender: UnixPath,
    pub from: Sockaddr,
}
