//! What a client says to the lab: one line of JSON each way, on a connection to `CONTROL`.
//!
//! The reply is `{"Ok": VALUE}` or `{"Err": "why"}`. Each request says what its value is.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use faults::fault::Fault;
pub use relay::news::Process;
use serde::{Deserialize, Serialize};

/// The control socket, in the network's directory.
pub const CONTROL: &str = ".swrap.lab";

/// What the lab does for its network.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Features {
    pub faults: bool,
    pub lan: bool,
    pub ipv4_only: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "request", content = "with", rename_all = "kebab-case")]
pub enum Request {
    /// Adds to the lab's features.
    Enable(Features),
    /// Gives the fault's number.
    AddFault(Fault),
    /// Gives a list of `faults::rules::Entry`.
    Faults,
    ClearFault(Option<u64>),
    /// Gives the numbers of the hosts that a name stands for.
    Resolve(String),
    /// Gives the number of the host with this name or number. A new name gets the lowest free host from 10.
    Claim(String),
    Connect(Wiring),
    /// Gives the service's `ServiceRow`.
    Start(Box<Service>),
    /// The reply comes when it is done.
    Act(Action),
    /// Gives the variables that a command on this host gets from its services.
    Enter(u8),
    /// Gives a list of `HostRow`.
    Hosts,
    /// Gives a list of `ServiceRow`.
    Services,
    /// Sends a signal to a service's first process.
    Signal {
        service: usize,
        signal: i32,
    },
    /// Gives the real address.
    Publish(Port),
    Forward(Port),
    /// Without a type, the values are hosts' numbers.
    SetRecords {
        name: String,
        kind: Option<String>,
        values: Vec<String>,
    },
    RemoveRecords(String),
    /// Gives a list of `lan::zone::Entry`.
    Records,
    /// The reply comes when all events so far are in their file.
    Flush,
    /// The reply comes when nothing of the lab runs.
    Down,
}

/// A string of the operating system's, which need not be UTF-8.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Text {
    Plain(String),
    Bytes(Vec<u8>),
}

impl Text {
    pub fn new(text: impl Into<OsString>) -> Self {
        text.into().into_string().map_or_else(|text| Self::Bytes(text.into_vec()), Self::Plain)
    }

    pub fn os(&self) -> OsString {
        match self {
            Self::Plain(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes.clone()),
        }
    }
}

/// How a host of a compose file is connected.
#[derive(Serialize, Deserialize)]
pub struct Wiring {
    pub host: u8,
    /// One bit for each network that it is on.
    pub networks: u64,
    pub extra_hosts: Vec<(IpAddr, String)>,
    /// What `uname` is to give. The lab goes on calling the host by its old name.
    pub hostname: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Started,
    Healthy,
    Completed,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Dependency {
    pub group: String,
    pub condition: Condition,
    pub is_required: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Healthcheck {
    pub command: Vec<String>,
    pub interval: Duration,
    pub timeout: Duration,
    pub start_period: Duration,
    pub retries: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub enum Restart {
    #[default]
    Never,
    Always,
    /// At most so many times.
    OnFailure(Option<u32>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Service {
    pub host: u8,
    pub command: Vec<Text>,
    pub folder: Option<Text>,
    /// The environment of whoever started it.
    pub environment: Vec<(Text, Text)>,
    /// Its own variables, which `swrap exec` gives a command too.
    pub variables: BTreeMap<String, String>,
    /// A file that gets its output, besides the host's log.
    pub log: Option<Text>,
    /// Its name in a compose file, which its replicas share.
    pub group: Option<String>,
    pub depends_on: Vec<Dependency>,
    pub healthcheck: Option<Healthcheck>,
    pub restart: Restart,
    pub stop_signal: Option<i32>,
    pub stop_grace: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Start,
    Stop,
    Kill,
    Restart,
    Pause,
    Unpause,
    Poweroff,
}

#[derive(Serialize, Deserialize)]
pub struct Action {
    pub verb: Verb,
    pub hosts: Vec<u8>,
    /// How long `Stop` and `Restart` wait before they kill, in place of each service's own time.
    pub grace: Option<Duration>,
    /// What `Kill` sends in place of `SIGKILL`. It then waits for nothing.
    pub signal: Option<i32>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Port {
    pub real: SocketAddr,
    pub host: u8,
    pub port: u16,
    pub udp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HostState {
    Running,
    Paused,
    Stopped,
    Off,
}

impl HostState {
    pub fn word(self) -> &'static str {
        ["running", "paused", "stopped", "off"][self as usize]
    }
}

/// Its fields are those of `swrap ps --json`.
#[derive(Serialize, Deserialize)]
pub struct HostRow {
    pub host: u8,
    pub name: String,
    pub address: IpAddr,
    pub state: HostState,
    pub processes: Vec<Process>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", content = "why", rename_all = "lowercase")]
pub enum Progress {
    /// It has not been started, for this reason.
    Waiting(String),
    /// It runs, and is not ready for this reason.
    Starting(String),
    Ready,
    /// It has ended with status 0, or a verb has ended it.
    Ended,
    Failed(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ServiceRow {
    pub id: usize,
    pub host: u8,
    /// The name of the service's host.
    pub name: String,
    /// The process of the service's latest start.
    pub pid: Option<u32>,
    /// The service's exit status once it has ended, or the negated number of the signal that ended it.
    pub status: Option<i32>,
    pub progress: Progress,
}
