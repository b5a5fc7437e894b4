//! Shared temporary directories in which no other user can touch what we put there.

use std::env;
use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

pub fn user() -> u32 {
    // SAFETY: no arguments. The raw call is not fooled by fakeroot or uid_wrapper.
    unsafe { libc::syscall(libc::SYS_geteuid) as u32 }
}

pub fn set_mode(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode)).with_context(|| path.display().to_string())
}

/// Whether nobody else can rename what lies below `directory`, and, for root, whether everybody can get there.
fn is_fit(directory: &Path) -> bool {
    // In a user namespace, root's files belong to some other number.
    let system = fs::metadata("/").map_or(0, |root| root.uid());
    directory.ancestors().all(|level| {
        fs::metadata(level).is_ok_and(|level| {
            let guarded = level.mode() & 0o022 == 0 || level.mode() & libc::S_ISVTX != 0;
            let open = user() != 0 || level.mode() & 0o001 != 0;
            level.is_dir() && [0, system, user()].contains(&level.uid()) && guarded && open
        })
    })
}

/// The temporary directories that are fit, best first.
pub fn candidates() -> impl Iterator<Item = PathBuf> {
    let all = [env::temp_dir(), "/tmp".into(), "/var/tmp".into(), "/dev/shm".into()];
    all.into_iter().filter_map(|path| path.canonicalize().ok()).filter(|path| is_fit(path))
}

/// A new network, which is removed when this is dropped.
pub struct FreshNetwork {
    outer: TempDir,
    pub path: PathBuf,
}

/// A new folder with this `mode`, which is removed when it is dropped.
fn temporary(mode: u32) -> Result<TempDir> {
    let made = candidates().find_map(|base| TempDir::with_prefix_in("swrap.", base).ok());
    let folder =
        made.context("cannot make a folder in $TMPDIR, /tmp, /var/tmp or /dev/shm; give a network with --dir")?;
    set_mode(folder.path(), mode).map(|()| folder)
}

/// A lab's temporary folder. Daemons that change user must get to their hosts' files in it.
pub fn scratch() -> Result<PathBuf> {
    temporary(0o711).map(TempDir::keep)
}

impl FreshNetwork {
    pub fn new() -> Result<Self> {
        let outer = temporary(0o700)?;
        let mut path = outer.path().to_owned();
        if user() == 0 {
            // Root's daemons may become any user, so the gate is a name that only they are told.
            let mut secret = [0; 12];
            fs::File::open("/dev/urandom")
                .and_then(|mut source| source.read_exact(&mut secret))
                .context("/dev/urandom")?;
            path.push(secret.map(|byte| format!("{byte:02x}")).concat());
            fs::create_dir(&path).with_context(|| path.display().to_string())?;
            set_mode(&path, 0o777)?;
            set_mode(outer.path(), 0o711)?;
        }
        Ok(Self { outer, path })
    }

    /// Gives the folder that somebody else is now to remove.
    pub fn keep(self) -> PathBuf {
        self.outer.keep()
    }
}
