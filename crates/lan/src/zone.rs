//! The LAN's DNS records: the hosts' own names, and those that `swrap dns set` has added.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wire::lan::GATEWAY;
use wire::{Family, Host, Scope, Subnet};

use crate::names::{Names, is_domain_name};

pub const A: u16 = 1;
pub const CNAME: u16 = 5;
const PTR: u16 = 12;
const MX: u16 = 15;
const TXT: u16 = 16;
pub const AAAA: u16 = 28;
const SRV: u16 = 33;
const TYPES: [(&str, u16); 6] = [("A", A), ("AAAA", AAAA), ("CNAME", CNAME), ("MX", MX), ("SRV", SRV), ("TXT", TXT)];
/// A reply over TCP must hold all of a name's records.
const MOST_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub struct Record {
    pub kind: u16,
    pub data: Vec<u8>,
    /// The name that a `CNAME` leads to.
    pub alias_of: Option<String>,
}

/// One type of record at one name, as `swrap dns ls` shows it. Without a type, the values are hosts' names.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub values: Vec<String>,
}

struct Set {
    entry: Entry,
    records: Vec<Record>,
    hosts: Vec<Host>,
}

pub struct Zone {
    network: PathBuf,
    pub ipv4_only: bool,
    sets: BTreeMap<String, Vec<Set>>,
}

/// A name as DNS sends it.
pub fn encode_name(name: &str) -> Vec<u8> {
    let labels = name.split('.').filter(|label| !label.is_empty());
    labels.flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).chain([0]).collect()
}

fn key(name: &str) -> String {
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

fn address(ip: IpAddr) -> Record {
    match ip {
        IpAddr::V4(ip) => Record { kind: A, data: ip.octets().into(), alias_of: None },
        IpAddr::V6(ip) => Record { kind: AAAA, data: ip.octets().into(), alias_of: None },
    }
}

/// The strings of a `TXT` value: those in quotes, or else the whole of it.
fn strings(value: &str) -> Option<Vec<Vec<u8>>> {
    if !value.starts_with('"') {
        return Some(vec![value.into()]);
    }
    let mut all = Vec::new();
    let mut bytes = value.bytes();
    while let Some(opening) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        let mut string = Vec::new();
        loop {
            match bytes.next().filter(|_| opening == b'"')? {
                b'"' => break,
                b'\\' => string.push(bytes.next()?),
                byte => string.push(byte),
            }
        }
        all.push(string);
    }
    Some(all)
}

/// Reads a value as a zone file has it. The error says what a good one looks like.
fn parse(kind: u16, value: &str) -> Result<Record, &'static str> {
    let numbers_and_name = |count: usize| {
        let words: Vec<_> = value.split_whitespace().collect();
        let (name, numbers) = words.split_last().filter(|(_, numbers)| numbers.len() == count)?;
        let numbers: Option<Vec<_>> = numbers.iter().map(|word| word.parse().ok().map(u16::to_be_bytes)).collect();
        (*name == "." || is_domain_name(&key(name))).then_some([numbers?.concat(), encode_name(name)].concat())
    };
    let counted = |string: &Vec<u8>| -> Vec<u8> {
        let parts = string.chunks(255).chain(string.is_empty().then_some(&[][..]));
        parts.flat_map(|part| [&[part.len() as u8], part].concat()).collect()
    };
    let data = match kind {
        A => value.parse::<Ipv4Addr>().map(|ip| ip.octets().into()).map_err(|_| "an IPv4 address"),
        AAAA => value.parse::<Ipv6Addr>().map(|ip| ip.octets().into()).map_err(|_| "an IPv6 address"),
        CNAME => numbers_and_name(0).ok_or("a name"),
        MX => numbers_and_name(1).ok_or("a preference and a name, as in '10 mail'"),
        SRV => numbers_and_name(3).ok_or("a priority, a weight, a port and a name, as in '0 0 5432 db'"),
        _ => strings(value).map(|all| all.iter().flat_map(counted).collect()).ok_or("text, or strings in quotes"),
    };
    Ok(Record { kind, data: data?, alias_of: (kind == CNAME).then(|| key(value.trim())) })
}

/// The address that a name under `in-addr.arpa` or `ip6.arpa` stands for.
fn reversed(name: &str) -> Option<IpAddr> {
    if let Some(octets) = name.strip_suffix(".in-addr.arpa") {
        return Some(Ipv4Addr::from_bits(octets.parse::<Ipv4Addr>().ok()?.to_bits().swap_bytes()).into());
    }
    let digits =
        name.strip_suffix(".ip6.arpa").filter(|digits| digits.len() == 63 && digits.split('.').count() == 32)?;
    Some(Ipv6Addr::from_bits(u128::from_str_radix(&digits.rsplit('.').collect::<String>(), 16).ok()?).into())
}

