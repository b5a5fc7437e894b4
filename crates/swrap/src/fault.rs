//! `swrap fault`.

use std::num::NonZero;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::{Args, Parser, Subcommand};
use faults::fault::{Fault, Kind};
use faults::rules::Entry;
use faults::selector::{Hosts, Selector, Span};
use faults::value::{self, duration, probability, rate, size};
use faults::words;
use lab::client;
use lab::protocol::Request;
use serde_json::{Map, Value, json};

use crate::{table, target};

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
    /// Strike only this share of the connections, as in 10%
    #[arg(long = "share", id = "portion", value_name = "SHARE", value_parser = probability)]
    portion: Option<f64>,
    /// Make the same choices as in another run [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Scope {
    fn fault(self, kind: Kind, hosts: &dyn Fn(&str) -> Result<Hosts>) -> Result<Fault> {
        let span = match (&self.between[..], &self.host, &self.from, &self.to) {
            ([a, b], ..) => Span::Between(hosts(a)?, hosts(b)?),
            (_, Some(list), ..) => Span::Around(hosts(list)?),
            (.., None, None) => Span::All,
            (.., from, to) => {
                Span::OneWay(from.as_deref().map(hosts).transpose()?, to.as_deref().map(hosts).transpose()?)
            }
        };
        let selector = Selector { span, port: self.port, tcp: (self.tcp || self.udp).then_some(self.tcp) };
        // Short enough to type, and for any JSON reader.
        let seed = self.seed.unwrap_or_else(|| fastrand::u32(..).into());
        Ok(Fault { kind, selector, lasts: self.lasts, count: self.count.map(NonZero::get), share: self.portion, seed })
    }
}

impl Action {
    /// The fault that the action adds. `hosts` reads a list of hosts.
    fn fault(self, hosts: &dyn Fn(&str) -> Result<Hosts>) -> Result<Fault> {
        let (kind, scope) = match self {
            Self::Ls { .. } | Self::Clear { .. } => bail!("that adds no fault"),
            Self::Delay { time, jitter, scope } => (Kind::Delay { time, jitter }, scope),
            Self::Rate { rate, scope } => (Kind::Rate(rate), scope),
            Self::Loss(Share { share, scope }) => (Kind::Loss(share), scope),
            Self::Duplicate(Share { share, scope }) => (Kind::Duplicate(share), scope),
            Self::Reorder(Share { share, scope }) => (Kind::Reorder(share), scope),
            Self::Slice { bytes, scope } => (Kind::Slice(bytes.get()), scope),
            Self::Drop(scope) => (Kind::Drop, scope),
            Self::Refuse(scope) => (Kind::Refuse, scope),
            Self::Reset { after, scope } => (after.map_or(Kind::Reset, Kind::ResetAfter), scope),
        };
        scope.fault(kind, hosts)
    }
}

/// Reads a fault from one string, as a compose file has it.
pub fn parse(line: &str, hosts: &dyn Fn(&str) -> Result<Hosts>) -> Result<Fault> {
    #[derive(Parser)]
    #[command(name = "swrap fault", no_binary_name = true, arg_required_else_help = false)]
    struct Line {
        #[command(subcommand)]
        action: Action,
    }
    let first_paragraph = |error: clap::Error| {
        let text = error.to_string();
        let words: Vec<_> = text.split("\n\n").next().unwrap_or_default().split_whitespace().skip(1).collect();
        anyhow!(words.join(" "))
    };
    Line::try_parse_from(value::join_units(line.split_whitespace().map(String::from)))
        .map_err(first_paragraph)?
        .action
        .fault(hosts)
}

/// Gives the fault's number.
pub fn add(network: &Path, fault: Fault) -> Result<u64> {
    if let Some(why) = fault.futility() {
        eprintln!("swrap: warning: this fault can match nothing: {why}");
    }
    client::ask(network, &Request::AddFault(fault))
}

pub fn list(network: &Path) -> Result<Vec<Entry>> {
    client::ask(network, &Request::Faults)
}

pub fn table(entries: &[Entry]) -> String {
    let cells = |Entry { id, fault, hits }: &Entry| {
        [id.to_string(), words::words(fault, &|_| None), fault.seed.to_string(), hits.to_string()]
    };
    table::table(["ID", "FAULT", "SEED", "HITS"], entries.iter().map(cells))
}

fn object(Entry { id, fault, hits }: &Entry) -> Value {
    let settings: Map<_, _> =
        words::settings(fault, &|_| None).into_iter().map(|(name, value)| (name.into(), json!(value))).collect();
    json!({"id": id, "kind": fault.kind.name(), "settings": settings, "seed": fault.seed, "hits": hits})
}

pub fn act(network: &Path, action: Action) -> Result<String> {
    match action {
        Action::Ls { json: true } => table::json(&list(network)?.iter().map(object).collect::<Vec<_>>()),
        Action::Ls { json: false } => Ok(table(&list(network)?)),
        Action::Clear { number } => client::ask(network, &Request::ClearFault(number)).map(|()| String::new()),
        action => Ok(format!("{}\n", add(network, action.fault(&|list| target::hosts(network, list))?)?)),
    }
}
