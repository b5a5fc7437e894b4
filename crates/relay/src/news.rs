//! What the relay has to tell of connections, for the lab's events.

use std::fs;

use serde::{Deserialize, Serialize};
use wire::Flow;
use wire::relay::CloseReason;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub name: String,
}

impl Process {
    pub fn new(pid: u32) -> Self {
        let mut room = [0; 32];
        let read = |mut file: fs::File| std::io::Read::read(&mut file, &mut room);
        let len = fs::File::open(format!("/proc/{pid}/comm")).and_then(read).unwrap_or(0);
        let name = &room[..len];
        Self { pid, name: String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(name)).into() }
    }
}

/// How a connect has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Connected,
    Refused,
    TimedOut,
    /// The program closed the socket while it waited.
    Abandoned,
}

pub enum Step {
    /// A caller of a published port has no process.
    Connect { process: Option<Process>, outcome: Outcome, fault: Option<u64> },
    /// `carried` has the client's bytes first.
    Close { carried: [u64; 2], ending: CloseReason },
}

pub struct News {
    /// From the client to the server.
    pub flow: Flow,
    pub hosts: [u8; 2],
    pub step: Step,
}
