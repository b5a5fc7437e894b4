//! The addresses that hosts have added to `eth0`. A link in the network's directory tells the stack who has each.

use std::fs;
use std::net::IpAddr;

use libc::{EADDRINUSE, EADDRNOTAVAIL, EEXIST, EINVAL, EIO, ENOBUFS, EPERM};
use unix::Directory;
use wire::lan::{GATEWAY, HOLDER_OF_ADDRESS};
use wire::{Host, Scope, Subnet};

use crate::route::AddressChange;

/// So many fit in the answer to `SIOCGIFCONF`, with the host's own.
const MOST_FOR_EACH_HOST: usize = 20;

/// Oldest first. Of two hosts that have one address, the later gets its traffic, as after a gratuitous ARP.
#[derive(Default)]
pub struct Addresses(Vec<(Host, IpAddr, u8)>);

impl Addresses {
    pub fn of(&self, host: Host) -> impl Iterator<Item = (IpAddr, u8)> {
        self.0.iter().filter(move |entry| entry.0 == host).map(|&(_, ip, len)| (ip, len))
    }

    pub fn holder(&self, ip: IpAddr) -> Option<Host> {
        self.0.iter().rfind(|entry| entry.1 == ip).map(|entry| entry.0)
    }

    /// `is_used` tells whether a host has run something, and so keeps its own addresses.
    pub fn change(
        &mut self,
        directory: &Directory,
        host: Host,
        AddressChange { adds, ip, len }: AddressChange,
        is_used: impl Fn(Host) -> bool,
    ) -> Result<(), i32> {
        let has_it = self.of(host).any(|(added, _)| added == ip);
        match Subnet::Ten.scope(ip) {
            Scope::Host(owner) if owner == host => return Err(if adds { EEXIST } else { EPERM }),
            _ if adds == has_it => return Err(if adds { EEXIST } else { EADDRNOTAVAIL }),
            _ if !adds => self.0.retain(|entry| (entry.0, entry.1) != (host, ip)),
            Scope::Host(owner) if is_used(owner) => return Err(EADDRINUSE),
            _ if ip == GATEWAY => return Err(EADDRINUSE),
            _ if self.of(host).count() >= MOST_FOR_EACH_HOST => return Err(ENOBUFS),
            Scope::Host(_) | Scope::Foreign if !ip.is_loopback() => self.0.push((host, ip, len)),
            _ => return Err(EINVAL),
        }
        let link = format!("{HOLDER_OF_ADDRESS}{ip}");
        let told = match self.holder(ip) {
            Some(holder) => directory.set_link(&link, holder.number().to_string()),
            None => fs::remove_file(directory.path(&link)),
        };
        told.map_err(|error| error.raw_os_error().unwrap_or(EIO))
    }
}
