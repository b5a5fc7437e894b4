//! The badge by which a lab knows its hosts' processes, whatever user they are and however they detach.
//!
//! It is the soft limit `RLIMIT_LOCKS`. Linux has ignored that limit since 2.4, children inherit it, and anybody can
//! read it in `/proc/PID/limits`.

use crate::Host;

/// The random number of one lab, which the variable `LAB` holds in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LabId(u64);

/// Keeps a badge far from any limit that somebody would choose.
const HIGH_BIT: u64 = 1 << 47;

impl LabId {
    pub fn new(random: u64) -> Self {
        Self((random % HIGH_BIT) | HIGH_BIT)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok().map(Self::new)
    }

    pub fn badge(self, host: Host) -> u64 {
        self.0 << 8 | u64::from(host.number())
    }

    /// The host of a process that wears `badge`, if it is one of this lab's.
    pub fn host(self, badge: u64) -> Option<Host> {
        Host::new(badge as u8).filter(|_| badge >> 8 == self.0)
    }
}

impl core::fmt::Display for LabId {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(out, "{:x}", self.0)
    }
}
