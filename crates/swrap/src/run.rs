//! `swrap run`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use wire::bytes::Escaped;

use crate::cli::LabOptions;
use crate::host_options::HostOptions;
use crate::lab::Plan;
use crate::parent;
use crate::program::CannotRun;
use crate::settings::{KEPT_PRELOAD, Settings};

/// Returns only on failure.
pub fn run(mut options: HostOptions, lab: &LabOptions, words: &[OsString]) -> Result<()> {
    let (name, arguments) = words.split_first().context("no command given")?;
    let plan = Plan::new(&mut options, lab, name)?;
    // Held from before there is a network to remove, and in every thread.
    let mask = parent::hold_signals();
    let settings = Settings::new(&options, lab.lan, plan.is_sealed())?;
    for (name, value) in settings.variables.iter().filter(|_| options.verbose > 0) {
        eprintln!("swrap: {name}={}", Escaped(value.as_encoded_bytes()));
    }
    // The relay holds two descriptors for each connection.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let mut command = plan.command(name)?;
    let services = plan.start(&settings)?;
    command.args(arguments).envs(settings.variables).env_remove(KEPT_PRELOAD);
    // SAFETY: the hook is async-signal-safe.
    unsafe {
        command.pre_exec(move || {
            parent::set_signal_mask(&mask);
            Ok(setrlimit(Resource::Nofile, limit)?)
        })
    };
    let failed = |error| CannotRun::Failed(name.into(), error);
    // With nothing to do meanwhile or afterwards, the command can simply take our place.
    if settings.fresh.is_none() && services.is_empty() {
        return Err(failed(command.exec()).into());
    }
    let status = parent::supervise(command).map_err(failed)?;
    drop(services);
    drop(settings.fresh);
    parent::end_like(status)
}
