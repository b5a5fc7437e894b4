//! The `SOCKET_WRAPPER_*` variables.
//!
//! Programs change them while they run. Each distinct set of values becomes one lasting `Settings`, which the
//! sockets made under it keep.

use core::ffi::CStr;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use wire::bytes::Escaped;
use wire::hash::hash;
use wire::variable::Quirks;
use wire::{Flow, Host, Subnet, variable};

use crate::log::{self, log};
use crate::sys::arena::{self, List};
use crate::sys::errno::{EINVAL, ENOTDIR};
use crate::sys::once::OnceNumber;
use crate::sys::seqcell::SeqCell;
use crate::sys::{Errno, Result, environment, fs, runtime, signal_free};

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
const QUIRKS: &CStr = c"SOCKET_WRAPPER_QUIRKS";
const LAN: &CStr = c"SOCKET_WRAPPER_LAN";
const IPV4_ONLY: &CStr = c"SOCKET_WRAPPER_IPV4_ONLY";
const LAB: &CStr = c"SOCKET_WRAPPER_LAB";
const LD_PRELOAD: &CStr = c"LD_PRELOAD";

pub struct Settings {
    pub directory: &'static Location,
    pub capture: Option<&'static Location>,
    pub host: Host,
    /// `None` if the variable is bad.
    subnet: Option<Subnet>,
    /// On a LAN, the addresses at which `swrap` answers DNS.
    pub name_servers: variable::NameServers,
    /// On a LAN, the hosts have no IPv6 addresses but `::1`.
    pub ipv4_only: bool,
    /// The process was started in a network that has a lab.
    pub has_lab: bool,
    pub mtu: u16,
    pub any_address: bool,
    pub quirks: Quirks,
    pub fake_peer_credentials: bool,
    pub seqpacket_fallback: bool,
    max_sockets: usize,
    verbosity: u8,
    /// A hash of the variables' values. `None` if a bad one has yet to be reported.
    fingerprint: Option<u64>,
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
/// Every `Settings` so far.
static ALL: List<Settings> = List::new();
static PRELOADED: AtomicBool = AtomicBool::new(false);
/// The program had removed the directory's variable alone when we last looked.
static SWITCHED_OFF: AtomicBool = AtomicBool::new(false);

/// Whether the library is on now.
pub fn is_on() -> bool {
    !environment::variable(DIR).is_empty() || kept().is_some()
}

/// The settings that a process keeps when it drops its whole environment, or under the seal any part of it.
fn kept() -> Option<&'static Settings> {
    if runtime::get().sealed {
        return last();
    }
    let gone = environment::find(DIR).is_none() && environment::find(LD_PRELOAD).is_none();
    let dropped = gone && (PRELOADED.load(Relaxed) || environment::is_empty());
    last().filter(|_| dropped && !SWITCHED_OFF.load(Relaxed))
}

/// Reads the variables before the program can drop them or change its directory. Bad values are reported only to a
/// program that goes on to use the network.
pub fn start() {
    PRELOADED.store(environment::find(LD_PRELOAD).is_some(), Relaxed);
    if !environment::variable(DIR).is_empty() {
        let _ = switch_to(fingerprint(), Reading { quiet: true, faulty: false });
    }
}

fn fingerprint() -> u64 {
    let all = [
        DIR,
        PCAP_FILE,
        DEFAULT_IFACE,
        IPV4_NETWORK,
        MTU,
        DEBUGLEVEL,
        ANY_ADDRESS,
        MAX_SOCKETS,
        FAKE_PEERCRED,
        SEQPACKET_FALLBACK,
        QUIRKS,
        LAN,
        IPV4_ONLY,
        LAB,
    ];
    let quick = environment::hash_variables(b"SOCKET_WRAPPER_");
    quick.unwrap_or_else(|| all.into_iter().map(environment::variable).fold(1, hash))
}

/// The settings that the variables give now, or `None` while the library is off.
#[inline(never)]
pub fn current() -> Result<Option<&'static Settings>> {
    let fingerprint = fingerprint();
    let settings = match last() {
        Some(latest) if latest.fingerprint == Some(fingerprint) => Some(latest),
        _ if environment::variable(DIR).is_empty() => kept(),
        _ => Some(signal_free::run(|| switch_to(fingerprint, Reading { quiet: false, faulty: false }))?),
    };
    if SWITCHED_OFF.load(Relaxed) != settings.is_none() {
        SWITCHED_OFF.store(settings.is_none(), Relaxed);
    }
    Ok(settings)
}

