//! `swrap run`.

use std::ffi::OsString;
use std::io;
use std::mem::zeroed;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, ExitStatus};
use std::ptr::null_mut;

use anyhow::{Context, Result};
use wire::bytes::Escaped;

use crate::cli::HostOptions;
use crate::program::{self, CannotRun};
use crate::settings::Settings;

/// Returns only on failure.
pub fn run(options: &HostOptions, force: bool, words: &[OsString]) -> Result<()> {
    let (name, arguments) = words.split_first().context("no command given")?;
    if !force {
        program::check(name)?;
    }
    // Held from before there is a network to remove.
    let mask = hold_signals();
    let settings = Settings::new(options)?;
    for (name, value) in settings.variables.iter().filter(|_| options.verbose > 0) {
        eprintln!("swrap: {name}={}", Escaped(value.as_encoded_bytes()));
    }
    let mut command = Command::new(name);
    command.args(arguments).envs(settings.variables);
    // SAFETY: the hook is async-signal-safe.
    unsafe {
        command.pre_exec(move || {
            set_signal_mask(&mask);
            Ok(())
        })
    };
    let failed = |error| CannotRun::Failed(name.into(), error);
    // With nothing to remove afterwards, the command can simply take our place.
    let Some(network) = settings.fresh else { return Err(failed(command.exec()).into()) };
    let status = supervise(command).map_err(failed)?;
    drop(network);
    end_like(status)
}

fn all_signals() -> libc::sigset_t {
    // SAFETY: `sigfillset` initialises the set.
    unsafe {
        let mut all = zeroed();
        libc::sigfillset(&raw mut all);
        all
    }
}

/// Blocks every signal, and returns the mask from before.
fn hold_signals() -> libc::sigset_t {
    let mut before = all_signals();
    // SAFETY: both sets are valid.
    unsafe { libc::sigprocmask(libc::SIG_BLOCK, &all_signals(), &raw mut before) };
    before
}

fn set_signal_mask(mask: &libc::sigset_t) {
    // SAFETY: the set is valid.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, mask, null_mut()) };
}

/// Runs the command to its end, passing on the signals that reach only us.
fn supervise(mut command: Command) -> io::Result<ExitStatus> {
    // SAFETY: the hook is async-signal-safe, and no other call here takes a pointer but to a local.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        // SIGKILL cannot be caught, so the kernel must pass that one on.
        command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)));
        let mut child = command.spawn()?;
        let leads_session = libc::getsid(0) == libc::getpid();
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            let mut info: libc::siginfo_t = zeroed();
            let signal = libc::sigwaitinfo(&all_signals(), &raw mut info);
            // The terminal signals the whole group, command included, but tells only the leader of a hang-up.
            let ours_alone =
                info.si_code <= 0 && info.si_pid() != child.id() as i32 || signal == libc::SIGHUP && leads_session;
            if signal > 0 && signal != libc::SIGCHLD && ours_alone {
                libc::kill(child.id() as i32, signal);
            }
            if matches!(signal, libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) {
                suffer(signal);
            }
        }
    }
}

/// Lets `signal` take its default action on us.
fn suffer(signal: i32) {
    let mut others = all_signals();
    // SAFETY: the set is valid.
    unsafe {
        libc::sigdelset(&raw mut others, signal);
        libc::signal(signal, libc::SIG_DFL);
        set_signal_mask(&others);
        libc::raise(signal);
    }
    hold_signals();
}

fn end_like(status: ExitStatus) -> ! {
    if let Some(signal) = status.signal() {
        // SAFETY: no pointers. Our core would only overwrite the command's.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
        suffer(signal);
    }
    process::exit(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
}
