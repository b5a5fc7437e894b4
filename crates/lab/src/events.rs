//! The events file: one line of JSON for each thing that happened. It is a stored format, described in `doc/lab.md`.
//!
//! A reader skips keys and kinds that it does not know, and a last line that has no newline.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

pub use relay::news::Outcome;
use serde::{Deserialize, Serialize};

use crate::folder::private_file;
use crate::protocol::{HostState, Process};

pub const VERSION: u32 = 1;
/// Past this size, connections are counted and not listed.
const MOST_LISTED: u64 = 256 << 20;
/// An event is in the file after this time at the latest.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Seconds since 1970.
    pub time: f64,
    #[serde(flatten)]
    pub kind: Kind,
    pub host: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ending {
    Closed,
    Reset,
    TimedOut,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Kind {
    Up {
        version: u32,
    },
    Down {
        /// How many each host has sent.
        datagrams: BTreeMap<String, u32>,
        /// The connections that were counted and not listed.
        unlisted: u64,
    },
    Start {
        process: Option<Process>,
        command: Vec<String>,
    },
    Exit {
        process: Process,
        status: Option<i32>,
        signal: Option<i32>,
        /// The host's, afterwards. A daemon may have left processes behind.
        state: HostState,
    },
    Stop,
    Kill {
        signal: i32,
    },
    Restart,
    Pause,
    Unpause,
    Poweroff,
    Publish {
        port: u16,
        address: String,
    },
    Forward {
        port: u16,
        address: String,
    },
    Fault {
        fault: u64,
        /// The words of `swrap fault` that would add it again.
        words: String,
        seed: u64,
        /// The hosts that it names, or none for all.
        hosts: Vec<String>,
    },
    Clear {
        fault: u64,
        hits: u64,
    },
    Dns {
        name: String,
        #[serde(rename = "type")]
        kind: Option<String>,
        /// None, if the name was removed.
        values: Vec<String>,
    },
    Connect {
        process: Option<Process>,
        /// The client's port.
        port: u16,
        to: String,
        outcome: Outcome,
        fault: Option<u64>,
    },
    Close {
        port: u16,
        to: String,
        /// The bytes from the client, and to it.
        sent: u64,
        received: u64,
        ending: Ending,
    },
    #[serde(other)]
    Unknown,
}

pub(crate) struct Events {
    file: File,
    size: u64,
    waiting: Vec<u8>,
    /// When what waits must be written.
    due: Option<Duration>,
    last_time: f64,
    pub unlisted: u64,
    has_failed: bool,
}

impl Events {
    pub fn create(path: &Path) -> io::Result<Self> {
        let file = private_file(path)?;
        Ok(Self { file, size: 0, waiting: Vec::new(), due: None, last_time: 0.0, unlisted: 0, has_failed: false })
    }

    pub fn lists_connections(&self) -> bool {
        self.size < MOST_LISTED
    }

    pub fn add(&mut self, host: Option<String>, kind: Kind) {
        let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        // The clock may be set back, and the order must hold all the same.
        self.last_time = self.last_time.max(micros as f64 / 1e6);
        if serde_json::to_writer(&mut self.waiting, &Event { time: self.last_time, kind, host }).is_ok() {
            self.waiting.push(b'\n');
        }
    }

    /// Writes what has waited long enough, and tells when there is more to write.
    pub fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        if !self.waiting.is_empty() && *self.due.get_or_insert(now + PATIENCE) <= now {
            self.flush();
        }
        self.due
    }

    pub fn flush(&mut self) {
        self.due = None;
        match self.file.write_all(&self.waiting) {
            Ok(()) => self.size += self.waiting.len() as u64,
            Err(error) => {
                // Half a line would spoil the next one too.
                let _ = self.file.set_len(self.size);
                if !std::mem::replace(&mut self.has_failed, true) {
                    eprintln!("swrap: events are lost, since their file cannot be written: {error}");
                }
            }
        }
        self.waiting.clear();
    }
}

/// Cuts off the half line that the kill of a lab may have left.
pub(crate) fn mend(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::FileExt;
    let file = File::options().read(true).write(true).open(path)?;
    let size = file.metadata()?.len();
    let mut tail = vec![0; size.min(1 << 20) as usize];
    let start = size - tail.len() as u64;
    file.read_exact_at(&mut tail, start)?;
    file.set_len(start + tail.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last as u64 + 1))
}
