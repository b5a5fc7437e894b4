//! Asking the lab of a network.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use unix::{Directory, Socket};

use crate::protocol::{CONTROL, Request};

/// `None` if no lab runs in the network.
fn call(network: &Path) -> Result<Option<Socket>> {
    match Directory::open(network).and_then(|directory| directory.call(CONTROL, libc::SOCK_STREAM)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => Ok(None),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!("only the lab's own user can command it"),
        outcome => outcome.map(Some).context("cannot reach the lab"),
    }
}

/// Whether a lab runs in the network, whoever its user is.
pub fn is_alive(network: &Path) -> bool {
    !matches!(call(network), Ok(None))
}

pub fn ask<T: DeserializeOwned>(network: &Path, request: &Request) -> Result<T> {
    let missing = || format!("no lab runs in {}; run swrap up, or swrap run --lan --faults", network.display());
    let line = call(network)?.with_context(missing)?;
    let message = [serde_json::to_vec(request)?, vec![b'\n']].concat();
    let mut rest = &message[..];
    // A lab that refuses the caller says why, and reads nothing.
    while let Ok(len @ 1..) = line.send(rest, 0) {
        rest = &rest[len..];
    }
    let mut reply = Vec::new();
    let mut room = [0; 16 << 10];
    loop {
        match line.receive(&mut room, 0) {
            Ok(len @ 1..) => reply.extend(&room[..len]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ if reply.is_empty() => bail!("the lab has ended without an answer"),
            _ => break,
        }
    }
    serde_json::from_slice::<Result<T, String>>(&reply)
        .context("the lab's answer is damaged")?
        .map_err(|why| anyhow!(why))
}
