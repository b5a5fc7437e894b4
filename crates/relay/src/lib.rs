//! The relay of `swrap run --faults`. It carries every stream of a network, and judges every datagram, by the rules
//! of the `faults` crate. One thread does all of it.

#![forbid(unsafe_code)]

mod close_reasons;
mod connection;
pub mod control;
mod end;
mod outbox;
mod presence;
mod server;
mod switch;

use std::path::Path;
use std::thread::{self, JoinHandle};

use anyhow::Result;

/// When it is dropped, it delivers for a moment what is still in flight, and leaves the network.
pub struct Relay {
    stop: mio::Waker,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// `None` if the network has a relay already.
    pub fn start(directory: &Path) -> Result<Option<Self>> {
        let Some((server, stop)) = server::Server::new(directory)? else { return Ok(None) };
        Ok(Some(Self { stop, thread: Some(thread::Builder::new().name("relay".into()).spawn(|| server.run())?) }))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if self.stop.wake().is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}
