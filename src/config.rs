//! The `SOCKET_WRAPPER_*` variables.
//!
//! Programs change them while they run. Each distinct set of values becomes one lasting `Settings`, which the
//! sockets made under it keep.

use core::ffi::CStr;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::race::OnceNonZeroUsize;
use wire::bytes::{Escaped, hash};
use wire::{Host, Subnet, variable};

use crate::log::{self, log};
use crate::sys::errno::{EINVAL, ENOTDIR};
use crate::sys::sync::{ProcessLock, SeqCell};
use crate::sys::{Errno, Result, fs, memory, process, real};

const DIR: &CStr = c"SOCKET_WRAPPER_DIR";
const PCAP_FILE: &CStr = c"SOCKET_WRAPPER_PCAP_FILE";
const DEFAULT_IFACE: &CStr = c"SOCKET_WRAPPER_DEFAULT_IFACE";
const IPV4_NETWORK: &CStr = c"SOCKET_WRAPPER_IPV4_NETWORK";
const MTU: &CStr = c"SOCKET_WRAPPER_MTU";
const DEBUGLEVEL: &CStr = c"SOCKET_WRAPPER_DEBUGLEVEL";
const ANY_ADDRESS: &CStr = c"SOCKET_WRAPPER_ANY_ADDRESS";
const MAX_SOCKETS: &CStr = c"SOCKET_WRAPPER_MAX_SOCKETS";
const FAKE_PEERCRED: &CStr = c"SOCKET_WRAPPER_FAKE_PEERCRED";
const SEQPACKET_FALLBACK: &CStr = c"SOCKET_WRAPPER_ALLOW_DGRAM_SEQPACKET_FALLBACK";

pub struct Settings {
    pub directory: &'static Location,
    pub capture: Option<&'static Location>,
    pub host: Host,
    /// `None` if the variable is bad.
    subnet: Option<Subnet>,
    pub mtu: u16,
    pub any_address: bool,
    verbosity: u8,
    /// A hash of the variables' values.
    fingerprint: u64,
    older: Option<&'static Settings>,
}

/// A path from a variable. It is made absolute when the value is first seen, so that a `chdir` changes nothing.
pub struct Location {
    variable: &'static CStr,
    value: &'static [u8],
    pub path: &'static CStr,
    /// The path without a final slash or dot, ready for a name to follow.
    pub prefix: &'static [u8],
    /// The identity of the file when it was last looked at, or 0.
    pub identity: AtomicU64,
    reported: AtomicBool,
}

static LATEST: SeqCell<&'static Settings> = SeqCell::new();
/// Every `Settings` so far, newest first.
static ALL: ProcessLock<Option<&'static Settings>> = ProcessLock::new(None);

/// Whether the library is on now.
pub fn is_on() -> bool {
    !process::variable(DIR).is_empty()
}

/// Fixes relative paths before the program can change its directory, and gets ready for a capture.
pub fn start() {
    if [DIR, PCAP_FILE].into_iter().any(|name| process::variable(name).first().is_some_and(|&first| first != b'/')) {
        let _ = current();
    }
    if !process::variable(PCAP_FILE).is_empty() {
        real::resolve_clock();
    }
}

/// The settings that the variables give now, or `None` while the library is off.
pub fn current() -> Result<Option<&'static Settings>> {
    let all = [DIR, PCAP_FILE, DEFAULT_IFACE, IPV4_NETWORK, MTU, DEBUGLEVEL, ANY_ADDRESS];
    let fingerprint = process::hash_variables(b"SOCKET_WRAPPER_")
        .unwrap_or_else(|| all.into_iter().map(process::variable).fold(0, hash));
    match LATEST.get() {
        Some(latest) if latest.fingerprint == fingerprint => Ok(Some(latest)),
        _ if is_on() => switch_to(fingerprint).map(Some),
        _ => Ok(None),
    }
}

/// The settings for a socket that was not made here. They outlast the variables, which daemons clear.
pub fn current_or_last() -> Option<&'static Settings> {
    current().ok().flatten().or_else(last)
}

pub fn last() -> Option<&'static Settings> {
    LATEST.get()
}

#[cold]
fn switch_to(fingerprint: u64) -> Result<&'static Settings> {
    let mut all = ALL.lock();
    let latest = LATEST.get();
    let known = || core::iter::successors(*all, |settings| settings.older);
    let locate = |name, of: fn(&Settings) -> Option<&'static Location>| {
        Location::of(name, latest.and_then(of), known().filter_map(of))
    };
    let directory = locate(DIR, |settings| Some(settings.directory))?.ok_or(EINVAL)?;
    let capture = locate(PCAP_FILE, |settings| settings.capture)?;
    let paths = |directory: &Location, capture: Option<&Location>| (directory.path, capture.map(|file| file.path));
    let same = |old: &&Settings| {
        old.fingerprint == fingerprint && paths(old.directory, old.capture) == paths(directory, capture)
    };
    let settings = match known().find(same) {
        Some(settings) => settings,
        None => {
            let new = memory::keep(Settings::read(directory, capture, fingerprint, *all))?;
            *all.insert(new)
        }
    };
    log::set_verbosity(settings.verbosity);
    LATEST.set(settings);
    Ok(settings)
}

