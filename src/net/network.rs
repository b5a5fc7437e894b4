//! A network, as one socket sees it.

use wire::{Scope, Subnet};

use super::directory::Directory;
use crate::config::Settings;
use crate::sys::Fd;

#[derive(Clone, Copy)]
pub struct Network {
    pub settings: &'static Settings,
    pub subnet: Subnet,
    /// The socket for which the work is done.
    pub fd: Fd,
}

impl Network {
    #[inline]
    pub fn directory(self) -> Directory {
        Directory { location: self.settings.directory, user: Some(self.fd) }
    }

    /// Whether `ip` can be bound and reached.
    #[inline]
    pub fn has(self, ip: core::net::IpAddr) -> bool {
        self.settings.any_address || self.subnet.scope(ip) != Scope::Foreign
    }
}
