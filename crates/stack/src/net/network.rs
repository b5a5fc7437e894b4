//! A network, as one socket sees it.

use core::net::IpAddr;

use wire::{Address, Scope, Subnet};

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

    /// Whether `ip` can be reached.
    #[inline]
    pub fn has(self, ip: IpAddr) -> bool {
        self.settings.any_address || self.subnet.scope(ip) != Scope::Foreign || self.is_name_server(ip)
    }

    /// Whether `ip` can be bound. On a LAN another host's cannot.
    pub fn is_local(self, ip: IpAddr) -> bool {
        let anothers =
            matches!((self.subnet, self.subnet.scope(ip)), (Subnet::Lan(own), Scope::Host(owner)) if own != owner);
        self.has(ip) && !anothers
    }

    #[cold]
    fn is_name_server(self, ip: IpAddr) -> bool {
        matches!(self.subnet, Subnet::Lan(_)) && self.settings.name_servers.contains(&Some(ip))
    }

    /// Whether `swrap` answers at `to` if no program does.
    #[inline]
    pub fn has_name_service(self, to: Address) -> bool {
        to.port == 53 && self.is_name_server(to.ip)
    }
}
