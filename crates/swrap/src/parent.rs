//! Being a command's parent: its signals and its exit status pass through.

use std::io;
use std::mem::zeroed;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, ExitStatus};
use std::ptr::null_mut;
use std::time::Duration;

use anyhow::{Error, Result};
use lab::launch::Owned;

fn all_signals() -> libc::sigset_t {
    // SAFETY: `sigfillset` initialises the set.
    unsafe {
        let mut all = zeroed();
        libc::sigfillset(&raw mut all);
        all
    }
}

/// Blocks every signal, and returns the mask from before.
pub fn hold_signals() -> libc::sigset_t {
    let mut before = all_signals();
    // SAFETY: both sets are valid.
    unsafe { libc::sigprocmask(libc::SIG_BLOCK, &all_signals(), &raw mut before) };
    before
}

pub fn set_signal_mask(mask: &libc::sigset_t) {
    // SAFETY: the set is valid.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, mask, null_mut()) };
}

/// Waits for up to `time`, and gives the signal that asks us to end, if one comes. The signals are held.
pub fn nap(time: Duration) -> Option<i32> {
    // SAFETY: the set and the time are valid.
    unsafe {
        let mut ending = zeroed();
        [libc::SIGINT, libc::SIGTERM, libc::SIGHUP]
            .into_iter()
            .for_each(|signal| _ = libc::sigaddset(&raw mut ending, signal));
        let time = libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
        Some(libc::sigtimedwait(&raw const ending, null_mut(), &raw const time)).filter(|&signal| signal > 0)
    }
}

/// Runs the command to its end. If the `lab` ends meanwhile it is taken, and if it dies so does the command.
pub fn supervise(command: Command, lab: &mut Option<Owned>, failed: impl Fn(io::Error) -> Error) -> Result<ExitStatus> {
    let mut lab_status = None;
    let status = wait_for(command, lab.as_ref().map(|lab| lab.pid.as_raw_nonzero().get()), &mut lab_status);
    lab.take_if(|_| lab_status.is_some()).map_or(Ok(()), |lab| lab.ended(lab_status == Some(0)))?;
    status.map_err(failed)
}

/// Runs the command to its end, passing on the signals that reach only us.
fn wait_for(mut command: Command, lab: Option<i32>, lab_status: &mut Option<i32>) -> io::Result<ExitStatus> {
    // SAFETY: the hook is async-signal-safe, and no other call here takes a pointer but to a local.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        // SIGKILL cannot be caught, so the kernel must pass that one on.
        command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)));
        let child = command.spawn()?;
        let leads_session = libc::getsid(0) == libc::getpid();
        loop {
            // As the first process of a container, we get its orphans too.
            let mut status = 0;
            while let ended @ 1.. = libc::waitpid(-1, &raw mut status, libc::WNOHANG) {
                if ended == child.id() as i32 {
                    return Ok(ExitStatus::from_raw(status));
                }
                if Some(ended) == lab && *lab_status.insert(status) != 0 {
                    libc::kill(child.id() as i32, libc::SIGKILL);
                }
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

pub fn end_like(status: ExitStatus) -> ! {
    if let Some(signal) = status.signal() {
        // SAFETY: no pointers. Our core would only overwrite the command's.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
        suffer(signal);
    }
    process::exit(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
}

/// Ends as if `signal` had not been held.
pub fn end_by(signal: i32) -> ! {
    end_like(ExitStatus::from_raw(signal))
}