/// The value of `name`, or else `default`, with one line for each bad value.
fn parsed<T>(name: &CStr, parse: fn(&[u8]) -> Option<T>, default: T, complaint: &str) -> T {
    static REPORTED: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];
    let value = process::variable(name);
    if value.is_empty() {
        return default;
    }
    parse(value).unwrap_or_else(|| {
        let fault = hash(hash(0, name.to_bytes()), value);
        if REPORTED.get(fault as usize % REPORTED.len()).is_some_and(|slot| slot.swap(fault, Relaxed) != fault) {
            log!(ERROR, "settings", "{}={}: {complaint}", Escaped(name.to_bytes()), Escaped(value));
        }
        default
    })
}

impl Settings {
    fn read(
        directory: &'static Location,
        capture: Option<&'static Location>,
        fingerprint: u64,
        older: Option<&'static Self>,
    ) -> Self {
        let subnet = |value: &[u8]| variable::subnet(value).map(Some);
        let unset = process::variable(IPV4_NETWORK).is_empty().then_some(Subnet::Loopback);
        Self {
            directory,
            capture,
            host: parsed(DEFAULT_IFACE, variable::host, Host::FIRST, "not a number from 1 to 254; using 1"),
            subnet: parsed(IPV4_NETWORK, subnet, unset, "neither 127.0.0.0 nor 10.53.57.0"),
            mtu: parsed(MTU, variable::mtu, variable::DEFAULT_MTU, "not a number from 512 to 32768; using 1500"),
            any_address: parsed(ANY_ADDRESS, variable::switch, false, "neither 0 nor 1; using 0"),
            verbosity: parsed(DEBUGLEVEL, variable::debug_level, 0, "not 0 to 3, error, warn, debug or trace; using 0"),
            fingerprint,
            older,
        }
    }

    /// The IPv4 network, if sockets can be made under these settings at all.
    pub fn usable(&self) -> Result<Subnet> {
        if self.directory.identity.load(Relaxed) == 0 {
            self.directory.check_directory()?;
        }
        self.subnet.ok_or(EINVAL)
    }
}

impl Location {
    /// The location that `variable` names now: `latest` if its value is unchanged, or else one of `known` if it can be.
    fn of(
        variable: &'static CStr,
        latest: Option<&'static Self>,
        mut known: impl Iterator<Item = &'static Self>,
    ) -> Result<Option<&'static Self>> {
        let value = process::variable(variable);
        if value.is_empty() || latest.is_some_and(|latest| latest.value == value) {
            return Ok(latest.filter(|_| !value.is_empty()));
        }
        let mut buffer = [0; libc::PATH_MAX as usize];
        let base = if value.starts_with(b"/") { None } else { fs::working_directory(&mut buffer).ok() };
        let parts = base.map_or([b"", b"", value], |base| [base, b"/", value]);
        let spelled = || parts.iter().copied().flatten();
        if let Some(old) = known.find(|old| old.value == value && old.path.to_bytes().iter().eq(spelled())) {
            return Ok(Some(old));
        }
        let [base, slash, value] = parts;
        let path = CStr::from_bytes_until_nul(memory::keep_bytes(&[base, slash, value, b"\0"])?).map_err(|_| EINVAL)?;
        let mut prefix = path.to_bytes();
        while let Some(shorter) = prefix.strip_suffix(b"/").or(prefix.strip_suffix(b"/.")) {
            prefix = shorter;
        }
        let value = path.to_bytes().get(base.len() + slash.len()..).unwrap_or_default();
        let (identity, reported) = (AtomicU64::new(0), AtomicBool::new(false));
        memory::keep(Self { variable, value, path, prefix, identity, reported }).map(Some)
    }

    /// Makes sure that this is a directory, and says so if it is not.
    pub fn check_directory(&self) -> Result<()> {
        let status = fs::status(self.path).and_then(|status| status.is_directory().then_some(status).ok_or(ENOTDIR));
        let before = self.identity.swap(status.map_or(0, |status| status.identity), Relaxed);
        if status.is_ok() && before == 0 {
            self.reported.store(false, Relaxed);
        }
        status.map(drop).map_err(|errno| self.fail(errno))
    }

    /// Says what is wrong here, once.
    pub fn report(&self, cause: impl fmt::Display) {
        if !self.reported.swap(true, Relaxed) {
            log!(ERROR, "settings", "{}={}: {cause}", Escaped(self.variable.to_bytes()), Escaped(self.value));
        }
    }

    pub fn fail(&self, errno: Errno) -> Errno {
        self.report(errno);
        errno
    }
}

/// Read once, at the first socket.
pub fn max_sockets() -> usize {
    static MOST: OnceNonZeroUsize = OnceNonZeroUsize::new();
    let read =
        || parsed(MAX_SOCKETS, variable::max_sockets, variable::DEFAULT_MAX_SOCKETS, "not a number; using 65535");
    MOST.get_or_init(|| read().try_into().unwrap_or(core::num::NonZeroUsize::MIN)).get()
}

pub fn fakes_peer_credentials() -> bool {
    is_on() && parsed(FAKE_PEERCRED, variable::switch, false, "neither 0 nor 1; using 0")
}

pub fn allows_seqpacket_fallback() -> bool {
    !matches!(process::variable(SEQPACKET_FALLBACK), b"" | b"0")
}
