//! `swrap fault`.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use faults::fault::{Fault, Kind};
use faults::rules::Entry;
use faults::selector::{Hosts, Selector, Span};
use faults::value::{self, duration, probability, rate, show_duration, size};
use lan::names::Names;
use relay::control::{self, Command};
use serde_json::{Map, Value, json};

use crate::{settings, table};

pub const EXAMPLES: &str = "Examples:
  swrap fault delay 80ms --between 10 20        a slow link, in both directions
  swrap fault drop --host 10 --for 5s           host 10 is cut off for a while
  swrap fault drop --between 10,11 12-14        a partition
  swrap fault loss 30% --udp --port 53          a lossy DNS server
  swrap fault clear                             all is well again";

#[derive(Subcommand)]
pub enum Action {
    /// Deliver everything later
    #[command(visible_alias = "latency", allow_negative_numbers = true)]
    Delay {
        /// As in 80ms or 1.5s
        #[arg(value_parser = duration)]
        time: Duration,
        /// Vary the time by up to this much either way
        #[arg(long, value_name = "TIME", value_parser = duration, default_value = "0")]
        jitter: Duration,
        #[command(flatten)]
        scope: Scope,
    },
    /// Pace the traffic, which shares the rate in each direction
    #[command(visible_alias = "bandwidth", allow_negative_numbers = true)]
    Rate {
        /// As in 8mbit or 64kB/s
        #[arg(value_parser = rate)]
        rate: u64,
        #[command(flatten)]
        scope: Scope,
    },
    /// Lose a share of the datagrams, and hold streams up for each lost segment
    Loss(Share),
    /// Deliver a share of the datagrams twice
    Duplicate(Share),
    /// Deliver a share of the datagrams after the next one
    Reorder(Share),
    /// Let no read of a stream give more than so many bytes
    #[command(visible_alias = "slicer", allow_negative_numbers = true)]
    Slice {
        #[arg(value_parser = |word: &str| size(word).and_then(|bytes| NonZero::new(bytes).ok_or("a slice is a byte at least")))]
        bytes: NonZero<u64>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Let nothing through: streams are held, and datagrams lost
    #[command(visible_aliases = ["blackhole", "partition", "timeout"])]
    Drop(Scope),
    /// Refuse new connections and datagrams, as a closed port does
    Refuse(Scope),
    /// Reset the open connections, once
    #[command(visible_alias = "reset_peer")]
    Reset {
        /// Stay, and reset each connection after so many bytes in one direction
        #[arg(long, value_name = "BYTES", value_parser = size)]
        after: Option<u64>,
        #[command(flatten)]
        scope: Scope,
    },
    /// List the faults in force
    #[command(alias = "list")]
    Ls {
        /// Print a JSON array, for scripts
        #[arg(long)]
        json: bool,
    },
    /// Remove one fault, or all
    Clear { number: Option<u64> },
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct Share {
    /// As in 5%
    #[arg(value_parser = probability)]
    share: f64,
    #[command(flatten)]
    scope: Scope,
}

#[derive(Args)]
#[command(next_help_heading = "What it matches, and for how long")]
pub struct Scope {
    /// Traffic from these hosts: numbers, ranges or names, as in 10,20-22,db
    #[arg(long, value_name = "HOSTS")]
    from: Option<String>,
    /// Traffic to these hosts
    #[arg(long, value_name = "HOSTS")]
    to: Option<String>,
    /// Traffic in both directions between two lists of hosts
    #[arg(long, value_names = ["HOSTS", "HOSTS"], action = clap::ArgAction::Set, conflicts_with_all = ["from", "to", "host"])]
    between: Vec<String>,
    /// Traffic between each of these hosts and all others
    #[arg(long, value_name = "HOSTS", conflicts_with_all = ["from", "to"])]
    host: Option<String>,
    /// Only traffic with this port at either end
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Only TCP
    #[arg(long, conflicts_with = "udp")]
    tcp: bool,
    /// Only UDP
    #[arg(long)]
    udp: bool,
    /// End after this time
    #[arg(long = "for", value_name = "TIME", value_parser = duration)]
    lasts: Option<Duration>,
    /// End after so many connections or datagrams
    #[arg(long, value_name = "N")]
    count: Option<NonZero<u64>>,
    /// Make the same choices as in another run [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Scope {
    fn fault(self, kind: Kind, network: &Path) -> Result<Fault> {
        let hosts = |list: &String| {
            Hosts::parse(list, |name| Names(network).host(name).map(wire::Host::number)).map_err(|why| anyhow!(why))
        };
        let span = match (&self.between[..], &self.host, &self.from, &self.to) {
            ([a, b], ..) => Span::Between(hosts(a)?, hosts(b)?),
            (_, Some(list), ..) => Span::Around(hosts(list)?),
            (.., None, None) => Span::All,
            (.., from, to) => Span::OneWay(from.as_ref().map(hosts).transpose()?, to.as_ref().map(hosts).transpose()?),
        };
        let selector = Selector { span, port: self.port, tcp: (self.tcp || self.udp).then_some(self.tcp) };
        // Short enough to type, and for any JSON reader.
        let seed = self.seed.unwrap_or_else(|| fastrand::u32(..).into());
        Ok(Fault { kind, selector, lasts: self.lasts, count: self.count.map(NonZero::get), seed })
    }
}

/// The words that would give the fault again: its value, under the key `value`, and its options.
fn settings(fault: &Fault) -> Vec<(&'static str, Value)> {
    let time = |time: Duration| json!(show_duration(time));
    let hosts = |hosts: &Hosts| json!(hosts.to_string());
    let own = match fault.kind {
        Kind::Delay { time: delay, jitter } => {
            [("value", Some(time(delay))), ("jitter", (!jitter.is_zero()).then(|| time(jitter)))].into()
        }
        Kind::Rate(bits) => vec![("value", Some(json!(value::show_rate(bits))))],
        Kind::Loss(share) | Kind::Duplicate(share) | Kind::Reorder(share) => {
            vec![("value", Some(json!(format!("{}%", (share * 1e11).round() / 1e9))))]
        }
        Kind::Slice(bytes) => vec![("value", Some(json!(bytes)))],
        Kind::ResetAfter(bytes) => vec![("after", Some(json!(bytes)))],
        Kind::Drop | Kind::Refuse | Kind::Reset => Vec::new(),
    };
    let span = match &fault.selector.span {
        Span::All => Vec::new(),
        Span::OneWay(from, to) => vec![("from", from.as_ref().map(hosts)), ("to", to.as_ref().map(hosts))],
        Span::Between(a, b) => vec![("between", Some(json!([hosts(a), hosts(b)])))],
        Span::Around(list) => vec![("host", Some(hosts(list)))],
    };
    let rest = [
        ("port", fault.selector.port.map(Value::from)),
        ("protocol", fault.selector.tcp.map(|tcp| json!(if tcp { "tcp" } else { "udp" }))),
        ("for", fault.lasts.map(time)),
        ("count", fault.count.map(Value::from)),
    ];
    own.into_iter().chain(span).chain(rest).filter_map(|(name, value)| Some((name, value?))).collect()
}

pub fn table(entries: &[Entry]) -> String {
    fn text(value: &Value) -> String {
        match value {
            Value::Array(all) => all.iter().map(text).collect::<Vec<_>>().join(" "),
            _ => value.as_str().map_or_else(|| value.to_string(), String::from),
        }
    }
    let words = |(name, value): (&str, Value)| match name {
        "value" => text(&value),
        "protocol" => format!("--{}", text(&value)),
        _ => format!("--{name} {}", text(&value)),
    };
    let cells = |Entry { id, fault, hits }: &Entry| {
        let all: Vec<_> =
            [fault.kind.name().into()].into_iter().chain(settings(fault).into_iter().map(words)).collect();
        [id.to_string(), all.join(" "), fault.seed.to_string(), hits.to_string()]
    };
    table::table(["ID", "FAULT", "SEED", "HITS"], entries.iter().map(cells))
}

fn object(Entry { id, fault, hits }: &Entry) -> Value {
    let settings: Map<_, _> = settings(fault).into_iter().map(|(name, value)| (name.into(), value)).collect();
    json!({"id": id, "kind": fault.kind.name(), "settings": settings, "seed": fault.seed, "hits": hits})
}

pub fn act(directory: Option<PathBuf>, action: Action) -> Result<String> {
    let network = &settings::directory(directory, 0)?
        .ok_or_else(|| anyhow!("no network: give --dir, or run this inside swrap run --faults"))?;
    let (kind, scope) = match action {
        Action::Ls { json: true } => {
            return table::json(&control::list(network)?.iter().map(object).collect::<Vec<_>>());
        }
        Action::Ls { json: false } => return Ok(table(&control::list(network)?)),
        Action::Clear { number } => return control::send(network, &Command::Clear(number)).map(|_| String::new()),
        Action::Delay { time, jitter, scope } => (Kind::Delay { time, jitter }, scope),
        Action::Rate { rate, scope } => (Kind::Rate(rate), scope),
        Action::Loss(Share { share, scope }) => (Kind::Loss(share), scope),
        Action::Duplicate(Share { share, scope }) => (Kind::Duplicate(share), scope),
        Action::Reorder(Share { share, scope }) => (Kind::Reorder(share), scope),
        Action::Slice { bytes, scope } => (Kind::Slice(bytes.get()), scope),
        Action::Drop(scope) => (Kind::Drop, scope),
        Action::Refuse(scope) => (Kind::Refuse, scope),
        Action::Reset { after, scope } => (after.map_or(Kind::Reset, Kind::ResetAfter), scope),
    };
    Ok(control::send(network, &Command::Add(scope.fault(kind, network)?))?
        .iter()
        .map(|entry| format!("{}\n", entry.id))
        .collect())
}
