//! The values of the `SOCKET_WRAPPER_*` variables. Each parser answers `None` to a bad one.

use core::net::IpAddr;

use crate::{Host, Subnet};

pub const DEFAULT_MTU: u16 = 1500;
pub const DEFAULT_MAX_SOCKETS: usize = 65535;
pub const MOST_SOCKETS: usize = 262_140;

/// A decimal number; one too large to hold counts as the largest.
fn number(value: &[u8]) -> Option<usize> {
    let digits = value.trim_ascii();
    let digits = Some(digits.strip_prefix(b"+").unwrap_or(digits)).filter(|digits| !digits.is_empty())?;
    digits.iter().try_fold(0, |sum: usize, &digit| {
        Some(sum.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)? as usize))
    })
}

pub fn host(value: &[u8]) -> Option<Host> {
    Host::new(number(value)?.try_into().ok()?)
}

pub fn subnet(value: &[u8]) -> Option<Subnet> {
    match value {
        b"127.0.0.0" => Some(Subnet::Loopback),
        b"10.53.57.0" => Some(Subnet::Ten),
        _ => None,
    }
}

pub fn mtu(value: &[u8]) -> Option<u16> {
    match number(value)? {
        0 => Some(DEFAULT_MTU),
        size @ 512..=32768 => Some(size as u16),
        _ => None,
    }
}

pub fn max_sockets(value: &[u8]) -> Option<usize> {
    number(value).map(|count| if count == 0 { DEFAULT_MAX_SOCKETS } else { count.min(MOST_SOCKETS) })
}

pub fn debug_level(value: &[u8]) -> Option<u8> {
    let words = [("error", 0), ("warn", 1), ("warning", 1), ("debug", 2), ("trace", 3)];
    let named = words.iter().find(|(word, _)| value.eq_ignore_ascii_case(word.as_bytes())).map(|&(_, level)| level);
    named.or(number(value).filter(|&level| level <= 3).map(|level| level as u8))
}

pub fn switch(value: &[u8]) -> Option<bool> {
    number(value).filter(|&value| value <= 1).map(|value| value == 1)
}

/// Which of the C original's departures from Linux hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirks {
    None,
    Usual,
    All,
}

pub fn quirks(value: &[u8]) -> Option<Quirks> {
    let words = [("none", Quirks::None), ("all", Quirks::All)];
    words.iter().find(|(word, _)| value.trim_ascii().eq_ignore_ascii_case(word.as_bytes())).map(|row| row.1)
}

/// This variable is set under the seal. It names the folder that holds the seal's library and its loader.
pub const SEAL: &str = "SOCKET_WRAPPER_SEAL";
pub const SEAL_LIBRARY: &str = "libsocket_wrapper.so";
pub const SEAL_LOADER: &str = "loader";
/// This variable tells the loader what to start, and the program never sees it.
pub const LOAD: &str = "SOCKET_WRAPPER_LOAD";
/// This variable holds what `/proc/self/ns/net` and `uts` read as where the process joined its LAN.
pub const LAN_NAMESPACE: &str = "SOCKET_WRAPPER_LAN_NAMESPACE";
/// This variable is set in a network that has a lab. See `badge`.
pub const LAB: &str = "SOCKET_WRAPPER_LAB";
/// This variable is set on a LAN, to the addresses of the machine's name servers.
pub const LAN: &str = "SOCKET_WRAPPER_LAN";
/// This variable is 1 on a LAN whose hosts have no IPv6 address on `eth0`.
pub const IPV4_ONLY: &str = "SOCKET_WRAPPER_IPV4_ONLY";
pub const DIR: &str = "SOCKET_WRAPPER_DIR";
pub const DEFAULT_IFACE: &str = "SOCKET_WRAPPER_DEFAULT_IFACE";
pub const IPV4_NETWORK: &str = "SOCKET_WRAPPER_IPV4_NETWORK";
pub const PCAP_FILE: &str = "SOCKET_WRAPPER_PCAP_FILE";

/// The stream socket in the directory at which `swrap` answers DNS for a LAN, in the framing of TCP.
pub const NAME_SERVICE: &str = ".swrap.dns";

/// The addresses of a LAN's name servers, as many as glibc uses.
pub type NameServers = [Option<IpAddr>; 3];

pub fn name_servers(value: &[u8]) -> Option<NameServers> {
    let mut servers = [None; 3];
    let mut words = str::from_utf8(value).ok()?.split(',');
    for (server, word) in servers.iter_mut().zip(&mut words) {
        *server = Some(word.parse().ok()?);
    }
    words.next().is_none().then_some(servers)
}
