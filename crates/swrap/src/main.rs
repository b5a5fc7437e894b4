//! `swrap`: runs programs on the hosts of a virtual network, breaks it on purpose, and shows what is on it.

mod chaos;
mod cli;
mod config;
mod connections;
mod deploy;
mod dns;
mod events;
mod fault;
mod host_options;
mod hosts;
mod library;
mod list;
mod logs;
mod owners;
mod parent;
mod places;
mod ports;
mod program;
mod readiness;
mod report;
mod run;
mod seal_plan;
mod settings;
mod table;
mod target;
mod up;
mod wait;
mod watch;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use cli::{Action, Cli};
use lab::protocol::Verb;
use wire::bytes::Escaped;

fn main() -> ExitCode {
    let Err(error) = act(Cli::parse_from(arguments()).action) else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    if let Some(failure) = error.downcast_ref::<logs::Failure>() {
        eprint!("{failure}");
        return ExitCode::FAILURE;
    }
    eprintln!("swrap: {}", Escaped(format!("{error:#}").as_bytes()));
    ExitCode::from(error.downcast_ref::<program::CannotRun>().map_or(2, program::CannotRun::status))
}

/// The command line. Where no word can be a program's, a value may be given as two words.
fn arguments() -> Vec<OsString> {
    let all: Vec<OsString> = std::env::args_os().collect();
    let takes_values = all.get(1).is_some_and(|verb| ["fault", "chaos", "wait"].iter().any(|known| verb == known));
    match all.iter().map(|word| word.to_str().map(String::from)).collect::<Option<Vec<_>>>() {
        Some(words) if takes_values => faults::value::join_units(words).into_iter().map(OsString::from).collect(),
        _ => all,
    }
}

fn act(action: Action) -> Result<()> {
    let output = match action {
        Action::Run { host, lab, command } => return run::run(host, &lab, &command),
        Action::Env { host } => {
            return Ok(
                io::stdout().write_all(&settings::Settings::new(&host, Default::default(), false)?.into_shell())?
            );
        }
        Action::Ls(options) => list_sockets(&options)?,
        Action::Fault { lab, action } => fault::act(&lab.network()?, action)?,
        Action::Up(options) => up::up(&options)?,
        Action::Down { lab, volumes } => up::down(&lab, volumes)?,
        Action::Config { files, json } => config::show(&files, json)?,
        Action::Start(options) => hosts::start(&options)?,
        Action::Exec { lab, name, command } => return hosts::exec(&lab, &name, &command),
        Action::Wait(options) => wait::wait(&options)?,
        Action::Ps { lab, json } => hosts::list(&lab, json)?,
        Action::Logs(options) => logs::show(&options)?,
        Action::Stop { hosts, timeout } => hosts.act(Verb::Stop, timeout, None)?,
        Action::Kill { hosts, signal } => hosts.act(Verb::Kill, None, signal)?,
        Action::Restart { hosts, timeout } => hosts.act(Verb::Restart, timeout, None)?,
        Action::Pause(hosts) => hosts.act(Verb::Pause, None, None)?,
        Action::Unpause(hosts) => hosts.act(Verb::Unpause, None, None)?,
        Action::Poweroff(hosts) => hosts.act(Verb::Poweroff, None, None)?,
        Action::Publish { lab, port } => ports::publish(&lab.network()?, &port)?,
        Action::Forward { lab, port, real } => ports::forward(&lab.network()?, &port, &real)?,
        Action::Dns { lab, action } => dns::act(&lab.network()?, action)?,
        Action::Events(options) => events::show(&options)?,
        Action::Chaos(options) => chaos::run(&options)?,
        Action::Report { lab, file } => report::write(&lab.folder()?, &file)?,
        Action::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "swrap", &mut script);
            String::from_utf8(script)?
        }
    };
    Ok(io::stdout().write_all(output.as_bytes())?)
}

fn list_sockets(options: &cli::ListOptions) -> Result<String> {
    let network = options.lab.network()?;
    let subnet = options.network.or(lan::Lan::is_in(&network).then_some(wire::Subnet::Ten));
    let list = if options.connections { connections::list } else { list::list };
    let view = || list(&network, subnet, options.json);
    if options.watch { watch::watch(&network, view).map(|()| String::new()) } else { view() }
}
