//! `swrap chaos`. A seed gives a plan, whose steps are commands of `swrap`, so the script and the run cannot differ.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use fastrand::Rng;
use faults::value::{duration, show_duration};
use lab::client::ask;
use lab::protocol::{HostRow, Progress, Request, ServiceRow};

use crate::parent;
use crate::target::{self, Target};

const MOST_STEPS: u128 = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Kind {
    #[value(aliases = ["partitions", "drop"])]
    Partition,
    Delay,
    Loss,
    #[value(alias = "resets")]
    Reset,
    #[value(alias = "pauses")]
    Pause,
    #[value(alias = "kills")]
    Kill,
    Poweroff,
}

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    lab: Target,
    /// Take the same steps as in another run [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How long to go on
    #[arg(long = "for", value_name = "TIME", value_parser = duration)]
    lasts: Duration,
    /// How long each disturbance lasts, and each calm after it
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "2s")]
    every: Duration,
    /// The hosts to disturb [default: all that have a service]
    #[arg(long)]
    hosts: Option<String>,
    /// The kinds of disturbance [default: all]
    #[arg(long, value_delimiter = ',', num_args = 1..)]
    kinds: Vec<Kind>,
    /// Print the steps as a shell script, and do nothing
    #[arg(long)]
    plan: bool,
}

struct Victim {
    name: String,
    /// It can be started again.
    has_service: bool,
}

enum Healing {
    None,
    Clear,
    Command(String),
}

/// The words of a disturbance, and what ends it.
struct Step {
    words: String,
    healing: Healing,
}

fn victims(network: &Path, list: Option<&str>) -> Result<Vec<Victim>> {
    let services: Vec<ServiceRow> = ask(network, &Request::Services)?;
    let rows: Vec<HostRow> = ask(network, &Request::Hosts)?;
    // A job that has run to its end, such as one that loads data, must not run again.
    let is_done = |host: u8, row: &ServiceRow| {
        row.progress == Progress::Ended
            && row.status == Some(0)
            && rows.iter().any(|it| it.host == host && it.processes.is_empty())
    };
    let has_service = |host| services.iter().any(|row| row.host == host && !is_done(host, row));
    let usual = |row: &&HostRow| if services.is_empty() { row.host != 1 } else { has_service(row.host) };
    let hosts: std::collections::BTreeSet<u8> = match list {
        Some(list) => target::hosts(network, list)?.0,
        None => rows.iter().filter(usual).map(|row| row.host).collect(),
    };
    let name = |host: u8| rows.iter().find(|row| row.host == host).map_or(host.to_string(), |row| row.name.clone());
    Ok(hosts.into_iter().map(|host| Victim { name: name(host), has_service: has_service(host) }).collect())
}

/// Cuts one host off, or two halves from each other, or one direction, or all but one host that sees both halves.
fn partition(names: &[&str], random: &mut Rng) -> String {
    let halves = |names: &[&str]| {
        let (first, second) = names.split_at(names.len() / 2);
        [first.join(","), second.join(",")]
    };
    match random.u32(..if names.len() > 2 { 4 } else { 3 }) {
        shape if shape == 0 || names.len() < 2 => format!("--host {}", names[0]),
        1 => format!("--between {}", halves(names).join(" ")),
        2 => format!("--from {}", halves(names).join(" --to ")),
        _ => format!("--between {}", halves(&names[1..]).join(" ")),
    }
}

fn step(kind: Kind, victims: &[Victim], random: &mut Rng) -> Step {
    let is_fit = |victim: &&Victim| victim.has_service || kind < Kind::Kill;
    let mut names: Vec<&str> = victims.iter().filter(is_fit).map(|victim| victim.name.as_str()).collect();
    random.shuffle(&mut names);
    let name = names[0];
    let seed = random.u32(..);
    let fault = |words: String| Step { words: format!("fault {words} --seed {seed}"), healing: Healing::Clear };
    let verb = |verb: &str, back: &str| Step {
        words: format!("{verb} {name}"),
        healing: Healing::Command(format!("{back} {name}")),
    };
    match kind {
        Kind::Partition => fault(format!("drop {}", partition(&names, random))),
        Kind::Delay => {
            let time = 20 * random.u32(1..=15);
            fault(format!("delay {time}ms --jitter {}ms --host {name}", time / 4))
        }
        Kind::Loss => fault(format!("loss {}% --host {name}", 5 * random.u32(1..=8))),
        Kind::Reset => Step { healing: Healing::None, ..fault(format!("reset --host {name}")) },
        Kind::Pause => verb("pause", "unpause"),
        Kind::Kill => verb("kill", "start"),
        Kind::Poweroff => verb("poweroff", "start"),
    }
}

