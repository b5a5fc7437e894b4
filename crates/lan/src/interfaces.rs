//! A host's two interfaces, from which netlink and the `ioctl`s both answer.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use wire::{Family, Host, Subnet};

#[derive(Clone)]
pub struct Interface {
    pub index: u32,
    pub name: &'static str,
    pub flags: u32,
    pub mtu: u32,
    /// The `ARPHRD_` type, and the address of that type.
    pub hardware: (u16, [u8; 6]),
    /// With the lengths of their prefixes. The first is the interface's own IPv4 address.
    pub addresses: Vec<(IpAddr, u8)>,
    pub broadcast: Option<Ipv4Addr>,
}

pub const QUEUE_LENGTH: u32 = 1000;

/// `lo` and `eth0`.
pub type Interfaces = [Interface; 2];

/// `added` are the addresses that `ip address add` has given the host.
pub fn of(host: Host, ipv4_only: bool, added: impl Iterator<Item = (IpAddr, u8)>) -> Interfaces {
    let subnet = Subnet::Lan(host);
    let up = libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP;
    let own = |family| subnet.ip(host, family);
    [
        Interface {
            index: subnet.interface(Family::V4.loopback()) as u32,
            name: "lo",
            flags: (up | libc::IFF_LOOPBACK) as u32,
            mtu: 65_536,
            hardware: (libc::ARPHRD_LOOPBACK, [0; 6]),
            addresses: vec![(Family::V4.loopback(), 8), (Family::V6.loopback(), 128)],
            broadcast: None,
        },
        Interface {
            index: subnet.interface(own(Family::V4)) as u32,
            name: "eth0",
            flags: (up | libc::IFF_BROADCAST | libc::IFF_MULTICAST) as u32,
            mtu: 1500,
            // A locally administered address.
            hardware: (libc::ARPHRD_ETHER, [2, 0, 10, 53, 57, host.number()]),
            addresses: [(own(Family::V4), 8), (own(Family::V6), 64)]
                .into_iter()
                .take(if ipv4_only { 1 } else { 2 })
                .chain(added)
                .collect(),
            broadcast: Some(Ipv4Addr::new(10, 255, 255, 255)),
        },
    ]
}

/// The first `len` bits of `ip`.
pub fn prefix(ip: IpAddr, len: u8) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & !u32::MAX.unbounded_shr(len.into())).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & !u128::MAX.unbounded_shr(len.into())).into(),
    }
}
