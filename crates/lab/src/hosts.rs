//! What the lab knows of its hosts, and the events that it writes about them.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use lan::names::Names;
use wire::Host;
use wire::badge::LabId;

use crate::events::{Events, Kind};
use crate::processes::{self, Member};
use crate::protocol::HostState;

pub struct Hosts {
    pub id: LabId,
    pub network: PathBuf,
    pub events: Events,
    /// Each host that the lab has been told of, with its state if a verb has fixed that as paused or off.
    pub known: BTreeMap<u8, Option<HostState>>,
    /// The hosts of the lab's own children. Their ids cannot go to others until the lab has reaped them.
    pub children: HashMap<u32, u8>,
    names: HashMap<u8, String>,
    kept_names: Vec<u8>,
}

impl Hosts {
    pub fn new(id: LabId, network: PathBuf, events: Events) -> Self {
        Self {
            id,
            network,
            events,
            known: BTreeMap::new(),
            children: HashMap::new(),
            names: HashMap::new(),
            kept_names: Vec::new(),
        }
    }

    pub fn name(&mut self, number: u8) -> Option<String> {
        let host = Host::new(number)?;
        Some(self.names.entry(number).or_insert_with(|| Names(&self.network).of(host)).clone())
    }

    /// For when the host may have been renamed.
    pub fn forget_name(&mut self, host: u8) {
        if !self.kept_names.contains(&host) {
            self.names.remove(&host);
        }
    }

    /// The lab goes on using the host's present name, whatever `uname` comes to give there.
    pub fn keep_name(&mut self, host: u8) {
        self.name(host);
        self.kept_names.push(host);
    }

    pub fn record(&mut self, host: u8, kind: Kind) {
        let name = self.name(host);
        self.events.add(name, kind);
    }

    pub fn fixed_state(&self, host: u8) -> Option<HostState> {
        self.known.get(&host).copied().flatten()
    }

    /// Fails if the host is paused or off.
    pub fn check_is_up(&mut self, host: u8) -> Result<(), String> {
        let name = self.name(host).ok_or_else(|| format!("{host} is no host"))?;
        match self.fixed_state(host) {
            Some(HostState::Paused) => Err(format!("{name} is paused; run swrap unpause {name}")),
            Some(_) => Err(format!("{name} is off; run swrap start {name}")),
            None => Ok(()),
        }
    }

    pub fn processes<'a>(&'a self, wanted: impl Fn(u8) -> bool + 'a) -> impl Iterator<Item = Member> + 'a {
        processes::of_hosts(self.id, &self.children, wanted)
    }

    pub fn has_processes(&self, host: u8) -> bool {
        self.processes(|it| it == host).next().is_some()
    }
}
