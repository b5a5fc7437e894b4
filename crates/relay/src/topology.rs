//! What the relay knows of the network's addresses, and its use of the stack for them.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use faults::selector::{self, Traffic};
use stack::net::Network;
use unix::Directory;
use wire::lan::GATEWAY;
use wire::{Flow, Host, Scope, Subnet};

/// One direction of a flow. On a LAN, two hosts' loopbacks can hold the same addresses, so there it has its host too.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub flow: Flow,
    pub host: u8,
}

impl Key {
    pub fn reversed(self) -> Self {
        Self { flow: self.flow.reversed(), ..self }
    }
}

pub struct Topology {
    pub directory: Directory,
    path: PathBuf,
    /// On a LAN, the machine's name servers.
    pub name_servers: Option<Vec<IpAddr>>,
    /// By the host of a LAN. The one for 10.53.57.0 without a LAN is at 0.
    views: HashMap<u8, Network>,
    plain: Network,
}

impl Topology {
    pub fn new(path: &Path) -> io::Result<Self> {
        let plain = unix::view(path, Subnet::Loopback)?;
        Ok(Self {
            directory: Directory::open(path)?,
            path: path.into(),
            name_servers: None,
            views: HashMap::new(),
            plain,
        })
    }

    /// The network, for what is the same on every host.
    pub fn network(&self) -> Network {
        self.plain
    }

    /// The network as `host` sees it, where it has traffic over `flow`.
    pub fn view(&mut self, flow: Flow, host: u8) -> Network {
        let is_in_ten = |ip: IpAddr| {
            matches!(ip, IpAddr::V4(ip) if ip.octets()[0] == 10) && Subnet::Ten.scope(ip) != Scope::Foreign
        };
        let (subnet, host) = match &self.name_servers {
            Some(_) => (Subnet::Lan(Host::new(host).unwrap_or(Host::FIRST)), host.max(1)),
            None if is_in_ten(flow.from.ip) || is_in_ten(flow.to.ip) => (Subnet::Ten, 0),
            None => return self.plain,
        };
        let make = || unix::view(&self.path, subnet).unwrap_or(self.plain);
        *self.views.entry(host).or_insert_with(make)
    }

    pub fn key(&self, flow: Flow, host: u8) -> Key {
        let is_private = self.name_servers.is_some() && (flow.from.ip.is_loopback() || flow.to.ip.is_loopback());
        Key { flow, host: if is_private { host } else { 0 } }
    }

    /// Whether `flow` leads to the lab's DNS, unless a program has bound its address.
    pub fn leads_to_dns(&self, flow: Flow) -> bool {
        let to = flow.to;
        to.port == 53 && self.name_servers.as_ref().is_some_and(|servers| to.ip == GATEWAY || servers.contains(&to.ip))
    }
}

/// `flow` as the faults know it. The lab's DNS is on no host, whatever address it answers at.
pub fn path(traffic: Traffic, flow: Flow, [from, to]: [u8; 2], is_labs_dns: bool) -> selector::Path {
    let hosts = [from, if is_labs_dns { 0 } else { to }];
    selector::Path { traffic, is_labs_dns, hosts, ports: [flow.from.port, flow.to.port] }
}
