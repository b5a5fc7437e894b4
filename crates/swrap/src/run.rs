//! `swrap run`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};
use lab::client;
use lab::launch::{self, Owned};
use lab::protocol::{Features, Request};
use lan::Lan;
use lan::names::Names;
use rustix::process::{Resource, Rlimit, setrlimit};
use wire::Host;
use wire::bytes::Escaped;

use crate::host_options::{HostOptions, LabOptions};
use crate::parent;
use crate::places::{self, FreshNetwork};
use crate::program::CannotRun;
use crate::seal_plan::Plan;
use crate::settings::{KEPT_PRELOAD, Settings};

/// Returns only on failure.
pub fn run(mut options: HostOptions, lab: &LabOptions, words: &[OsString]) -> Result<()> {
    let (name, arguments) = words.split_first().context("no command given")?;
    let plan = Plan::new(&mut options, lab, name)?;
    // Held from before there is a network to remove.
    let mask = parent::hold_signals();
    let mut settings = Settings::new(&options, lab.features(), plan.is_sealed())?;
    let mut command = plan.command(name)?;
    let mut owned = provide(&mut settings, lab.features())?;
    settings.add_lab();
    for (name, value) in settings.variables.iter().filter(|_| options.verbose > 0) {
        eprintln!("swrap: {name}={}", Escaped(value.as_encoded_bytes()));
    }
    if let Err(error) = join(&settings, plan.host, lab.name.as_deref()) {
        return owned.map_or(Ok(()), Owned::end).and(Err(error));
    }
    let badge = lab::folder::lab_id(&settings.network).map(|id| id.badge(plan.host));
    command.args(arguments).envs(settings.variables).env_remove(KEPT_PRELOAD);
    // SAFETY: the hook is async-signal-safe.
    unsafe {
        command.pre_exec(move || {
            parent::set_signal_mask(&mask);
            Ok(badge
                .map_or(Ok(()), |badge| setrlimit(Resource::Locks, Rlimit { current: Some(badge), maximum: None }))?)
        })
    };
    let failed = |error| CannotRun::Failed(name.into(), error).into();
    // With nothing to do meanwhile or afterwards, the command can simply take our place.
    if settings.fresh.is_none() && owned.is_none() {
        return Err(failed(command.exec()));
    }
    let status = parent::supervise(command, &mut owned, failed);
    owned.map_or(Ok(()), Owned::end)?;
    drop(settings.fresh);
    parent::end_like(status?)
}

/// Sees to it that the network has the `wanted` features. Gives the lab, if this process has had to start one.
fn provide(settings: &mut Settings, wanted: Features) -> Result<Option<Owned>> {
    let network = &settings.network;
    if !wanted.faults && !wanted.lan {
        return Ok(None);
    }
    if !client::is_alive(network) {
        let scratch = places::scratch()?;
        let disposable = settings.fresh.take().map(FreshNetwork::keep);
        let started = launch::owned(launch::Plan {
            network: network.clone(),
            folder: None,
            scratch,
            disposable,
            features: wanted,
        });
        // Another `swrap run` may have been quicker.
        if started.is_ok() || !client::is_alive(network) {
            return started.map(Some);
        }
    }
    if wanted.faults && !network.join(wire::relay::CONTROL).exists() || wanted.lan && !Lan::is_in(network) {
        client::ask::<()>(network, &Request::Enable(wanted))?;
    }
    Ok(None)
}

/// Tells a LAN that `host` runs something, and gives the host its name.
fn join(settings: &Settings, host: Host, name: Option<&str>) -> Result<()> {
    let network = &settings.network;
    if let Some(name) = name {
        let old = Names(network).give(host, name).map_err(|error| anyhow::anyhow!("--name {error:#}"))?;
        old.into_iter().for_each(|old| eprintln!("swrap: host {} was called {old}, and is {name} now", host.number()));
    }
    if Lan::is_in(network) {
        // If the lab has died, the command's own calls will say so.
        let _ = lan::join(network, host, name.is_some());
    }
    Ok(())
}
