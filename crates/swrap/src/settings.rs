//! The variables that put a program on a virtual host.

use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};

use crate::cli::HostOptions;
use crate::library;
use crate::places::FreshNetwork;

const DIR: &str = "SOCKET_WRAPPER_DIR";
const PCAP_FILE: &str = "SOCKET_WRAPPER_PCAP_FILE";
pub const IPV4_NETWORK: &str = "SOCKET_WRAPPER_IPV4_NETWORK";

pub struct Settings {
    pub variables: Vec<(&'static str, OsString)>,
    /// The network, if we made it.
    pub fresh: Option<FreshNetwork>,
}

/// Fails unless we may use `path` in the ways of `mode`.
pub fn access(path: &Path, mode: i32) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string.
    if unsafe { libc::access(path.as_ptr(), mode) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The absolute path that `flag` gives, or else `variable`, if it passes `check`.
fn chosen(
    flag: &str,
    given: Option<PathBuf>,
    variable: &str,
    check: impl FnOnce(&Path) -> Result<()>,
) -> Result<Option<PathBuf>> {
    let inherited =
        || env::var_os(variable).filter(|value| !value.is_empty()).map(|value| (format!("{variable}="), value.into()));
    let Some((source, path)) = given.map(|path| (format!("{flag} "), path)).or_else(inherited) else { return Ok(None) };
    let absolute = check(&path).and_then(|()| Ok(path::absolute(&path)?));
    absolute.map(Some).with_context(|| format!("{source}{}", path.display()))
}

/// The directory of the network to join, to which we need the access of `mode`.
pub fn directory(given: Option<PathBuf>, mode: i32) -> Result<Option<PathBuf>> {
    chosen("--dir", given, DIR, |path| {
        ensure!(fs::metadata(path)?.is_dir(), "not a directory");
        Ok(access(path, mode | libc::X_OK)?)
    })
}

fn check_capture(path: &Path) -> Result<()> {
    ensure!(!path.is_dir(), "is a directory");
    let absolute = path::absolute(path)?;
    Ok(access(if path.exists() { path } else { absolute.parent().unwrap_or(path) }, libc::W_OK)?)
}

/// `LD_PRELOAD` with `library` last, since a sanitizer must be first, or in the place of another socket_wrapper.
fn preload(library: &Path) -> OsString {
    let (old, ours) = (env::var_os("LD_PRELOAD").unwrap_or_default(), library.as_os_str().as_bytes());
    let is_wrapper = |entry: &[u8]| {
        Path::new(OsStr::from_bytes(entry))
            .file_name()
            .is_some_and(|name| name.as_bytes().starts_with(library::FILE_NAME.as_bytes()))
    };
    let entries = old.as_bytes().split(|byte| b" :".contains(byte)).filter(|entry| !entry.is_empty());
    let mut entries: Vec<_> = entries.map(|entry| if is_wrapper(entry) { ours } else { entry }).collect();
    if !entries.contains(&ours) {
        entries.push(ours);
    }
    OsString::from_vec(entries.join(&b':'))
}

impl Settings {
    pub fn new(options: &HostOptions) -> Result<Self> {
        let joined = directory(options.dir.clone(), libc::W_OK)?;
        let capture = chosen("--pcap", options.pcap.clone(), PCAP_FILE, check_capture)?;
        let library = library::unpack()?;
        let fresh = joined.is_none().then(FreshNetwork::new).transpose()?;
        let text = |value: Option<String>| value.map(OsString::from);
        let variables = [
            ("LD_PRELOAD", Some(preload(&library))),
            (DIR, joined.or(fresh.as_ref().map(|fresh| fresh.path.clone())).map(OsString::from)),
            (PCAP_FILE, capture.map(OsString::from)),
            ("SOCKET_WRAPPER_DEFAULT_IFACE", text(options.host.map(|host| host.number().to_string()))),
            (IPV4_NETWORK, text(options.network.map(|subnet| subnet.base().to_string()))),
            ("SOCKET_WRAPPER_ANY_ADDRESS", text(options.any_address.then(|| "1".into()))),
            (
                "SOCKET_WRAPPER_DEBUGLEVEL",
                text((options.verbose > 0).then(|| (options.verbose.min(2) + 1).to_string())),
            ),
        ];
        Ok(Self { variables: variables.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(), fresh })
    }

    /// `export` lines for a POSIX shell. A fresh network stays.
    pub fn into_shell(self) -> Vec<u8> {
        self.fresh.into_iter().for_each(FreshNetwork::keep);
        let line = |(name, value): &(&str, OsString)| {
            // Nothing is special between single quotes, except the quote itself.
            let quoted = value.as_bytes().split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
            [b"export ", name.as_bytes(), b"='", &quoted, b"';\n"].concat()
        };
        self.variables.iter().flat_map(line).collect()
    }
}
