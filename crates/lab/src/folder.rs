//! A lab's folder, which holds its logs and events: `.swrap` in a project, or a temporary one.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use wire::badge::LabId;

/// The folder's name in a project.
pub const IN_PROJECT: &str = ".swrap";
/// Links in the network's directory: to the lab's folder, and one whose text is the lab's id.
pub(crate) const FOLDER_LINK: &str = ".swrap.folder";
pub(crate) const ID_LINK: &str = ".swrap.id";
const EVENTS: &str = "events.jsonl";
const LOGS: &str = "logs";

/// The id of the lab that runs in `network`, or that was killed there.
pub fn lab_id(network: &Path) -> Option<LabId> {
    LabId::parse(fs::read_link(network.join(ID_LINK)).ok()?.as_os_str().as_encoded_bytes())
}

/// One host's log, in two files of which the older may be missing.
pub struct LogFiles {
    pub host: u8,
    pub name: String,
    pub older: PathBuf,
    pub newer: PathBuf,
}

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn of_network(network: &Path) -> Option<Self> {
        fs::read_link(network.join(FOLDER_LINK)).ok().map(Self)
    }

    /// The link to the directory of the lab's network.
    pub fn network_link(&self) -> PathBuf {
        self.0.join("network")
    }

    /// The file with the lab's id and its temporary folders, for whoever cleans up after its death.
    pub(crate) fn remains(&self) -> PathBuf {
        self.0.join("lab.json")
    }

    pub fn events(&self) -> PathBuf {
        self.0.join(EVENTS)
    }

    /// The folder that has one for each service with no other place to run in.
    pub fn data(&self) -> PathBuf {
        self.0.join("data")
    }

    pub fn log(&self, host: u8, name: &str) -> LogFiles {
        let newer = self.0.join(LOGS).join(format!("{host}-{name}.log"));
        LogFiles { host, name: name.into(), older: newer.with_extension("old"), newer }
    }

    /// By their hosts' numbers.
    pub fn logs(&self) -> io::Result<Vec<LogFiles>> {
        let of_file = |entry: fs::DirEntry| {
            let file = entry.file_name().into_string().ok()?;
            let (host, name) = file.strip_suffix(".log")?.split_once('-')?;
            Some(self.log(host.parse().ok()?, name))
        };
        let mut all: Vec<_> = fs::read_dir(self.0.join(LOGS))?.flatten().filter_map(of_file).collect();
        all.sort_by_key(|log| log.host);
        Ok(all)
    }

    pub fn make(&self) -> Result<()> {
        let shown = || self.0.display().to_string();
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0).with_context(shown)?;
        ensure!(fs::metadata(&self.0)?.uid() == rustix::process::geteuid().as_raw(), "{} is another user's", shown());
        // A service that drops root must still get to its data.
        fs::set_permissions(&self.0, Permissions::from_mode(0o711)).with_context(shown)
    }

    /// Makes the folder the calling lab's, for as long as the file that it gives is open.
    pub(crate) fn lock(&self) -> Result<File> {
        let shown = || self.0.display().to_string();
        self.make()?;
        let lock = private_file(&self.0.join("lock")).with_context(shown)?;
        match lock.try_lock() {
            Err(fs::TryLockError::WouldBlock) => bail!("another lab is starting or ending in {}", shown()),
            outcome => outcome.map(|()| lock).with_context(shown),
        }
    }

    /// Makes room for a new lab's logs and events. Those of the last one move to `previous`.
    pub(crate) fn prepare(&self) -> io::Result<()> {
        let previous = self.0.join("previous");
        if self.events().exists() {
            fs::remove_dir_all(&previous).or_else(ignore_absence)?;
            DirBuilder::new().mode(0o700).create(&previous)?;
            for name in [EVENTS, LOGS] {
                fs::rename(self.0.join(name), previous.join(name)).or_else(ignore_absence)?;
            }
        }
        fs::write(self.0.join(".gitignore"), "*\n")?;
        DirBuilder::new().recursive(true).mode(0o700).create(self.0.join(LOGS))
    }
}

pub(crate) fn ignore_absence(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) }
}

/// Opens a file to append to, which no other user can read.
pub(crate) fn private_file(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}
