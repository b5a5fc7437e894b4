//! The Unix sockets that belong to a network, and the processes that hold them, as `/proc` tells.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

pub use lab::protocol::Process;
use lan::census::{holders, identity, label_in, started_with};
use wire::bytes::Escaped;
use wire::label::Label;
use wire::variable::IPV4_NETWORK;
use wire::{Name, Subnet, variable};

/// A cell of a table.
pub fn show(all: &[Process]) -> String {
    let each: Vec<_> = all.iter().map(|it| format!("{} ({})", Escaped(it.name.as_bytes()), it.pid)).collect();
    if each.is_empty() { "-".into() } else { each.join(", ") }
}

/// A socket that is named in the network.
pub struct Held {
    pub name: Name,
    pub listening: bool,
    /// A stream with a peer.
    pub connected: bool,
    pub processes: Vec<Process>,
    /// The IPv4 network that its first process was started in.
    pub subnet: Option<Subnet>,
}

fn proc(pid: u32, file: &str) -> PathBuf {
    Path::new("/proc").join(pid.to_string()).join(file)
}

/// The name in the Unix address `path` of a socket of process `pid`, if it lies in the network with this identity.
fn name_in(network: u64, pid: u32, path: &[u8]) -> Option<Name> {
    // `/proc` shows the zero that begins an abstract name as an at sign.
    let path = path.strip_prefix(b"@").map_or(path.into(), |rest| [b"\0", rest].concat());
    match label_in(network, Some(pid), &path)? {
        Label::Client(name) | Label::File { name, .. } => Some(name),
        Label::OneShot(_) => None,
    }
}

/// Every socket of the network in `directory` that is held by a process that we may look into.
pub fn find(directory: &Path) -> Vec<Held> {
    const LISTENING: &[u8] = b"00010000";
    const DATAGRAM: &[u8] = b"0002";
    const CONNECTED: &[u8] = b"03";
    let network = identity(directory).unwrap_or(0);
    let mut holders = holders();
    // Each network namespace has a table of its own.
    let namespaces: HashMap<_, _> =
        holders.values().flat_map(BTreeMap::keys).map(|&pid| (identity(proc(pid, "ns/net")), pid)).collect();
    let tables: Vec<_> = namespaces.into_values().filter_map(|pid| fs::read(proc(pid, "net/unix")).ok()).collect();
    let held = |line: &[u8]| {
        let mut rest = line;
        let [_, _, _, flags, kind, state, inode] = [(); 7].map(|()| {
            let trimmed = rest.trim_ascii_start();
            let word;
            (word, rest) = trimmed.split_at(trimmed.iter().position(|&byte| byte == b' ').unwrap_or(trimmed.len()));
            word
        });
        let inode = str::from_utf8(inode).ok()?.parse().ok()?;
        let pids: Vec<_> = holders.remove(&inode)?.into_keys().collect();
        Some(Held {
            name: name_in(network, *pids.first()?, rest.get(1..)?)?,
            listening: flags == LISTENING,
            connected: kind != DATAGRAM && state == CONNECTED,
            processes: pids.iter().copied().map(Process::new).collect(),
            subnet: started_with(*pids.first()?, IPV4_NETWORK)
                .map_or(Some(Subnet::Loopback), |value| variable::subnet(&value)),
        })
    };
    tables.iter().flat_map(|table| table.split(|&byte| byte == b'\n')).filter_map(held).collect()
}
