//! Starting a lab as a process of its own.
//!
//! Each lab has an owner, which is its parent: the `swrap` that runs a command in it, or for one that stays, a process
//! that only waits. If either of the two is killed, the other ends the hosts' processes.

use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, WaitOptions};
use wire::badge::LabId;

use crate::event_loop::EventLoop;
use crate::folder::{Folder, private_file};
use crate::lab::{Lab, Site};
use crate::protocol::Features;
use crate::{ending, events};

pub struct Plan {
    pub network: PathBuf,
    /// The project's folder for logs and events. Without one, they end with the lab.
    pub folder: Option<Folder>,
    /// A new temporary folder that other users can pass through. The lab removes it.
    pub scratch: PathBuf,
    /// A further folder to remove, which holds the network.
    pub disposable: Option<PathBuf>,
    pub features: Features,
}

/// A lab, to its owner.
pub struct Owned {
    pub pid: Pid,
    tie: PipeWriter,
    site: Site,
}

/// How a child tells its parent that it has started, or why not.
struct Report(PipeWriter);

impl Report {
    fn send<T>(mut self, outcome: Result<T>) -> Option<T> {
        let text = outcome.as_ref().map_or_else(|error| format!("-{error:#}"), |_| "+".into());
        let _ = self.0.write_all(text.as_bytes());
        outcome.ok()
    }
}

/// Runs `child` in a new process and session, and waits for its report. Of the descriptors, it keeps only `kept` and
/// standard error. The caller has one thread.
fn fork(kept: RawFd, child: impl FnOnce(Report) -> i32) -> Result<Pid> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: no pointers. If the signal were ignored, the child could not be waited for.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    // SAFETY: there is no other thread.
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        detach([kept, writer.as_raw_fd()]);
        let status = child(Report(writer));
        // SAFETY: the parent's files and folders must not be cleaned up here.
        unsafe { libc::_exit(status) }
    }
    let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error).context("cannot start the lab")?;
    drop(writer);
    let mut report = String::new();
    reader.read_to_string(&mut report)?;
    if report != "+" {
        let _ = rustix::process::waitpid(Some(pid), WaitOptions::empty());
        bail!("{}", report.strip_prefix('-').unwrap_or("the lab has died as it started"));
    }
    Ok(pid)
}

fn detach(kept: [RawFd; 2]) {
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // SAFETY: whatever owned these in the parent is never used or dropped here.
    open.into_iter().filter(|fd| *fd > 2 && !kept.contains(fd)).for_each(|fd| _ = unsafe { libc::close(fd) });
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        // SAFETY: no pointers.
        [0, 1].into_iter().for_each(|fd| _ = unsafe { libc::dup2(null.as_raw_fd(), fd) });
    }
}

fn prepare(site: &Site, features: Features, tie: PipeReader) -> Result<(EventLoop, Lab)> {
    let lock = site.folder.lock()?;
    ending::bury_last(&site.folder);
    let event_loop = EventLoop::new(tie)?;
    // The daemons that detach from the services become the lab's children, so that none lingers as a zombie.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    let cannot_serve = || format!("cannot start a lab in {}", site.network.display());
    let mut lab = Lab::new(site.clone(), lock, event_loop.poll.registry()).with_context(cannot_serve)?;
    lab.enable(features).with_context(cannot_serve)?;
    fs::write(site.folder.remains(), serde_json::to_vec(&(site.id.to_string(), &site.disposable))?)?;
    std::os::unix::fs::symlink(&site.network, site.folder.network_link())?;
    Ok((event_loop, lab))
}

fn serve(site: &Site, features: Features, tie: PipeReader, report: Report) -> i32 {
    let Some((mut event_loop, mut lab)) = report.send(prepare(site, features, tie)) else { return 2 };
    match event_loop.run(&mut lab) {
        Ok(now) => {
            lab.leave(now);
            return 0;
        }
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {}
        Err(error) => eprintln!("swrap: the lab has failed: {error}"),
    }
    lab.hosts.events.flush();
    ending::bury(site);
    // The sockets must hang up as they are, so that each connection reads as reset.
    std::mem::forget(lab);
    2
}

/// Starts a lab that ends with the calling process.
pub fn owned(plan: Plan) -> Result<Owned> {
    let site = Site {
        id: LabId::new(fastrand::u64(..)),
        network: plan.network,
        folder: plan.folder.unwrap_or_else(|| Folder(plan.scratch.join("lab"))),
        disposable: plan.disposable.into_iter().chain([plan.scratch.clone()]).collect(),
        scratch: plan.scratch,
    };
    let (reader, tie) = io::pipe()?;
    let pid = fork(reader.as_raw_fd(), |report| serve(&site, plan.features, reader, report));
    let pid = pid.inspect_err(|_| site.disposable.iter().for_each(|folder| _ = fs::remove_dir_all(folder)))?;
    Ok(Owned { pid, tie, site })
}

/// Starts a lab that stays until `swrap down`.
pub fn detached(plan: Plan) -> Result<()> {
    let wait = |report: Report| {
        let complaints = plan.folder.as_ref().map(|folder| folder.0.join("lab.log"));
        let _ = plan.folder.as_ref().map(Folder::make);
        let complaints =
            complaints.and_then(|path| private_file(&path).ok()).or_else(|| File::create("/dev/null").ok());
        // SAFETY: no pointers.
        complaints.into_iter().for_each(|file| _ = unsafe { libc::dup2(file.as_raw_fd(), 2) });
        report.send(owned(plan)).map_or(2, |lab| lab.wait().is_err().into())
    };
    fork(-1, wait).map(drop)
}

/// Ends what is left of the last lab in a project's folder, if that was killed.
pub fn clean_up(folder: &Folder) -> Result<()> {
    folder.lock().map(|_held| ending::bury_last(folder))
}

impl Owned {
    /// Takes the lab down.
    pub fn end(mut self) -> Result<()> {
        let _ = self.tie.write_all(&[0]);
        self.wait()
    }

    fn wait(self) -> Result<()> {
        let status = rustix::io::retry_on_intr(|| rustix::process::waitpid(Some(self.pid), WaitOptions::empty()))?;
        self.ended(status.is_some_and(|(_, status)| status.exit_status() == Some(0)))
    }

    /// For an owner that has reaped the lab itself.
    pub fn ended(self, in_order: bool) -> Result<()> {
        if !in_order {
            let _ = events::mend(&self.site.folder.events());
            ending::bury(&self.site);
            bail!("the lab has died");
        }
        Ok(())
    }
}
