//! The text of a host's files in `/proc/net`.

use std::net::IpAddr;

use wire::lan::GATEWAY;
use wire::{Address, Family};

use crate::census::Entry;
use crate::interfaces::{Interface, Interfaces, prefix};

const DEVICES: &str = "\
Inter-|   Receive                                                |  Transmit
 face |bytes    packets errs drop fifo frame compressed multicast|bytes    packets errs drop fifo colls carrier compressed
";
const ROUTES: &str = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\tWindow\tIRTT\n";
const NEIGHBOURS: &str = "IP address       HW type     Flags       HW address            Mask     Device\n";
const SOCKETS: &str =
    "  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode\n";

/// `None` for a file that is left as the real machine has it.
pub fn text(name: &str, all: &Interfaces, sockets: impl FnOnce() -> Vec<Entry>) -> Option<String> {
    let each = |line: fn(&Interface) -> String| all.iter().map(line).collect::<String>();
    let listed = |tcp, family| {
        let own = sockets().into_iter().filter(|entry| (entry.socket.tcp, entry.socket.family) == (tcp, family));
        SOCKETS.to_owned() + &own.enumerate().map(socket).collect::<String>()
    };
    Some(match name {
        "dev" => DEVICES.to_owned() + &each(|interface| format!("{:>6}:{}\n", interface.name, "       0".repeat(16))),
        "if_inet6" => each(address_v6),
        "route" => ROUTES.to_owned() + &route_v4(&all[1]),
        "ipv6_route" => each(route_v6),
        "arp" => NEIGHBOURS.into(),
        "raw" | "raw6" | "icmp" | "icmp6" | "udplite" | "udplite6" => SOCKETS.into(),
        "tcp" => listed(true, Family::V4),
        "tcp6" => listed(true, Family::V6),
        "udp" => listed(false, Family::V4),
        "udp6" => listed(false, Family::V6),
        _ => return None,
    })
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn as_bytes(ip: IpAddr) -> String {
    octets(ip).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Linux prints these as numbers, so in the processor's byte order.
fn as_words(ip: IpAddr) -> String {
    octets(ip).as_chunks().0.iter().map(|&word| format!("{:08X}", u32::from_ne_bytes(word))).collect()
}

fn for_each_v6(interface: &Interface, line: impl Fn(IpAddr, u8) -> String) -> String {
    interface.addresses.iter().filter(|(ip, _)| ip.is_ipv6()).map(|&(ip, len)| line(ip, len)).collect()
}

fn address_v6(interface @ Interface { index, name, .. }: &Interface) -> String {
    for_each_v6(interface, |ip, len| {
        let scope = if ip.is_loopback() { 0x10 } else { 0 };
        format!("{} {index:02x} {len:02x} {scope:02x} {:02x} {name:>8}\n", as_bytes(ip), libc::IFA_F_PERMANENT)
    })
}

fn route_v4(Interface { name, addresses, .. }: &Interface) -> String {
    let (ip, len) = addresses[0];
    let network = as_words(prefix(ip, len));
    let mask = as_words(prefix([255; 4].into(), len));
    let default = format!("{name}\t00000000\t{}\t0003\t0\t0\t0\t00000000\t0\t0\t0\n", as_words(GATEWAY));
    format!("{default}{name}\t{network}\t00000000\t0001\t0\t0\t0\t{mask}\t0\t0\t0\n")
}

fn route_v6(interface @ Interface { name, .. }: &Interface) -> String {
    let none = as_bytes(Family::V6.wildcard());
    for_each_v6(interface, |ip, len| {
        let network = as_bytes(prefix(ip, len));
        format!("{network} {len:02x} {none} 00 {none} 00000100 00000001 00000000 00000001 {name:>8}\n")
    })
}

fn socket((slot, entry): (usize, Entry)) -> String {
    let shown = |address: Address| format!("{}:{:04X}", as_words(address.ip), address.port);
    let [local, peer] = entry.socket.ends().map(shown);
    let state = entry.socket.state as u8;
    let Entry { unread, user, inode, .. } = entry;
    format!(
        "{slot:4}: {local} {peer} {state:02X} 00000000:{unread:08X} 00:00000000 00000000 {user:5}        0 {inode} 1\n"
    )
}
