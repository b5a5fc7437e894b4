//! The variables that put a program on a virtual host.

use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use lab::protocol::Features;
use lan::Lan;
use wire::variable::{DEFAULT_IFACE, DIR, IPV4_NETWORK, IPV4_ONLY, LAB, LAN, LAN_NAMESPACE, PCAP_FILE, SEAL};
use wire::{Host, Subnet, variable};

use crate::host_options::HostOptions;
use crate::library::{self, is_wrapper};
use crate::places::FreshNetwork;

/// What `LD_PRELOAD` was, while we run without the library.
pub const KEPT_PRELOAD: &str = "SWRAP_KEPT_PRELOAD";

pub struct Settings {
    pub variables: Vec<(&'static str, OsString)>,
    pub network: PathBuf,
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

/// The network that `options` join. `None` if there is to be a fresh one.
pub fn joined(options: &HostOptions) -> Result<Option<PathBuf>> {
    if options.fresh { Ok(None) } else { directory(options.dir.clone(), libc::W_OK) }
}

/// The host that the caller is on.
pub fn own_host() -> Host {
    env::var_os(DEFAULT_IFACE).and_then(|value| variable::host(value.as_bytes())).unwrap_or(Host::FIRST)
}

pub fn preloaded(list: &OsStr) -> impl Iterator<Item = &[u8]> {
    list.as_bytes().split(|byte| b" :".contains(byte)).filter(|entry| !entry.is_empty())
}

/// `LD_PRELOAD` without any version of the library.
pub fn without_wrapper(list: &OsStr) -> OsString {
    OsString::from_vec(preloaded(list).filter(|entry| !is_wrapper(entry)).collect::<Vec<_>>().join(&b':'))
}

/// The caller's environment, without what ties it to a network, a host or a seal.
pub fn portable_environment() -> impl Iterator<Item = (OsString, OsString)> {
    let ties = [DIR, DEFAULT_IFACE, IPV4_NETWORK, IPV4_ONLY, LAB, LAN, LAN_NAMESPACE, SEAL, KEPT_PRELOAD];
    let kept = env::vars_os().filter(move |(name, _)| !ties.iter().any(|tie| name == tie));
    let cleaned =
        kept.map(|(name, value)| (name.clone(), if name == "LD_PRELOAD" { without_wrapper(&value) } else { value }));
    cleaned.filter(|(name, value)| name != "LD_PRELOAD" || !value.is_empty())
}

fn check_capture(path: &Path) -> Result<()> {
    ensure!(!path.is_dir(), "is a directory");
    let absolute = path::absolute(path)?;
    Ok(access(if path.exists() { path } else { absolute.parent().unwrap_or(path) }, libc::W_OK)?)
}

/// `LD_PRELOAD` with `library` last, since a sanitizer must be first, or in the place of another socket_wrapper.
fn preload(library: &Path) -> OsString {
    let old = env::var_os(KEPT_PRELOAD).or_else(|| env::var_os("LD_PRELOAD")).unwrap_or_default();
    let ours = library.as_os_str().as_bytes();
    let mut entries: Vec<_> = preloaded(&old).map(|entry| if is_wrapper(entry) { ours } else { entry }).collect();
    if !entries.contains(&ours) {
        entries.push(ours);
    }
    OsString::from_vec(entries.join(&b':'))
}

impl Settings {
    /// `wanted` is what the network is to get, if it lacks that. `sealed` is about the command.
    pub fn new(options: &HostOptions, wanted: Features, sealed: bool) -> Result<Self> {
        let joined = joined(options)?;
        let lan = wanted.lan || joined.as_deref().is_some_and(Lan::is_in);
        ensure!(
            !lan || options.network != Some(Subnet::Loopback),
            "--network 127.0.0.0: a LAN's network is 10.53.57.0"
        );
        // A caller that is on this LAN, or on none, has the right variables already.
        let enters = lan != env::var_os(LAN).is_some_and(|value| !value.is_empty())
            && (lan || options.dir.is_some() || joined.is_none());
        let namespace = |kind| Some(fs::read_link(format!("/proc/self/ns/{kind}")).ok()?.display().to_string());
        let namespaces =
            (enters && lan).then(|| Some(format!("{} {}", namespace("net")?, namespace("uts")?))).flatten();
        let name_servers = || lan::name_servers().iter().map(|ip| ip.to_string()).collect::<Vec<_>>().join(",");
        let capture = chosen("--pcap", options.pcap.clone(), PCAP_FILE, check_capture)?;
        // The seal puts its own library in at every `exec`.
        let library = (!sealed).then(library::unpack_plain).transpose()?;
        let fresh = joined.is_none().then(FreshNetwork::new).transpose()?;
        let network = joined.or(fresh.as_ref().map(|fresh| fresh.path.clone())).unwrap_or_default();
        let text = |value: Option<String>| value.map(OsString::from);
        let variables = [
            ("LD_PRELOAD", library.as_deref().map(preload)),
            (DIR, Some(network.clone().into())),
            (PCAP_FILE, capture.map(OsString::from)),
            (DEFAULT_IFACE, text(options.host.map(|host| host.number().to_string()))),
            (
                IPV4_NETWORK,
                text(options.network.or(lan.then_some(Subnet::Ten)).map(|subnet| subnet.base().to_string())),
            ),
            (LAN, text(enters.then(|| if lan { name_servers() } else { String::new() }))),
            (LAN_NAMESPACE, text(namespaces)),
            ("SOCKET_WRAPPER_QUIRKS", text((enters && lan).then(|| "none".into()))),
            ("SOCKET_WRAPPER_ANY_ADDRESS", text(options.any_address.then(|| "1".into()))),
            (
                "SOCKET_WRAPPER_DEBUGLEVEL",
                text((options.verbose > 0).then(|| (options.verbose.min(2) + 1).to_string())),
            ),
        ];
        Ok(Self {
            variables: variables.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            network,
            fresh,
        })
    }

    /// Adds the variables that the network's lab decides, once that runs. Those of another network's lab are emptied.
    pub fn add_lab(&mut self) {
        let id = lab::folder::lab_id(&self.network).map(|id| id.to_string());
        for (name, value) in [(LAB, id), (IPV4_ONLY, Lan::is_ipv4_only(&self.network).then(|| "1".into()))] {
            let emptied = env::var_os(name).map(|_| String::new());
            self.variables.extend(value.or(emptied).map(|value| (name, value.into())));
        }
    }

    /// `export` lines for a POSIX shell. A fresh network stays.
    pub fn into_shell(mut self) -> Vec<u8> {
        self.add_lab();
        self.fresh.take().map(FreshNetwork::keep);
        let line = |(name, value): &(&str, OsString)| {
            // Nothing is special between single quotes, except the quote itself.
            let quoted = value.as_bytes().split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
            [b"export ", name.as_bytes(), b"='", &quoted, b"';\n"].concat()
        };
        self.variables.iter().flat_map(line).collect()
    }
}