fn plan(options: &Options, victims: &[Victim], seed: u64) -> Result<Vec<Step>> {
    ensure!(!victims.is_empty(), "there is no host to disturb; start some, or name them with --hosts");
    ensure!(!options.every.is_zero(), "--every 0s: a step takes some time");
    let count = options.lasts.as_nanos().div_ceil(2 * options.every.as_nanos());
    ensure!(count <= MOST_STEPS, "--for and --every give more than {MOST_STEPS} steps");
    let can_start = victims.iter().any(|victim| victim.has_service);
    let is_chosen = |kind: &&Kind| {
        if options.kinds.is_empty() { can_start || **kind < Kind::Kill } else { options.kinds.contains(kind) }
    };
    let kinds: Vec<Kind> = Kind::value_variants().iter().filter(is_chosen).copied().collect();
    ensure!(
        can_start || kinds.iter().all(|&kind| kind < Kind::Kill),
        "--kinds: only a host that has a service can be killed and started again"
    );
    let random = &mut Rng::with_seed(seed);
    Ok((0..count).map(|_| step(kinds[random.u32(..kinds.len() as u32) as usize], victims, random)).collect())
}

fn script(options: &Options, steps: &[Step], seed: u64) -> String {
    let [lasts, every] = [options.lasts, options.every].map(show_duration);
    let sleep = format!("sleep {}\n", options.every.as_secs_f64());
    let lines = |Step { words, healing }: &Step| match healing {
        Healing::None => format!("\nswrap {words} >/dev/null\n{sleep}{sleep}"),
        Healing::Clear => format!("\nfault=$(swrap {words})\n{sleep}swrap fault clear \"$fault\"\n{sleep}"),
        Healing::Command(back) => format!("\nswrap {words}\n{sleep}swrap {back}\n{sleep}"),
    };
    format!("#!/bin/sh\n# swrap chaos --seed {seed} --for {lasts} --every {every}\nset -e\n")
        + &steps.iter().map(lines).collect::<String>()
}

/// Prints and runs one command, and gives what that prints. Ctrl-C does not reach it, so it is never half done.
fn perform(network: &Path, words: &str, begun: Instant) -> Result<String> {
    // A reader that has gone must not keep the lab from being healed.
    let _ = writeln!(io::stdout(), "{:7.2}s  swrap {words}", begun.elapsed().as_secs_f64());
    let mut command = Command::new("/proc/self/exe");
    command.arg0("swrap").args(words.split(' ').map(OsString::from).chain(["--dir".into(), network.into()]));
    let done = command.process_group(0).stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
    ensure!(done.status.success(), "swrap {words} has failed");
    Ok(String::from_utf8_lossy(&done.stdout).trim().into())
}

pub fn run(options: &Options) -> Result<String> {
    let network = &options.lab.network()?;
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let steps = plan(options, &victims(network, options.hosts.as_deref())?, seed)?;
    if options.plan {
        return Ok(script(options, &steps, seed));
    }
    parent::hold_signals();
    writeln!(io::stdout(), "seed {seed}")?;
    let begun = Instant::now();
    let nap = || parent::nap(options.every);
    for Step { words, healing } in &steps {
        let printed = perform(network, words, begun)?;
        let signal = nap();
        let back = match healing {
            Healing::None => None,
            Healing::Clear => Some(format!("fault clear {printed}")),
            Healing::Command(back) => Some(back.clone()),
        };
        back.map(|back| perform(network, &back, begun)).transpose()?;
        if let Some(signal) = signal.or_else(nap) {
            parent::end_by(signal);
        }
    }
    Ok(String::new())
}
