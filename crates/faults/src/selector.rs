//! Which traffic a fault matches.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use wire::variable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Traffic {
    Tcp,
    Udp,
    /// ICMP echo.
    Ping,
}

/// One direction of a flow, from the first host and port to the second. Host 0 is an address that is no host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    pub traffic: Traffic,
    /// One end is the lab's own DNS, which only a fault that names its port strikes.
    pub is_labs_dns: bool,
    pub hosts: [u8; 2],
    pub ports: [u16; 2],
}

impl Path {
    /// As it is for side 0, and reversed for side 1.
    pub fn of_side(self, side: usize) -> Self {
        Self {
            hosts: [self.hosts[side], self.hosts[1 - side]],
            ports: [self.ports[side], self.ports[1 - side]],
            ..self
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hosts(pub BTreeSet<u8>);

impl Hosts {
    /// Reads a list such as `10,20-22,db`. `named` gives the hosts that a name stands for.
    pub fn parse(list: &str, named: impl Fn(&str) -> Vec<u8>) -> Result<Self, String> {
        let number = |word: &str| variable::host(word.as_bytes()).map(wire::Host::number);
        let hosts = |word: &str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let hosts =
                number(first).zip(number(last)).map_or_else(|| named(word), |(first, last)| (first..=last).collect());
            Some(hosts).filter(|hosts| !hosts.is_empty()).ok_or_else(|| {
                format!("'{word}' is no host: give numbers from 1 to 254, ranges or names, as in 10,20-22,db")
            })
        };
        let all: Result<Vec<_>, String> = list.split(',').map(hosts).collect();
        Ok(Self(all?.into_iter().flatten().collect()))
    }

    fn has(&self, host: u8) -> bool {
        self.0.contains(&host)
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all: Vec<u8> = self.0.iter().copied().collect();
        let run = |run: &[u8]| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        };
        out.write_str(&all.chunk_by(|a, b| b - a == 1).map(run).collect::<Vec<_>>().join(","))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    #[default]
    All,
    /// From the first to the second. One that is left out is any other host.
    OneWay(Option<Hosts>, Option<Hosts>),
    Between(Hosts, Hosts),
    /// Between each of these and every other host.
    Around(Hosts),
}

impl Span {
    /// The hosts that it names.
    pub fn hosts(&self) -> BTreeSet<u8> {
        let lists = match self {
            Self::All => [None, None],
            Self::OneWay(from, to) => [from.as_ref(), to.as_ref()],
            Self::Between(a, b) => [Some(a), Some(b)],
            Self::Around(hosts) => [Some(hosts), None],
        };
        lists.into_iter().flatten().flat_map(|hosts| hosts.0.iter().copied()).collect()
    }

    /// Whether it is between one host and that same host.
    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Between(a, b) if a == b && a.0.len() == 1)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selector {
    pub span: Span,
    pub port: Option<u16>,
    /// Only TCP, or only UDP.
    pub tcp: Option<bool>,
}

impl Selector {
    /// Which of the selector's two directions `path` runs in, if it matches.
    pub fn direction(&self, path: Path) -> Option<usize> {
        let [from, to] = path.hosts;
        let protocol = self.tcp.is_none_or(|tcp| path.traffic == if tcp { Traffic::Tcp } else { Traffic::Udp });
        let has_port = |port| path.traffic != Traffic::Ping && path.ports.contains(&port);
        if !protocol || !self.port.map_or(!path.is_labs_dns, has_port) {
            return None;
        }
        let either = |forth: bool, back: bool| (from != to && (forth || back)).then_some(usize::from(!forth));
        match &self.span {
            // A server has the chosen port, or as a rule the lower one.
            Span::All => Some(self.port.map_or(path.ports[0] < path.ports[1], |port| port == path.ports[0]).into()),
            Span::OneWay(Some(a), Some(b)) => (a.has(from) && b.has(to)).then_some(0),
            Span::OneWay(a, b) => {
                either(a.as_ref().is_none_or(|a| a.has(from)) && b.as_ref().is_none_or(|b| b.has(to)), false)
            }
            Span::Between(a, b) => either(a.has(from) && b.has(to), b.has(from) && a.has(to)),
            Span::Around(hosts) => either(hosts.has(from), hosts.has(to)),
        }
    }
}