/// The settings for a socket that was not made here. They outlast the variables, which daemons clear.
pub fn current_or_last() -> Option<&'static Settings> {
    current().ok().flatten().or_else(last)
}

/// Whether there may be wrapped sockets at all.
#[inline(always)]
pub fn has_been_on() -> bool {
    LATEST.is_set()
}

#[inline]
pub fn last() -> Option<&'static Settings> {
    LATEST.get()
}

#[inline(never)]
fn switch_to(fingerprint: u64, reading: Reading) -> Result<&'static Settings> {
    let locate = |name, of: fn(&Settings) -> Option<&'static Location>| {
        Location::of(name, last().and_then(of), ALL.iter().filter_map(of))
    };
    let directory = locate(DIR, |settings| Some(settings.directory))?.ok_or(EINVAL)?;
    let capture = locate(PCAP_FILE, |settings| settings.capture)?;
    let paths = |directory: &Location, capture: Option<&Location>| (directory.path, capture.map(|file| file.path));
    let same = |old: &&Settings| {
        old.fingerprint == Some(fingerprint) && paths(old.directory, old.capture) == paths(directory, capture)
    };
    let settings =
        ALL.iter().find(same).map_or_else(|| ALL.push(Settings::read(directory, capture, fingerprint, reading)), Ok)?;
    log::set_verbosity(settings.verbosity);
    LATEST.set(settings);
    Ok(settings)
}

/// One pass over the variables.
struct Reading {
    quiet: bool,
    /// A bad value was met.
    faulty: bool,
}

impl Reading {
    /// The value of `name`, or else `default`, with one line for each bad value.
    fn parse<T>(&mut self, name: &CStr, parse: fn(&[u8]) -> Option<T>, default: T, complaint: &str) -> T {
        let value = environment::variable(name);
        if value.is_empty() {
            return default;
        }
        parse(value).unwrap_or_else(|| {
            self.complain(name, value, complaint);
            default
        })
    }

    #[cold]
    fn complain(&mut self, name: &CStr, value: &[u8], complaint: &str) {
        static REPORTED: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];
        let fault = hash(hash(0, name.to_bytes()), value);
        let is_news =
            || REPORTED.get(fault as usize % REPORTED.len()).is_some_and(|slot| slot.swap(fault, Relaxed) != fault);
        self.faulty = true;
        if !self.quiet && is_news() {
            log!(ERROR, "settings", "{}={}: {complaint}", Escaped(name.to_bytes()), Escaped(value));
        }
    }
}

