//! `swrap ls`.

use std::env;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use wire::binding::{RECORD_LEN, Traits};
use wire::bytes::Escaped;
use wire::{Binding, Name, Protocol, Subnet, variable};

use crate::owners::{self, Held, Process};
use crate::table;

/// One line of the list. Its fields are those of the JSON.
#[derive(Serialize)]
struct Row {
    protocol: &'static str,
    address: String,
    port: u16,
    state: &'static str,
    stale: bool,
    /// The address given to `bind`, where it is not `address`: a wildcard, broadcast or multicast one.
    bound: Option<String>,
    peer: Option<String>,
    name: String,
    processes: Vec<Process>,
}

impl Row {
    fn new(name: Name, subnet: Subnet, state: &'static str, binding: Option<Binding>, held: Option<&Held>) -> Self {
        let ip = name.address(subnet).ip;
        Self {
            protocol: if name.protocol == Protocol::Tcp { "tcp" } else { "udp" },
            address: ip.to_string(),
            port: name.port,
            state,
            stale: state == "stale",
            bound: binding.filter(|binding| binding.ip != ip).map(|binding| binding.ip.to_string()),
            peer: binding.and_then(|binding| binding.peer).map(|peer| peer.to_string()),
            name: name.to_string(),
            processes: held.map(|held| held.processes.clone()).unwrap_or_default(),
        }
    }
}

/// Connecting with the wrong type tells whether anything is bound to the file, unseen by its owner.
fn is_alive(name: Name) -> bool {
    let probed = match name.protocol {
        Protocol::Tcp => UnixDatagram::unbound().and_then(|probe| probe.connect(name.to_string())),
        Protocol::Udp => UnixStream::connect(name.to_string()).map(drop),
    };
    !probed.is_err_and(|error| matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound))
}

/// The port table's record of the socket whose file has this inode. It may have two names.
fn listed(name: Name, inode: u64) -> Option<Binding> {
    let path = Escaped(&name.protocol.port_table(name.port)).to_string();
    let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path).ok()?;
    let mut records = Vec::new();
    file.take(1 << 21).read_to_end(&mut records).ok()?;
    let is_it =
        |binding: &Binding| fs::symlink_metadata(binding.name.to_string()).is_ok_and(|file| file.ino() == inode);
    records.chunks(RECORD_LEN).filter_map(Binding::decode).find(is_it)
}

/// The rows of the network in the working directory.
fn rows(chosen: Option<Subnet>) -> Result<Vec<Row>> {
    let held = owners::find(".".as_ref());
    let inherited = env::var_os(variable::IPV4_NETWORK).and_then(|value| variable::subnet(value.as_encoded_bytes()));
    let usual = inherited.or(held.iter().find_map(|held| held.subnet)).unwrap_or(Subnet::Loopback);
    let subnet = |held: Option<&Held>| chosen.or(inherited).or(held.and_then(|held| held.subnet)).unwrap_or(usual);
    let mut rows = Vec::new();
    for entry in fs::read_dir(".")?.flatten() {
        let (Some(name), Ok(file)) = (Name::parse(entry.file_name().as_encoded_bytes()), entry.metadata()) else {
            continue;
        };
        if !file.file_type().is_socket() {
            continue;
        }
        let listed = listed(name, file.ino());
        let alive = is_alive(name);
        let own_name = listed.map_or(name, |binding| binding.name);
        let owner = held.iter().find(|held| alive && held.name == own_name && !held.connected);
        let binding = listed.or(Binding::from_mode(subnet(owner), name, file.mode() & 0o7777));
        let told = || {
            name.protocol == Protocol::Tcp && binding.is_some_and(|binding| binding.traits.contains(Traits::LISTENING))
        };
        let state = if !alive {
            "stale"
        } else if owner.map_or_else(told, |owner| owner.listening) {
            "listening"
        } else if name.protocol == Protocol::Udp && binding.is_some_and(|binding| binding.peer.is_some()) {
            "connected"
        } else if owner.is_none() && held.iter().any(|held| held.name == own_name) {
            // A client that bound its address first is listed with the other connections.
            continue;
        } else {
            "bound"
        };
        rows.push(Row::new(name, subnet(owner), state, binding, owner));
    }
    let connections = held.iter().filter(|held| held.connected);
    rows.extend(connections.map(|held| Row::new(held.name, subnet(Some(held)), "connected", None, Some(held))));
    rows.sort_by(|a, b| (&a.name, a.state == "connected").cmp(&(&b.name, b.state == "connected")));
    Ok(rows)
}

fn table(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let address = if row.address.contains(':') { format!("[{}]", row.address) } else { row.address.clone() };
        let detail = [("on", &row.bound), ("to", &row.peer)]
            .map(|(word, text)| text.as_ref().map(|text| format!(" {word} {text}")));
        let state = row.state.to_owned() + &detail.into_iter().flatten().collect::<String>();
        [row.protocol.into(), format!("{address}:{}", row.port), state, row.name.clone(), owners::show(&row.processes)]
    };
    table::table(["PROTOCOL", "ADDRESS", "STATE", "NAME", "PROCESS"], rows.iter().map(cells))
}

pub fn list(directory: &Path, subnet: Option<Subnet>, as_json: bool) -> Result<String> {
    // From inside, a name is short enough for a Unix address whatever the directory's length.
    env::set_current_dir(directory).with_context(|| directory.display().to_string())?;
    let rows = rows(subnet)?;
    if as_json { table::json(&rows) } else { Ok(table(&rows)) }
}
