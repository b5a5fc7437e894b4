//! What a `swrap run` does beyond setting variables: the relay, the LAN and the seal.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use lan::NameService;
use lan::names::Names;
use relay::Relay;
use seal::Seal;
use wire::Host;

use crate::cli::LabOptions;
use crate::host_options::HostOptions;
use crate::library::WRAPPER;
use crate::program::{self, CannotRun};
use crate::settings::{self, KEPT_PRELOAD, Settings};

pub struct Plan<'a> {
    options: &'a LabOptions,
    host: Host,
    is_sealed: bool,
    puts_seal_on: bool,
    /// Why the command gets a seal that was not asked for.
    escape: Option<CannotRun>,
}

/// What runs in this process until it is dropped.
pub struct Services {
    relay: Option<Relay>,
    names: Option<NameService>,
    supervisor: bool,
}

impl Services {
    pub fn is_empty(&self) -> bool {
        self.relay.is_none() && self.names.is_none() && !self.supervisor
    }
}

impl<'a> Plan<'a> {
    /// A name that is known stands for its host, if `host` gives none.
    pub fn new(host: &mut HostOptions, options: &'a LabOptions, command: &OsStr) -> Result<Self> {
        let joined = settings::directory(host.dir.clone(), libc::W_OK)?;
        let (lan, is_sealed) = (options.lan || joined.as_deref().is_some_and(NameService::is_in), seal::is_sealed());
        if let Some(name) = &options.name {
            ensure!(lan, "--name {name}: hosts have names only in a network that was started with --lan");
            host.host = host.host.or_else(|| Names(joined.as_ref()?).host(name));
        }
        let asked = options.seal || lan;
        let escape = match (!options.force && !asked && !is_sealed).then(|| program::check(command)) {
            Some(Err(refusal @ CannotRun::WouldEscape(..))) => return Err(refusal.into()),
            outcome => outcome.and_then(Result::err),
        };
        let puts_seal_on = !is_sealed && (asked || escape.is_some());
        if puts_seal_on || options.faults {
            shed_library()?;
        }
        Ok(Self { options, host: host.host.unwrap_or_else(settings::own_host), is_sealed, puts_seal_on, escape })
    }

    pub fn start(self, settings: &Settings) -> Result<Services> {
        let explain = |error: anyhow::Error| match &self.escape {
            Some(CannotRun::NeedsSeal(path, why)) => error.context(CannotRun::NeedsSeal(path.clone(), why)),
            _ => error,
        };
        let seal = self.puts_seal_on.then(|| Seal::prepare(&settings.library)).transpose().map_err(explain)?;
        let services = Services {
            relay: self.options.faults.then(|| Relay::start(&settings.network)).transpose()?.flatten(),
            names: self.options.lan.then(|| NameService::start(&settings.network)).transpose()?.flatten(),
            supervisor: seal.is_some(),
        };
        self.options.name.iter().try_for_each(|name| Names(&settings.network).give(self.host, name))?;
        // Last, so that the threads above are not sealed.
        match seal {
            Some(seal) => seal.apply(settings.environment()).map_err(explain)?,
            None if self.is_sealed => seal::enrol(&settings.environment())?,
            None => {}
        }
        Ok(services)
    }
}

/// Starts this program again without the library, if it has that, since we are to work on the Unix sockets beneath.
fn shed_library() -> Result<()> {
    let list = env::var_os("LD_PRELOAD").unwrap_or_default();
    if !settings::preloaded(&list).any(|entry| WRAPPER.is(entry)) {
        return Ok(());
    }
    let others: Vec<_> = settings::preloaded(&list).filter(|entry| !WRAPPER.is(entry)).collect();
    let mut again = Command::new(env::current_exe().context("cannot find swrap itself")?);
    again
        .args(env::args_os().skip(1))
        .env("LD_PRELOAD", OsStr::from_bytes(&others.join(&b':')))
        .env(KEPT_PRELOAD, &list);
    Err(again.exec()).context("cannot start swrap again without the library")
}
