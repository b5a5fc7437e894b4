//! The files that the command carries, and where they are unpacked.

use std::ffi::CString;
use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wire::variable::{SEAL_LIBRARY, SEAL_LOADER};

use crate::places;

/// Files that are unpacked into one folder: each with its name, its mode and its bytes.
type Carried = &'static [(&'static str, u32, &'static [u8])];

const LIBRARY: &str = "libsocket_wrapper.so";
static PLAIN: Carried = &[(LIBRARY, 0o644, include_bytes!(concat!(env!("OUT_DIR"), "/libsocket_wrapper.so")))];
static SEAL: Carried = &[
    (SEAL_LIBRARY, 0o644, include_bytes!(concat!(env!("OUT_DIR"), "/libswrap_sealed.so"))),
    (SEAL_LOADER, 0o755, include_bytes!(concat!(env!("OUT_DIR"), "/swrap-loader"))),
];

/// Whether this entry of `LD_PRELOAD` is some version of the library.
pub fn is_wrapper(entry: &[u8]) -> bool {
    entry.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.starts_with(LIBRARY.as_bytes()))
}

/// The path of the plain library.
pub fn unpack_plain() -> Result<PathBuf> {
    Ok(unpack(PLAIN)?.join(LIBRARY))
}

/// The folder that holds the seal's library and its loader.
pub fn unpack_seal() -> Result<PathBuf> {
    unpack(SEAL)
}

/// The folder of a copy that only this user can change and that everybody can load. It stays for later runs, because
/// a daemon may start a program long after we are gone.
fn unpack(files: Carried) -> Result<PathBuf> {
    let version = format!("{:016x}", files.iter().fold(0, |sum, (.., bytes)| wire::hash::hash(sum, bytes)));
    let homes = |base: PathBuf| {
        // Somebody else may have taken the usual name, and any other that can be guessed.
        let spare = std::iter::once_with(|| {
            format!(".{:x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0))
        });
        let suffixes = ["", ".1", ".2"].map(String::from).into_iter().chain(spare);
        suffixes.map(move |suffix| base.join(format!("swrap-{}{suffix}", places::user())))
    };
    let mut homes = places::candidates().filter(|base| can_preload_from(base)).flat_map(homes);
    homes.find_map(|home| unpack_in(&home, &version, files).ok()).context(
        "cannot unpack the library: none of $TMPDIR, /tmp, /var/tmp and /dev/shm is writable, \
         executable and safe from other users",
    )
}

/// `LD_PRELOAD` splits at spaces and colons and expands `$`, and the loader needs a mount that allows execution.
fn can_preload_from(directory: &Path) -> bool {
    let bytes = directory.as_os_str().as_bytes();
    let Ok(path) = CString::new(bytes) else { return false };
    // SAFETY: all zeros is a valid `statvfs`, and `path` is a C string.
    let executable = unsafe {
        let mut mount: libc::statvfs = std::mem::zeroed();
        libc::statvfs(path.as_ptr(), &raw mut mount) == 0 && mount.f_flag & libc::ST_NOEXEC == 0
    };
    executable && !bytes.iter().any(|byte| b" :$".contains(byte))
}

fn is_ours_alone(status: &fs::Metadata) -> bool {
    status.uid() == places::user() && status.mode() & 0o022 == 0
}

fn own_directory(path: &Path) -> Result<()> {
    let _ = DirBuilder::new().mode(0o755).create(path);
    let status = fs::symlink_metadata(path)?;
    ensure!(status.is_dir() && is_ours_alone(&status));
    places::set_mode(path, 0o755)
}

fn unpack_in(home: &Path, version: &str, files: Carried) -> Result<PathBuf> {
    let directory = home.join(version);
    own_directory(home)?;
    own_directory(&directory)?;
    for &(name, mode, bytes) in files {
        let path = directory.join(name);
        let sound = |status: fs::Metadata| status.is_file() && is_ours_alone(&status) && status.mode() & mode == mode;
        if !(fs::symlink_metadata(&path).is_ok_and(sound) && fs::read(&path).is_ok_and(|content| content == bytes)) {
            let mut file = tempfile::NamedTempFile::new_in(&directory)?;
            file.write_all(bytes)?;
            places::set_mode(file.path(), mode)?;
            // The kernel runs no file that is open for writing, so it is closed before it gets its name.
            file.into_temp_path().persist(&path)?;
        }
    }
    Ok(directory)
}
