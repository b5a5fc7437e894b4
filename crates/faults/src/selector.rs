//! Which traffic a fault matches.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use wire::variable;

/// One direction of a flow, from the first host and port to the second. Host 0 is an address that is no host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub tcp: bool,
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
    /// Reads a list such as `10,20-22,db`. `named` knows the names.
    pub fn parse(list: &str, named: impl Fn(&str) -> Option<u8>) -> Result<Self, String> {
        let number = |word: &str| variable::host(word.as_bytes()).map(wire::Host::number);
        let range = |word: &str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let numbers = number(first).zip(number(last)).filter(|(first, last)| first <= last);
            let (first, last) = numbers.or_else(|| named(word).map(|host| (host, host))).ok_or_else(|| {
                format!("'{word}' is no host: give numbers from 1 to 254, ranges or names, as in 10,20-22,db")
            })?;
            Ok(first..=last)
        };
        let ranges: Result<Vec<_>, String> = list.split(',').map(range).collect();
        Ok(Self(ranges?.into_iter().flatten().collect()))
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
        if self.tcp.is_some_and(|tcp| tcp != path.tcp) || self.port.is_some_and(|port| !path.ports.contains(&port)) {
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
