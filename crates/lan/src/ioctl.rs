//! The `ioctl`s about interfaces.

use std::net::{IpAddr, Ipv4Addr};

use wire::{Address, Family, sockaddr};

use crate::interfaces::{self, Interfaces, QUEUE_LENGTH};

/// An `ifreq`: a name, and a value from `VALUE` on.
pub type Request = [u8; wire::lan::IFREQ_LEN];
/// `SIOCGIFCONF`.
pub const LIST: u64 = 0x8912;
const VALUE: usize = 16;

fn address(ip: IpAddr) -> Vec<u8> {
    sockaddr::write(Address { ip, port: 0 }, Family::V4).to_vec()
}

fn filled(name: &str, value: &[u8]) -> Request {
    let mut request = [0; 40];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[VALUE..][..value.len()].copy_from_slice(value);
    request
}

/// What `SIOCGIFCONF` lists.
pub fn list(all: &Interfaces) -> Vec<Request> {
    let addresses = all.iter().flat_map(|interface| interface.addresses.iter().map(|&(ip, _)| (interface.name, ip)));
    addresses.filter(|(_, ip)| ip.is_ipv4()).map(|(name, ip)| filled(name, &address(ip))).collect()
}

/// The request as it is given back, or an errno.
pub fn answer(all: &Interfaces, code: u64, request: &Request) -> Result<Request, i32> {
    let name = request[..VALUE].split(|&byte| byte == 0).next().unwrap_or_default();
    let found = all.iter().find(|interface| match code {
        libc::SIOCGIFNAME => request[VALUE..].starts_with(&interface.index.to_ne_bytes()),
        _ => interface.name.as_bytes() == name,
    });
    let interface = found.ok_or(libc::ENODEV)?;
    let (ip, len) = interface.addresses[0];
    let value = match code {
        libc::SIOCGIFNAME | libc::SIOCGIFINDEX => interface.index.to_ne_bytes().into(),
        libc::SIOCGIFFLAGS => (interface.flags as u16).to_ne_bytes().into(),
        libc::SIOCGIFADDR | libc::SIOCGIFDSTADDR => address(ip),
        libc::SIOCGIFBRDADDR => address(interface.broadcast.unwrap_or(Ipv4Addr::UNSPECIFIED).into()),
        libc::SIOCGIFNETMASK => address(interfaces::prefix(Ipv4Addr::BROADCAST.into(), len)),
        libc::SIOCGIFMTU => interface.mtu.to_ne_bytes().into(),
        libc::SIOCGIFTXQLEN => QUEUE_LENGTH.to_ne_bytes().into(),
        libc::SIOCGIFHWADDR => [&interface.hardware.0.to_ne_bytes()[..], &interface.hardware.1].concat(),
        libc::SIOCGIFMETRIC | libc::SIOCGIFMAP => Vec::new(),
        _ => return Err(libc::EOPNOTSUPP),
    };
    Ok(filled(interface.name, &value))
}

/// Whether the request would change an interface, a route or a neighbour.
pub fn changes(code: u64) -> bool {
    use libc::*;
    const SIOCSIFNAME: u64 = 0x8923;
    let of_interfaces = [
        SIOCSIFFLAGS,
        SIOCSIFADDR,
        SIOCSIFDSTADDR,
        SIOCSIFBRDADDR,
        SIOCSIFNETMASK,
        SIOCSIFMETRIC,
        SIOCSIFMTU,
        SIOCSIFNAME,
        SIOCSIFHWADDR,
        SIOCSIFSLAVE,
        SIOCADDMULTI,
        SIOCDELMULTI,
        SIOCDIFADDR,
        SIOCSIFTXQLEN,
        SIOCSIFMAP,
    ];
    of_interfaces.contains(&code)
        || matches!(code, SIOCADDRT | SIOCDELRT | SIOCDARP | SIOCSARP | 0x8990..=0x8992 | 0x89a0..=0x89a3)
}
