//! `swrap`: runs programs on the hosts of a virtual network, and shows what is on it.

mod cli;
mod connections;
mod fault;
mod host_options;
mod lab;
mod library;
mod list;
mod owners;
mod parent;
mod places;
mod program;
mod run;
mod settings;
mod table;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use cli::{Action, Cli};
use wire::bytes::Escaped;

fn main() -> ExitCode {
    let Err(error) = act(Cli::parse().action) else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("swrap: {}", Escaped(format!("{error:#}").as_bytes()));
    ExitCode::from(error.downcast_ref::<program::CannotRun>().map_or(2, program::CannotRun::status))
}

fn act(action: Action) -> Result<()> {
    let output = match action {
        Action::Run { host, lab, command } => return run::run(host, &lab, &command),
        Action::Env { host } => settings::Settings::new(&host, false, false)?.into_shell(),
        Action::Ls(options) => {
            let network = settings::existing(options.dir.clone())?;
            let view = || {
                if options.connections {
                    connections::list(&network, options.network, options.json)
                } else {
                    list::list(&network, options.network, options.json)
                }
            };
            if options.watch {
                return watch::watch(&network, view);
            }
            view()?.into_bytes()
        }
        Action::Fault { dir, action } => fault::act(dir, action)?.into_bytes(),
        Action::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "swrap", &mut script);
            script
        }
    };
    Ok(io::stdout().write_all(&output)?)
}
