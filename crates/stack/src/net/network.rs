//! A network, as one socket sees it.

use core::fmt::Write;
use core::net::IpAddr;

use wire::lan::{GATEWAY, HOLDER_OF_ADDRESS};
use wire::{Address, Buffer, Host, Place, Scope, Subnet, variable};

use super::directory::Directory;
use crate::config::Settings;
use crate::sys::{Fd, signal_free};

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

    #[inline]
    pub fn is_lan(self) -> bool {
        matches!(self.subnet, Subnet::Lan(_))
    }

    /// Whether something in the network has `ip`.
    #[inline]
    pub fn has(self, ip: IpAddr) -> bool {
        match self.subnet.scope(ip) {
            _ if self.settings.any_address => true,
            Scope::Foreign => self.is_lan() && (self.is_name_server(ip) || self.holder(ip).is_some()),
            Scope::Host(_) => !(self.settings.ipv4_only && ip.is_ipv6() && self.is_lan()),
            _ => true,
        }
    }

    /// Whether `ip` can be bound. On a LAN another host's cannot.
    pub fn is_local(self, ip: IpAddr) -> bool {
        if self.can_move(ip) { self.holder(ip) == Some(self.settings.host) } else { self.has(ip) }
    }

    /// Whether `ip` is one that this host of a LAN has only while `ip address add` has given it that.
    #[inline]
    fn can_move(self, ip: IpAddr) -> bool {
        let Subnet::Lan(own) = self.subnet else { return false };
        match self.subnet.scope(ip) {
            Scope::Host(owner) => owner != own,
            Scope::Foreign => !self.settings.any_address && !self.is_name_server(ip),
            _ => false,
        }
    }

    /// Where a socket that this host binds to `ip` is named.
    #[inline]
    pub fn place(self, ip: IpAddr) -> Place {
        let host = self.settings.host;
        if self.can_move(ip) { Place::Private(host, ip) } else { Place::of(self.subnet, ip, host) }
    }

    /// The host of a LAN that has added `ip` to its interface.
    #[inline]
    pub fn holder(self, ip: IpAddr) -> Option<Host> {
        (self.is_lan() && !ip.is_loopback()).then(|| self.read_holder(ip)).flatten()
    }

    #[cold]
    fn read_holder(self, ip: IpAddr) -> Option<Host> {
        signal_free::run(|| {
            let mut link = Buffer::<64>::new();
            write!(link, "{HOLDER_OF_ADDRESS}{ip}").ok()?;
            self.directory().with_path(&link, |path| path.read_link(&mut [0; 4]).map(variable::host)).ok()?
        })
    }

    #[cold]
    fn is_name_server(self, ip: IpAddr) -> bool {
        self.is_lan() && (ip == GATEWAY || self.settings.name_servers.contains(&Some(ip)))
    }

    /// Whether the lab answers DNS at `to` if no program does.
    #[inline]
    pub fn has_name_service(self, to: Address) -> bool {
        to.port == 53 && self.is_name_server(to.ip)
    }

    /// Whether a datagram for `to` is the lab's if no program takes it: DNS, an echo request, or the reply to a caller
    /// of a published port.
    #[inline]
    pub fn leads_to_lab(self, to: Address) -> bool {
        self.is_lan() && (to.ip == GATEWAY || to.port == 0 && self.has(to.ip) || self.has_name_service(to))
    }
}
