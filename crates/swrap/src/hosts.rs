//! The verbs on hosts: `start`, `exec`, `ps`, and those that signal a host's processes.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{self, Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use lab::client::ask;
use lab::protocol::{Action, HostRow, Request, Service, ServiceRow, Text, Verb};
use wire::Host;

use crate::host_options::{HostOptions, LabOptions};
use crate::target::{self, Target};
use crate::{owners, run, settings, table};

#[derive(Args)]
pub struct StartOptions {
    #[command(flatten)]
    lab: Target,
    /// Run the command in this folder, which is made if need be [default: the current one]
    #[arg(short = 'C', value_name = "DIR", requires = "command", value_hint = ValueHint::DirPath)]
    folder: Option<PathBuf>,
    /// The host. With a command, a new name gets the lowest free host from 10
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// The program and its arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Args)]
pub struct HostList {
    #[command(flatten)]
    lab: Target,
    /// Numbers, ranges or names, as in 10,20-22,db
    #[arg(required = true)]
    hosts: Vec<String>,
}

/// A time, or as in Compose a bare number of seconds.
pub fn seconds(word: &str) -> Result<Duration, &'static str> {
    faults::value::duration(word).or_else(|why| {
        faults::value::duration(&format!("{word}s")).ok().filter(|_| word.parse::<f64>().is_ok()).ok_or(why)
    })
}

pub fn signal(word: &str) -> Result<i32, &'static str> {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP TSTP TTIN \
        TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    let name = word.to_ascii_uppercase();
    let is_it = |&(number, known): &(i32, &str)| {
        name.strip_prefix("SIG").unwrap_or(&name) == known || word.parse() == Ok(number)
    };
    (1..)
        .zip(NAMES.split(' '))
        .find(is_it)
        .map(|(number, _)| number)
        .ok_or("a signal is a name such as TERM, or a number up to 31")
}

fn act(network: &Path, lists: &[String], action: Action) -> Result<String> {
    let hosts = target::hosts(network, &lists.join(","))?.0.into_iter().collect();
    ask(network, &Request::Act(Action { hosts, ..action })).map(|()| String::new())
}

impl HostList {
    pub fn act(&self, verb: Verb, grace: Option<Duration>, signal: Option<i32>) -> Result<String> {
        act(&self.lab.network()?, &self.hosts, Action { verb, hosts: Vec::new(), grace, signal })
    }
}

/// A service that runs `command` in `folder`, with the caller's environment.
pub fn service(host: u8, command: impl Iterator<Item = impl Into<OsString>>, folder: &Path) -> Service {
    let environment =
        settings::portable_environment().map(|(name, value)| (Text::new(name), Text::new(value))).collect();
    let pwd = folder.to_str().map(|folder| (Text::new("PWD"), Text::new(folder)));
    let mut service = Service {
        host,
        command: command.map(Text::new).collect(),
        folder: Some(Text::new(folder)),
        environment,
        ..Service::default()
    };
    service.environment.extend(pwd);
    service
}

pub fn start(options: &StartOptions) -> Result<String> {
    let network = &options.lab.network()?;
    if options.command.is_empty() {
        return act(
            network,
            &options.names,
            Action { verb: Verb::Start, hosts: Vec::new(), grace: None, signal: None },
        );
    }
    let [name] = &options.names[..] else { anyhow::bail!("{}: a command starts on one host", options.names.join(" ")) };
    let folder = path::absolute(options.folder.as_deref().unwrap_or(Path::new(".")))?;
    let host = ask(network, &Request::Claim(name.clone()))?;
    fs::create_dir_all(&folder).with_context(|| format!("-C {}", folder.display()))?;
    let service = service(host, options.command.iter(), &folder);
    ask::<ServiceRow>(network, &Request::Start(service.into())).map(|_| String::new())
}

/// Returns only on failure.
pub fn exec(lab: &Target, name: &str, command: &[OsString]) -> Result<()> {
    let network = lab.network()?;
    let host = target::one_host(&network, name)?;
    let variables: BTreeMap<String, String> = ask(&network, &Request::Enter(host))?;
    // SAFETY: there is no other thread.
    variables.iter().for_each(|(name, value)| unsafe { env::set_var(name, value) });
    run::run(
        HostOptions { host: Host::new(host), dir: Some(network), ..HostOptions::default() },
        &LabOptions::default(),
        command,
    )
}

pub fn list(lab: &Target, as_json: bool) -> Result<String> {
    let rows: Vec<HostRow> = ask(&lab.network()?, &Request::Hosts)?;
    let cells = |row: &HostRow| {
        [
            row.host.to_string(),
            row.name.clone(),
            row.address.to_string(),
            row.state.word().into(),
            owners::show(&row.processes),
        ]
    };
    if as_json {
        table::json(&rows)
    } else {
        Ok(table::table(["HOST", "NAME", "ADDRESS", "STATE", "PROCESSES"], rows.iter().map(cells)))
    }
}