impl Settings {
    /// The settings with which a process that is not on the network in the absolute `directory` acts for `host` there.
    pub fn of(directory: &[u8], subnet: Subnet, host: Host) -> Result<&'static Self> {
        let directory = Location::new(DIR, None, directory, ALL.iter().map(|settings| settings.directory))?;
        let same =
            |old: &&Self| core::ptr::eq(old.directory, directory) && (old.subnet, old.host) == (Some(subnet), host);
        let defaults = || Self::read(directory, None, 0, Reading { quiet: true, faulty: true });
        ALL.iter().find(same).map_or_else(|| ALL.push(Self { host, subnet: Some(subnet), ..defaults() }), Ok)
    }

    /// The host, if it is one of a LAN.
    pub fn lan_host(&self) -> Option<Host> {
        matches!(self.subnet, Some(Subnet::Lan(_))).then_some(self.host)
    }

    /// What tells `flow` from the same addresses elsewhere: on a LAN each host has a loopback of its own.
    #[inline]
    pub fn scope_of(&self, flow: Flow) -> u64 {
        self.lan_host().filter(|_| flow.from.ip.is_loopback()).map_or(0, |host| host.number().into())
    }

    fn read(
        directory: &'static Location,
        capture: Option<&'static Location>,
        fingerprint: u64,
        mut values: Reading,
    ) -> Self {
        const NO_SWITCH: &str = "neither 0 nor 1; using 0";
        let subnet = |value: &[u8]| variable::subnet(value).map(Some);
        let unset = environment::variable(IPV4_NETWORK).is_empty().then_some(Subnet::Loopback);
        let host = values.parse(DEFAULT_IFACE, variable::host, Host::FIRST, "not a number from 1 to 254; using 1");
        let subnet = values.parse(IPV4_NETWORK, subnet, unset, "neither 127.0.0.0 nor 10.53.57.0");
        let name_servers =
            values.parse(LAN, variable::name_servers, [None; 3], "not one to three addresses; ignoring it");
        Self {
            directory,
            capture,
            host,
            subnet: subnet.map(|subnet| {
                if subnet == Subnet::Ten && name_servers != [None; 3] { Subnet::Lan(host) } else { subnet }
            }),
            name_servers,
            ipv4_only: values.parse(IPV4_ONLY, variable::switch, false, NO_SWITCH),
            has_lab: !environment::variable(LAB).is_empty(),
            mtu: values.parse(MTU, variable::mtu, variable::DEFAULT_MTU, "not a number from 512 to 32768; using 1500"),
            any_address: values.parse(ANY_ADDRESS, variable::switch, false, NO_SWITCH),
            quirks: values.parse(
                QUIRKS,
                variable::quirks,
                Quirks::Usual,
                "neither none nor all; using the default ones",
            ),
            fake_peer_credentials: values.parse(FAKE_PEERCRED, variable::switch, false, NO_SWITCH),
            seqpacket_fallback: !matches!(environment::variable(SEQPACKET_FALLBACK), b"" | b"0"),
            max_sockets: values.parse(
                MAX_SOCKETS,
                variable::max_sockets,
                variable::DEFAULT_MAX_SOCKETS,
                "not a number; using 65535",
            ),
            verbosity: values.parse(
                DEBUGLEVEL,
                variable::debug_level,
                0,
                "not 0 to 3, error, warn, debug or trace; using 0",
            ),
            fingerprint: Some(fingerprint).filter(|_| !(values.quiet && values.faulty)),
        }
    }

    /// The limit of the settings under which the first socket was made.
    pub fn max_sockets(&self) -> usize {
        static MOST: OnceNumber = OnceNumber::new();
        MOST.get_or(|| self.max_sockets)
    }

    /// What the subnet in a tag, which has no room to tell of a LAN, is under these settings.
    #[inline]
    pub fn view(&self, stored: Subnet) -> Subnet {
        if stored == Subnet::Ten
            && let Some(lan @ Subnet::Lan(_)) = self.subnet
        {
            lan
        } else {
            stored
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
        known: impl Iterator<Item = &'static Self>,
    ) -> Result<Option<&'static Self>> {
        let value = environment::variable(variable);
        if value.is_empty() || latest.is_some_and(|latest| latest.value == value) {
            return Ok(latest.filter(|_| !value.is_empty()));
        }
        if value.starts_with(b"/") {
            return Self::new(variable, None, value, known).map(Some);
        }
        signal_free::run(|| {
            Self::new(variable, fs::working_directory(&mut [0; libc::PATH_MAX as usize]).ok(), value, known).map(Some)
        })
    }

    fn new(
        variable: &'static CStr,
        base: Option<&[u8]>,
        value: &[u8],
        mut known: impl Iterator<Item = &'static Self>,
    ) -> Result<&'static Self> {
        let parts = base.map_or([b"", b"", value], |base| [base, b"/", value]);
        let spelled = || parts.iter().copied().flatten();
        if let Some(old) = known.find(|old| old.value == value && old.path.to_bytes().iter().eq(spelled())) {
            return Ok(old);
        }
        let [base, slash, value] = parts;
        let path = CStr::from_bytes_until_nul(arena::keep_all(&[base, slash, value, b"\0"])?).map_err(|_| EINVAL)?;
        let mut prefix = path.to_bytes();
        while let Some(shorter) = prefix.strip_suffix(b"/").or(prefix.strip_suffix(b"/.")) {
            prefix = shorter;
        }
        let value = path.to_bytes().get(base.len() + slash.len()..).unwrap_or_default();
        let identity = AtomicU64::new(0);
        let reported = AtomicBool::new(false);
        arena::keep(Self { variable, value, path, prefix, identity, reported })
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
