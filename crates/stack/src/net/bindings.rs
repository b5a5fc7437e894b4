//! Who is on a port: the sockets that their files' modes describe, those in the port table, and whether each is alive.

use wire::binding::Traits;
use wire::index::Question;
use wire::{Binding, Name, Protocol};

use super::Network;
use super::port_table::{self, Extent};
use crate::sys::errno::{EACCES, EAGAIN, ECONNREFUSED, ENOENT, EPERM, EPROTOTYPE};
use crate::sys::{Lookup, Result, limits, socket};

/// Whether a socket is still bound to `name`, unseen by its owner. See `Assumption::WrongTypeTellsLife`.
#[inline(never)]
pub fn is_alive(network: Network, name: Name) -> Result<bool> {
    match probe(network, name, if name.protocol == Protocol::Tcp { libc::SOCK_DGRAM } else { libc::SOCK_STREAM }) {
        Err(ECONNREFUSED | ENOENT) => Ok(false),
        // What is closed to us is left alone.
        Ok(()) | Err(EPROTOTYPE | EACCES | EPERM | EAGAIN) => Ok(true),
        Err(errno) => Err(errno),
    }
}

/// What connecting a new socket of type `kind` to `name` gives.
pub fn probe(network: Network, name: Name, kind: i32) -> Result<()> {
    limits::despite(None, || network.directory().reach(*socket::helper(kind)?, &name.file(), socket::connect))
}

/// What the file at a plain name tells.
#[derive(Clone, Copy)]
pub enum Plain {
    Alone(Binding),
    /// See the port table.
    Listed,
}

impl Plain {
    pub fn binding(self) -> Option<Binding> {
        if let Self::Alone(binding) = self { Some(binding) } else { None }
    }
}

#[inline]
pub fn plain(network: Network, name: Name) -> Lookup<Plain> {
    let file = network.directory().status(&name.file())?.filter(|status| status.is_socket());
    Ok(file.map(|file| Binding::from_mode(network.subnet, name, file.mode).map_or(Plain::Listed, Plain::Alone)))
}

/// Calls `visit` with the listed sockets that answer `question`, and with those of `alone` that are not listed.
pub fn ask(
    network: Network,
    port: (Protocol, u16),
    question: Option<Question>,
    mut alone: [Option<Binding>; 2],
    mut visit: impl FnMut(Binding) -> Result<()>,
) -> Result<Extent> {
    let extent = port_table::ask(network.directory(), port, question, |listed| {
        match alone.iter_mut().find(|alone| alone.is_some_and(|alone| alone.name == listed.name)) {
            // The C original has taken the name over, and knows nothing of the record.
            Some(Some(alone)) if alone.traits.contains(Traits::ORIGINAL) => return Ok(()),
            Some(alone) => *alone = None,
            None => {}
        }
        if listed.membership.is_none() { visit(listed) } else { Ok(()) }
    })?;
    for binding in alone.into_iter().flatten() {
        // Its record, which outranks its mode, need not have been among the leaders.
        let unseen = extent == Extent::Leaders && !binding.traits.contains(Traits::ORIGINAL);
        if !unseen || port_table::record(network.directory(), binding.name)?.is_none() {
            visit(binding)?;
        }
    }
    Ok(extent)
}
