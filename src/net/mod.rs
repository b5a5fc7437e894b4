//! The network: a directory of Unix sockets, in which names are claimed, found and released.

pub mod bell;
mod claim;
mod deliver;
pub mod directory;
mod farewell;
mod find;
pub mod ports;
mod queue;
mod release;
mod roster;
mod route;

pub use deliver::{Datagram, Delivery, NOTICE};
pub use farewell::Farewell;
use wire::{Scope, Subnet};

use crate::config::Settings;
use directory::Directory;

#[derive(Clone, Copy)]
pub struct Network {
    pub settings: &'static Settings,
    pub subnet: Subnet,
}

impl Network {
    #[inline]
    pub fn directory(self) -> Directory {
        Directory(self.settings.directory)
    }

    /// Whether `ip` can be bound and reached.
    #[inline]
    pub fn has(self, ip: core::net::IpAddr) -> bool {
        self.settings.any_address || self.subnet.scope(ip) != Scope::Foreign
    }
}
