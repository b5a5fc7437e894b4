//! `swrap publish` and `swrap forward`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lab::client::ask;
use lab::protocol::{Port, Request};

use crate::target;

/// A published port listens here unless it is told otherwise.
pub const USUAL_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// `NAME:PORT[/udp]`.
#[derive(Clone)]
pub struct HostPort {
    pub name: String,
    pub port: u16,
    pub udp: bool,
}

impl HostPort {
    pub fn parse(word: &str) -> Result<Self> {
        let (rest, protocol) = word.split_once('/').unwrap_or((word, "tcp"));
        let parts =
            rest.rsplit_once(':').and_then(|(name, port)| Some((name, port.parse().ok().filter(|&port| port > 0)?)));
        let parts = parts.filter(|(name, _)| !name.is_empty() && ["tcp", "udp"].contains(&protocol));
        let (name, port) = parts.with_context(|| format!("'{word}' is not NAME:PORT or NAME:PORT/udp"))?;
        Ok(Self { name: name.into(), port, udp: protocol == "udp" })
    }
}

impl std::fmt::Display for HostPort {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}:{}{}", self.name, self.port, if self.udp { "/udp" } else { "" })
    }
}

pub fn publish(network: &Path, word: &str) -> Result<String> {
    let HostPort { name, port, udp } = HostPort::parse(word)?;
    let (real, name) = name.rsplit_once(':').unwrap_or(("0", &name));
    let real = real.parse().map(|port| SocketAddr::new(USUAL_ADDRESS, port)).or_else(|_| real.parse());
    let real = real.ok().with_context(|| format!("'{word}' is not [[ADDRESS:]PORT:]NAME:PORT[/udp]"))?;
    let real: SocketAddr =
        ask(network, &Request::Publish(Port { real, host: target::one_host(network, name)?, port, udp }))?;
    Ok(format!("{real}\n"))
}

pub fn forward(network: &Path, word: &str, real: &str) -> Result<String> {
    let HostPort { name, port, udp } = HostPort::parse(word)?;
    ensure!(!udp, "{word}: only TCP can be forwarded");
    let found = real.to_socket_addrs().with_context(|| format!("'{real}' is not ADDRESS:PORT"))?;
    let real = found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{real} has no address"))?;
    let host = ask(network, &Request::Claim(name))?;
    ask(network, &Request::Forward(Port { real, host, port, udp })).map(|()| String::new())
}
