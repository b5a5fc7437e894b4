//! The socket at which the LAN's DNS is served. The library brings both UDP and TCP there, in the framing of TCP.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use unix::{Directory, Socket};
use wire::variable::NAME_SERVICE;

use crate::dns;
use crate::names::Names;

const IDLE: Duration = Duration::from_secs(30);

/// The machine's name servers, as the value of `SOCKET_WRAPPER_LAN`. With none, resolvers ask the loopback.
pub fn name_servers() -> String {
    let settings = fs::read("/etc/resolv.conf").unwrap_or_default();
    let server = |line: &str| {
        line.strip_prefix("nameserver")?.split_whitespace().next()?.split('%').next()?.parse::<IpAddr>().ok()
    };
    let servers: Vec<_> =
        String::from_utf8_lossy(&settings).lines().filter_map(server).take(3).map(|ip| ip.to_string()).collect();
    if servers.is_empty() { "127.0.0.1,::1".into() } else { servers.join(",") }
}

/// While it lives, the network is a LAN.
pub struct NameService(&'static Path);

impl NameService {
    /// `None` if the network has one already.
    pub fn start(network: &Path) -> Result<Option<Self>> {
        // If there is a socket and we can take its place, nobody serves it.
        let was_killed = Self::is_in(network);
        let listener =
            match Directory::open(network).and_then(|directory| directory.listen(NAME_SERVICE, libc::SOCK_STREAM)) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(None),
                outcome => outcome.with_context(|| format!("cannot serve DNS in {}", network.display()))?,
            };
        let network: &'static Path = network.to_owned().leak();
        if was_killed {
            Names(network).clear();
        }
        let serve = move || loop {
            let served = listener
                .accept(0)
                .and_then(|caller| thread::Builder::new().spawn(move || converse(Names(network), &caller)));
            if served.is_err() {
                thread::sleep(Duration::from_millis(10));
            }
        };
        thread::Builder::new().name("dns".into()).spawn::<_, ()>(serve)?;
        Ok(Some(Self(network)))
    }

    pub fn is_in(network: &Path) -> bool {
        network.join(NAME_SERVICE).exists()
    }
}

impl Drop for NameService {
    fn drop(&mut self) {
        Names(self.0).clear();
        let _ = fs::remove_file(self.0.join(NAME_SERVICE));
    }
}

fn converse(names: Names<'_>, caller: &Socket) -> Option<()> {
    let read = |len: usize| {
        let mut bytes = vec![0; len];
        (len == 0 || caller.receive(&mut bytes, libc::MSG_WAITALL).ok()? == len).then_some(bytes)
    };
    caller.set_timeout(IDLE).ok()?;
    loop {
        let reply = dns::answer(names, &read(u16::from_be_bytes(read(2)?.try_into().ok()?).into())?)?;
        caller.send(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat(), 0).ok()?;
    }
}
