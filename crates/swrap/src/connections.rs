//! `swrap ls --connections`.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;
use seal::census::{self, Counted};
use seal::profile::Profiles;
use serde::Serialize;
use wire::{Address, Host, Protocol, Subnet};

use crate::owners::{self, Held, Process};
use crate::{library, table};

/// One end of a connection. Its fields are those of the JSON.
#[derive(Serialize)]
struct Row {
    protocol: &'static str,
    host: Option<u8>,
    local: String,
    peer: Option<String>,
    state: &'static str,
    processes: Vec<Process>,
}

/// By Linux's numbers. A listener has none here.
const STATES: [(u8, &str); 4] = [(1, "established"), (2, "syn-sent"), (5, "fin-wait-2"), (8, "close-wait")];

fn row(socket: &Counted) -> Option<Row> {
    Some(Row {
        protocol: if socket.entry.tcp { "tcp" } else { "udp" },
        host: Some(socket.host.number()),
        local: socket.entry.local.to_string(),
        peer: socket.entry.peer.as_ref().map(Address::to_string),
        state: STATES.iter().find(|state| state.0 == socket.entry.state)?.1,
        processes: socket.processes.iter().copied().map(Process::new).collect(),
    })
}

/// For a socket of which we may not take a copy, as under Yama, `/proc` tells only the name.
fn bare_row(held: Held, chosen: Option<Subnet>) -> Row {
    Row {
        protocol: if held.name.protocol == Protocol::Tcp { "tcp" } else { "udp" },
        host: held.name.host().map(Host::number),
        local: held.name.address(chosen.or(held.subnet).unwrap_or(Subnet::Loopback)).to_string(),
        peer: None,
        state: "connected",
        processes: held.processes,
    }
}

pub fn list(network: &Path, subnet: Option<Subnet>, as_json: bool) -> Result<String> {
    let (library, held) = (seal::Library::load(&library::unpack(&library::WRAPPER)?)?, owners::find(network));
    let mut counted = census::take(library, &mut Profiles::new(b""), network);
    counted.sort_by_key(|it| {
        (
            !it.entry.tcp,
            it.host.number(),
            it.entry.local.ip,
            it.entry.local.port,
            it.entry.peer.map(|peer| (peer.ip, peer.port)),
        )
    });
    let seen: HashSet<_> = counted.iter().map(|socket| socket.entry.inode).collect();
    let barred = |held: &Held| {
        held.connected && !seen.contains(&held.inode) && held.processes.iter().all(|it| !census::may_copy_from(it.pid))
    };
    let rows: Vec<_> = counted
        .iter()
        .filter_map(row)
        .chain(held.into_iter().filter(barred).map(|held| bare_row(held, subnet)))
        .collect();
    let cells = |row: &Row| {
        let host = row.host.map_or("-".into(), |host| host.to_string());
        [
            row.protocol.into(),
            host,
            row.local.clone(),
            row.peer.clone().unwrap_or("-".into()),
            row.state.into(),
            Process::show(&row.processes),
        ]
    };
    if as_json {
        table::json(&rows)
    } else {
        Ok(table::table(["PROTOCOL", "HOST", "LOCAL", "PEER", "STATE", "PROCESS"], rows.iter().map(cells)))
    }
}