impl Zone {
    pub fn new(network: &Path, ipv4_only: bool) -> Self {
        Self { network: network.into(), ipv4_only, sets: BTreeMap::new() }
    }

    pub fn addresses(&self, host: Host) -> impl Iterator<Item = IpAddr> + use<> {
        [Family::V4, Family::V6]
            .into_iter()
            .take(if self.ipv4_only { 1 } else { 2 })
            .map(move |it| Subnet::Ten.ip(host, it))
    }

    /// Gives `name` the addresses of `hosts`.
    pub fn set_hosts(&mut self, name: &str, hosts: Vec<Host>) -> Result<Entry, String> {
        let values = hosts.iter().map(|&host| Names(&self.network).of(host)).collect();
        let records = hosts.iter().flat_map(|&host| self.addresses(host)).map(address).collect();
        self.insert(Set { entry: Entry { name: key(name), kind: None, values }, records, hosts }, &[A, AAAA])
    }

    pub fn set_records(&mut self, name: &str, kind: &str, values: Vec<String>) -> Result<Entry, String> {
        let found = TYPES.into_iter().find(|(word, _)| word.eq_ignore_ascii_case(kind));
        let (word, kind) =
            found.ok_or_else(|| format!("--type {kind}: the types are A, AAAA, CNAME, MX, SRV and TXT"))?;
        if kind == CNAME && values.len() > 1 {
            return Err(format!("{name}: a name has only one CNAME"));
        }
        let parse = |value: &String| parse(kind, value).map_err(|form| format!("'{value}': a {word} record is {form}"));
        let records = values.iter().map(parse).collect::<Result<_, _>>()?;
        self.insert(
            Set { entry: Entry { name: key(name), kind: Some(word.into()), values }, records, hosts: Vec::new() },
            &[kind],
        )
    }

    /// Puts `set` in the place of the name's records of these `kinds`. A `CNAME` stands alone.
    fn insert(&mut self, set: Set, kinds: &[u16]) -> Result<Entry, String> {
        let entry = set.entry.clone();
        if !is_domain_name(entry.name.strip_prefix("*.").unwrap_or(&entry.name)) {
            return Err(format!(
                "{}: not a name, which has letters, digits, hyphens, underscores and dots",
                entry.name
            ));
        }
        if set.records.iter().map(|record| record.data.len() + 12).sum::<usize>() > MOST_BYTES {
            return Err(format!("{}: the records take more than {MOST_BYTES} bytes", entry.name));
        }
        let sets = self.sets.entry(entry.name.clone()).or_default();
        sets.retain(|old| {
            !old.records.iter().any(|it| kinds.contains(&it.kind) || it.kind == CNAME || kinds == [CNAME])
        });
        sets.push(set);
        Ok(entry)
    }

    /// Tells whether the name had any records.
    pub fn remove(&mut self, name: &str) -> bool {
        self.sets.remove(&key(name)).is_some()
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.sets.values().flatten().map(|set| set.entry.clone()).collect()
    }

    /// The hosts that `name` stands for in a command. A host's own name comes before any record.
    pub fn hosts(&self, name: &str) -> Vec<Host> {
        let listed = || self.sets.get(&key(name)).into_iter().flatten().flat_map(|set| set.hosts.clone()).collect();
        Names(&self.network).host(name).map_or_else(listed, |host| vec![host])
    }

    /// All records of `name`, which is in lower case. `None` if there is no such name.
    pub fn records(&self, name: &str) -> Option<Vec<Record>> {
        let own = self.own_records(name);
        let wildcard = |(dot, _)| self.sets.get(&format!("*{}", &name[dot..]));
        let Some(sets) =
            self.sets.get(name).or_else(|| name.match_indices('.').filter(|_| own.is_none()).find_map(wildcard))
        else {
            return own;
        };
        let mut all: Vec<_> = sets.iter().flat_map(|set| set.records.clone()).collect();
        if !all.iter().any(|record| [A, AAAA, CNAME].contains(&record.kind)) {
            all.extend(own.into_iter().flatten());
        }
        Some(all)
    }

    fn own_records(&self, name: &str) -> Option<Vec<Record>> {
        let names = Names(&self.network);
        let pointer = |name: &str| Some(vec![Record { kind: PTR, data: encode_name(name), alias_of: None }]);
        match reversed(name).map(|ip| (ip, Subnet::Ten.scope(ip))) {
            Some((ip, _)) if ip.is_loopback() => pointer("localhost"),
            Some((GATEWAY, _)) => pointer("_gateway"),
            Some((_, Scope::Host(host))) => pointer(&names.of(host)),
            None if name == "_gateway" => Some(vec![address(GATEWAY)]),
            None if name == "localhost" || name.ends_with(".localhost") => {
                Some([Family::V4, Family::V6].map(Family::loopback).map(address).into())
            }
            _ => names.host(name).map(|host| self.addresses(host).map(address).collect()),
        }
    }
}
