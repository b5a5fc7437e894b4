//! `swrap up` and `swrap down`.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{fs, io};

use anyhow::{Context, Result};
use clap::Args;
use compose::model::Project;
use lab::client::ask;
use lab::folder::Folder;
use lab::launch::{self, Owned};
use lab::protocol::{Features, HostRow, HostState, Progress, Request, ServiceRow};

use crate::config::Files;
use crate::logs::{self, Printer};
use crate::places::{self, FreshNetwork};
use crate::readiness::{self, Board, Goal};
use crate::target::{self, Found, Target};
use crate::{deploy, library, parent, program, seal_plan, settings};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
    /// Leave the lab running in the background
    #[arg(short, long, conflicts_with = "command")]
    detach: bool,
    /// Like -d, and return only when every service is ready
    #[arg(long)]
    wait: bool,
    /// Give the hosts IPv6 addresses too
    #[arg(long)]
    ipv6: bool,
    /// The test to run on host 1, and its arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

/// The lab of the current folder.
struct Session {
    folder: Folder,
    network: PathBuf,
    /// The lab has been started by this process, and perhaps ends with it.
    is_new: bool,
    owned: Option<Owned>,
}

impl Session {
    fn open(folder: Folder, stays: bool, ipv4_only: bool) -> Result<Self> {
        if let Some(network) = target::live_network(&folder) {
            return Ok(Self { folder, network, is_new: false, owned: None });
        }
        seal_plan::check_seccomp()?;
        // Otherwise each of the first services would unpack it.
        library::unpack_seal()?;
        let fresh = FreshNetwork::new()?;
        let network = fresh.path.clone();
        let features = Features { faults: true, lan: true, ipv4_only };
        let scratch = places::scratch()?;
        let plan = launch::Plan {
            network: network.clone(),
            folder: Some(folder.clone()),
            scratch,
            disposable: Some(fresh.keep()),
            features,
        };
        let owned = if stays { launch::detached(plan).map(|()| None) } else { launch::owned(plan).map(Some) }?;
        Ok(Self { folder, network, is_new: true, owned })
    }

    fn close(&mut self) -> Result<()> {
        if lab::client::is_alive(&self.network) {
            ask::<()>(&self.network, &Request::Down)?;
        }
        self.owned.take().map_or(Ok(()), Owned::end)
    }

    /// Runs the command on host 1 once the services are ready.
    fn test(&mut self, words: &[OsString], mask: libc::sigset_t) -> Result<ExitStatus> {
        if let Some(signal) = readiness::wait(&self.network, &self.folder, Goal::Ready)? {
            return Ok(ExitStatus::from_raw(signal));
        }
        let mut command = Command::new("/proc/self/exe");
        command.arg0("swrap").args(["run", "--host", "1", "--dir"]).arg(&self.network).arg("--").args(words);
        command.env_clear().envs(settings::portable_environment());
        // SAFETY: the hook is async-signal-safe.
        unsafe {
            command.pre_exec(move || {
                parent::set_signal_mask(&mask);
                Ok(())
            })
        };
        parent::supervise(command, &mut self.owned, Into::into)
    }

    /// Shows the logs until a signal comes, or until all services have ended.
    fn follow(&mut self) -> Result<ExitStatus> {
        let mut printer = Printer::new(self.folder.clone(), None);
        let mut board = Board::default();
        let mut status = Ok(ExitStatus::default());
        while let Ok(rows) = ask::<Vec<ServiceRow>>(&self.network, &Request::Services) {
            board.clear();
            printer.print(false)?;
            if !rows.is_empty() && self.has_ended(&rows) {
                status = readiness::failure(&rows, &self.folder).map_or(status, |failure| Err(failure.into()));
                break;
            }
            board.show(&rows, Goal::Ready);
            if let Some(signal) = parent::nap(2 * logs::PERIOD) {
                status = Ok(ExitStatus::from_raw(signal));
                break;
            }
        }
        board.clear();
        self.close()?;
        printer.print(true).and(status)
    }

    /// Whether every service has ended by itself. One that a verb has ended may be started again.
    fn has_ended(&self, rows: &[ServiceRow]) -> bool {
        let has_ended = |row: &ServiceRow| match row.progress {
            Progress::Ended => row.status == Some(0),
            Progress::Failed(_) => row.status.is_some() || row.pid.is_none(),
            _ => false,
        };
        let is_idle = |hosts: Vec<HostRow>| hosts.iter().all(|row| row.state == HostState::Stopped);
        rows.iter().all(has_ended) && ask(&self.network, &Request::Hosts).is_ok_and(is_idle)
    }
}

fn wants_ipv6(project: &Project) -> bool {
    project.networks.values().any(|network| network.enable_ipv6 == Some(true))
}

pub fn up(options: &Options) -> Result<String> {
    seal_plan::shed_library()?;
    let project = options.files.load()?;
    if let Some(name) = options.command.first() {
        program::find_or_explain(name)?;
    }
    let folder = target::project_folder(Path::new("."))?;
    let folders = project.as_ref().map(|project| deploy::make_folders(project, &folder)).transpose()?;
    let stays = options.command.is_empty() && (options.detach || options.wait);
    let mask = parent::hold_signals();
    let mut session = Session::open(folder, stays, !(options.ipv6 || project.as_ref().is_some_and(wants_ipv6)))?;
    if let Some(Err(error)) =
        project.iter().zip(&folders).map(|(it, folders)| deploy::deploy(it, &session.network, folders)).next()
    {
        return if session.is_new { session.close() } else { Ok(()) }.and(Err(error));
    }
    if stays {
        let signal =
            readiness::wait(&session.network, &session.folder, if options.wait { Goal::Ready } else { Goal::Started })?;
        return signal.map_or(Ok(String::new()), |signal| parent::end_by(signal));
    }
    let status = if options.command.is_empty() { session.follow() } else { session.test(&options.command, mask) };
    session.close()?;
    parent::end_like(status?)
}

pub fn down(lab: &Target, removes_data: bool) -> Result<String> {
    let (network, folder) = match lab.find()? {
        Found::Network(network) => (Some(network.clone()), Folder::of_network(&network)),
        Found::Project(folder) => (target::live_network(&folder), Some(folder)),
    };
    match (&network, &folder) {
        (Some(network), _) => ask(network, &Request::Down)?,
        (None, folder) => folder.iter().try_for_each(launch::clean_up)?,
    }
    if let Some(data) = folder.filter(|_| removes_data).map(|folder| folder.data()) {
        let removed = fs::remove_dir_all(&data)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) });
        removed.with_context(|| data.display().to_string())?;
    }
    Ok(String::new())
}
