//! Whether a command gets the seal, and how it is started with it.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, io};

use anyhow::{Context, Result, ensure};
use lan::Lan;
use lan::names::Names;
use wire::Host;
use wire::variable::{LOAD, SEAL, SEAL_LOADER};

use crate::host_options::{HostOptions, LabOptions};
use crate::library::{self, is_wrapper};
use crate::program::{self, CannotRun};
use crate::settings::{self, KEPT_PRELOAD};

pub struct Plan {
    pub host: Host,
    is_sealed: bool,
    puts_seal_on: bool,
    /// Why the command gets a seal that was not asked for.
    escape: Option<CannotRun>,
}

impl Plan {
    /// A name that is known stands for its host, if `host` gives none.
    pub fn new(host: &mut HostOptions, options: &LabOptions, command: &OsStr) -> Result<Self> {
        let joined = settings::joined(host)?;
        let lan = options.lan || joined.as_deref().is_some_and(Lan::is_in);
        let is_sealed = is_sealed();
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
        if options.lan || options.faults {
            shed_library()?;
        }
        Ok(Self { host: host.host.unwrap_or_else(settings::own_host), is_sealed, puts_seal_on, escape })
    }

    /// Whether the command will run under the seal.
    pub fn is_sealed(&self) -> bool {
        self.is_sealed || self.puts_seal_on
    }

    /// The command that starts the program `name`. The seal's loader goes first if the seal is to be put on.
    pub fn command(&self, name: &OsStr) -> Result<Command> {
        if !self.puts_seal_on {
            return Ok(Command::new(name));
        }
        check_seccomp().map_err(|error| match &self.escape {
            Some(CannotRun::NeedsSeal(path, why)) => error.context(CannotRun::NeedsSeal(path.clone(), why)),
            _ => error,
        })?;
        let folder = library::unpack_seal()?;
        let mut order = OsString::from("-1,-1,0,");
        order.push(program::find_or_explain(name)?);
        let mut command = Command::new(folder.join(SEAL_LOADER));
        command.arg0(name).env(SEAL, folder).env(LOAD, order);
        Ok(command)
    }
}

fn is_sealed() -> bool {
    env::var_os(SEAL).is_some_and(|folder| !folder.is_empty())
}

/// Fails unless the kernel lets a process put a seccomp filter on itself.
pub fn check_seccomp() -> Result<()> {
    // SAFETY: the kernel refuses the null pointer if it gets that far, and so changes nothing.
    let outcome = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, 0_usize) };
    let error = io::Error::last_os_error();
    ensure!(
        outcome == -1 && error.raw_os_error() == Some(libc::EFAULT),
        "the seal needs seccomp filters, which are refused here: {error}"
    );
    Ok(())
}

/// Starts this program again without the library, if it has that, since we are to work on the Unix sockets beneath.
pub fn shed_library() -> Result<()> {
    let list = env::var_os("LD_PRELOAD").unwrap_or_default();
    if is_sealed() || !settings::preloaded(&list).any(is_wrapper) {
        return Ok(());
    }
    let mut again = Command::new(env::current_exe().context("cannot find swrap itself")?);
    again.args(env::args_os().skip(1)).env("LD_PRELOAD", settings::without_wrapper(&list)).env(KEPT_PRELOAD, &list);
    Err(again.exec()).context("cannot start swrap again without the library")
}
