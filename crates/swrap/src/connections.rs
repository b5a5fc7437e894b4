//! `swrap ls --connections`.

use std::env;
use std::path::Path;

use anyhow::Result;
use lan::Lan;
use lan::census::{self, Entry, State};
use serde::Serialize;
use wire::{Address, Host, Subnet, variable};

use crate::owners::{self, Process};
use crate::table;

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

/// A listener has none here.
const STATES: [(State, &str); 4] = [
    (State::Established, "established"),
    (State::SynSent, "syn-sent"),
    (State::FinWait2, "fin-wait-2"),
    (State::CloseWait, "close-wait"),
];

fn row(entry: &Entry) -> Option<Row> {
    Some(Row {
        protocol: if entry.socket.tcp { "tcp" } else { "udp" },
        host: entry.host.map(Host::number),
        local: entry.socket.local.to_string(),
        peer: entry.socket.peer.as_ref().map(Address::to_string),
        state: STATES.iter().find(|state| state.0 == entry.socket.state)?.1,
        processes: entry.processes.iter().copied().map(Process::new).collect(),
    })
}

fn subnet_of(network: &Path, chosen: Option<Subnet>) -> Subnet {
    if Lan::is_in(network) {
        return Subnet::Lan(Host::FIRST);
    }
    let inherited = || variable::subnet(env::var_os(variable::IPV4_NETWORK)?.as_encoded_bytes());
    let of_processes = || owners::find(network).iter().find_map(|held| held.subnet);
    chosen.or_else(inherited).or_else(of_processes).unwrap_or(Subnet::Loopback)
}

pub fn list(network: &Path, subnet: Option<Subnet>, as_json: bool) -> Result<String> {
    let mut entries = census::take(network, subnet_of(network, subnet));
    entries.sort_by_key(|Entry { socket, host, .. }| {
        let peer = socket.peer.map(|peer| (peer.ip, peer.port));
        (!socket.tcp, host.map(Host::number), socket.local.ip, socket.local.port, peer)
    });
    let rows: Vec<_> = entries.iter().filter_map(row).collect();
    let cells = |row: &Row| {
        [
            row.protocol.into(),
            row.host.map_or("-".into(), |host| host.to_string()),
            row.local.clone(),
            row.peer.clone().unwrap_or("-".into()),
            row.state.into(),
            owners::show(&row.processes),
        ]
    };
    if as_json {
        table::json(&rows)
    } else {
        Ok(table::table(["PROTOCOL", "HOST", "LOCAL", "PEER", "STATE", "PROCESS"], rows.iter().map(cells)))
    }
}
