//! The `SOCKET_WRAPPER_*` variables that hold for a sealed process.
//!
//! Each `swrap run` enrols its variables and puts their number in the soft `RLIMIT_LOCKS`, which does nothing and
//! outlasts a cleared environment. Those that the process was started with go on top.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{CString, OsStr, c_char};
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use wire::{Host, variable};

const PREFIX: &[u8] = b"SOCKET_WRAPPER_";
const DIR: &[u8] = b"DIR";
const PCAP_FILE: &[u8] = b"PCAP_FILE";
/// The limit that stands for profile 0.
const FIRST_LIMIT: u64 = 0x5357_0000;
/// The library keeps each set of variables for good, so their number is bounded.
const MOST_PROFILES: usize = 1 << 16;

/// By name, without the prefix.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Variables(BTreeMap<Vec<u8>, Vec<u8>>);

impl Variables {
    /// From `NAME=value` entries that each end in a zero.
    fn parse(environment: &[u8]) -> Self {
        let entry = |entry: &[u8]| {
            let entry = entry.strip_prefix(PREFIX)?;
            let (name, value) = entry.split_at(entry.iter().position(|&byte| byte == b'=')?);
            Some((name.into(), value[1..].into()))
        };
        Self(environment.split(|&byte| byte == 0).filter_map(entry).collect())
    }

    fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.0.get(name).map(Vec::as_slice).filter(|value| !value.is_empty())
    }
}

pub struct Profile {
    pub number: usize,
    pub network: PathBuf,
    pub host: Host,
    pub is_lan: bool,
    pub captures: bool,
    variables: Variables,
    /// The variables as `environ` holds them, and the strings that it points to.
    pub(crate) environment: Vec<*const c_char>,
    _strings: Vec<CString>,
}

impl Profile {
    fn new(number: usize, variables: Variables) -> Self {
        let strings: Vec<_> = variables
            .0
            .iter()
            .filter_map(|(name, value)| CString::new([PREFIX, name, b"=", value].concat()).ok())
            .collect();
        Self {
            number,
            network: OsStr::from_bytes(variables.get(DIR).unwrap_or_default()).into(),
            host: variables.get(b"DEFAULT_IFACE").and_then(variable::host).unwrap_or(Host::FIRST),
            is_lan: variables.get(b"LAN").and_then(variable::name_servers).is_some(),
            captures: variables.get(PCAP_FILE).is_some(),
            environment: strings.iter().map(|string| string.as_ptr()).chain([std::ptr::null()]).collect(),
            variables,
            _strings: strings,
        }
    }

    /// Whether the data of a stream needs the library: to be captured, or to learn of a fault.
    pub(crate) fn watches_streams(&self) -> bool {
        self.captures || self.network.join(wire::relay::CONTROL).exists()
    }

    pub(crate) fn limit(&self) -> u64 {
        FIRST_LIMIT + self.number as u64
    }
}

/// None is ever dropped.
pub struct Profiles {
    all: Vec<Rc<Profile>>,
    by_variables: HashMap<Variables, usize>,
}

fn soft_limit(process: i32) -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is writable.
    if unsafe { libc::prlimit(process, libc::RLIMIT_LOCKS, std::ptr::null(), &raw mut limit) } == 0 {
        return Some(limit.rlim_cur);
    }
    // It has become another user.
    let limits = fs::read_to_string(format!("/proc/{process}/limits")).ok()?;
    limits.split_once("Max file locks")?.1.split_whitespace().next()?.parse().ok()
}

fn environment_of(process: i32) -> Vec<u8> {
    // The file claims to be empty, so `fs::read` would take it in many small steps.
    let mut bytes = Vec::with_capacity(8192);
    let _ =
        fs::File::open(format!("/proc/{process}/environ")).and_then(|file| file.take(u64::MAX).read_to_end(&mut bytes));
    bytes
}

impl Profiles {
    /// `environment` is that of profile 0.
    pub fn new(environment: &[u8]) -> Self {
        let mut profiles = Self { all: Vec::new(), by_variables: HashMap::new() };
        profiles.enrol(environment);
        profiles
    }

    fn intern(&mut self, variables: Variables) -> Option<Rc<Profile>> {
        if !self.by_variables.contains_key(&variables) && self.all.len() < MOST_PROFILES {
            self.by_variables.insert(variables.clone(), self.all.len());
            self.all.push(Rc::new(Profile::new(self.all.len(), variables.clone())));
        }
        Some(self.all[*self.by_variables.get(&variables)?].clone())
    }

    /// `None` if there is no room for another.
    pub(crate) fn enrol(&mut self, environment: &[u8]) -> Option<Rc<Profile>> {
        self.intern(Variables::parse(environment))
    }

    /// The profile of a process or thread as it is now.
    pub(crate) fn of(&mut self, process: i32) -> Rc<Profile> {
        let number = soft_limit(process).and_then(|limit| limit.checked_sub(FIRST_LIMIT));
        let enrolled = number.and_then(|number| self.all.get(number as usize)).unwrap_or(&self.all[0]).clone();
        let mut own = Variables::parse(&environment_of(process));
        own.0.retain(|name, value| name != DIR || !value.is_empty());
        for (_, path) in own.0.iter_mut().filter(|(name, value)| {
            [DIR, PCAP_FILE].contains(&&name[..]) && value.first().is_some_and(|&first| first != b'/')
        }) {
            let base = fs::read_link(format!("/proc/{process}/cwd")).unwrap_or_default();
            *path = base.join(Path::new(OsStr::from_bytes(path))).into_os_string().into_encoded_bytes();
        }
        // A program that sets its title overwrites some of its environment, so what is missing is not unset.
        if own.get(DIR).is_none_or(|own| Some(own) == enrolled.variables.get(DIR)) {
            own.0 = enrolled.variables.0.clone().into_iter().chain(own.0).collect();
        }
        self.intern(own).unwrap_or(enrolled)
    }
}
