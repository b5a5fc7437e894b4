//! What `swrap fault` says to the relay: one JSON message each way.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use faults::fault::Fault;
use faults::rules::Entry;
use serde::{Deserialize, Serialize};
use unix::{Directory, Socket};
use wire::relay::CONTROL;

/// The longest request, which is a datagram's. A reply may be twice as long.
pub(crate) const LONGEST: usize = 66 << 10;
pub(crate) const MOST_FAULTS: usize = 1000;

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", content = "with")]
pub enum Command {
    Add(Fault),
    /// The faults with a higher number than this, or the first few of them.
    List(u64),
    Clear(Option<u64>),
}

/// The faults that were added or asked for, or what is wrong.
pub(crate) type Reply = Result<Vec<Entry>, String>;

pub fn send(network: &Path, command: &Command) -> Result<Vec<Entry>> {
    let line = Socket::unix(libc::SOCK_SEQPACKET)?;
    let mut reply = vec![0; 2 * LONGEST];
    line.set_timeout(Duration::from_secs(10))?;
    match line.connect(&Directory::open(network)?.address(CONTROL.as_bytes())) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            bail!("the network in {} has no relay; start it with swrap run --faults", network.display())
        }
        outcome => outcome.context("cannot reach the relay")?,
    }
    let len = line
        .send(&serde_json::to_vec(command)?, 0)
        .and_then(|_| line.receive(&mut reply, 0))
        .context("the relay does not answer")?;
    serde_json::from_slice::<Reply>(&reply[..len]).context("the relay's answer is damaged")?.map_err(|why| anyhow!(why))
}

/// All faults in force.
pub fn list(network: &Path) -> Result<Vec<Entry>> {
    let mut all: Vec<Entry> = Vec::new();
    loop {
        let more = send(network, &Command::List(all.last().map_or(0, |last| last.id)))?;
        if more.is_empty() {
            return Ok(all);
        }
        all.extend(more);
    }
}
