//! The open sockets of a network.
//!
//! Where we may take a copy of a socket, the stack reads it. An ordinary container allows no copies. There the names
//! of a socket and of its peer tell the same, but for the peer of a connect that is pending or a connection that is
//! closed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path};

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use stack::config::Settings;
use stack::inspect;
pub use stack::inspect::Description;
use stack::net::Network;
pub use stack::ops::stream::state::State;
use stack::sys::Fd;
use wire::binding::{Reach, Traits};
use wire::hash::file_identity;
use wire::label::{self, Label};
use wire::{Address, Binding, Family, Flow, Host, Name, Place, Subnet, variable};

use crate::unix_table::{self, Row};

/// A socket that is bound or connected.
#[derive(Clone)]
pub struct Entry {
    pub socket: Description,
    pub host: Option<Host>,
    pub unread: u32,
    pub user: u32,
    pub inode: u64,
    /// Those that hold it and that we may look into.
    pub processes: Vec<u32>,
}

/// By the inode of each socket, the processes that hold it and that we may look into, with one of its numbers there.
pub fn holders() -> HashMap<u64, BTreeMap<u32, i32>> {
    fn numbered<T: std::str::FromStr>(directory: &str) -> impl Iterator<Item = T> + use<T> {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
    }
    let inode = |link: &Path| link.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok();
    let mut holders: HashMap<u64, BTreeMap<u32, i32>> = HashMap::new();
    for process in numbered::<u32>("/proc") {
        for fd in numbered::<i32>(&format!("/proc/{process}/fd")) {
            if let Some(inode) = fs::read_link(format!("/proc/{process}/fd/{fd}")).ok().and_then(|link| inode(&link)) {
                holders.entry(inode).or_default().insert(process, fd);
            }
        }
    }
    holders
}

pub fn identity(path: impl AsRef<Path>) -> Option<u64> {
    fs::metadata(path).ok().map(|status| file_identity(status.dev(), status.ino()))
}

/// The value that `variable` had when the process was started.
pub fn started_with(process: u32, variable: &str) -> Option<Vec<u8>> {
    let environment = fs::read(format!("/proc/{process}/environ")).ok()?;
    let mut entries = environment.split(|&byte| byte == 0);
    entries.find_map(|entry| entry.strip_prefix(variable.as_bytes())?.strip_prefix(b"=")).map(Vec::from)
}

/// The label in the Unix address `path`, if it belongs to the network with this identity. `process` holds the socket.
pub fn label_in(network: u64, process: Option<u32>, path: &[u8]) -> Option<Label> {
    let label = Label::parse(path)?;
    let working_directory = Path::new("/proc").join(process.map_or("self".into(), |id| id.to_string())).join("cwd");
    let is_inside = match label {
        Label::Client(name) => *label::client(network, name) == *path,
        Label::OneShot(header) => *label::stated(network, header.flow) == *path,
        Label::File { .. } => match Path::new(OsStr::from_bytes(path)).parent()? {
            // It was bound through a descriptor that is closed by now, so the variable must tell.
            folder if folder.starts_with("/proc") || folder == Path::new(".") => {
                let given = started_with(process?, "SOCKET_WRAPPER_DIR");
                let given = given.and_then(|value| identity(working_directory.join(OsStr::from_bytes(&value))));
                given.is_none_or(|given| given == network)
            }
            folder => identity(working_directory.join(folder)) == Some(network),
        },
    };
    is_inside.then_some(label)
}

fn host_of(name: Name) -> Option<Host> {
    if let Place::Private(host, _) = name.place { Some(host) } else { name.host() }
}

fn copy(process: u32, fd: i32) -> Option<OwnedFd> {
    let handle = pidfd_open(Pid::from_raw(process as i32)?, PidfdFlags::empty()).ok()?;
    pidfd_getfd(handle, fd, PidfdGetfdFlags::empty()).ok()
}

struct Census<'a> {
    directory: &'a [u8],
    identity: u64,
    subnet: Subnet,
    table: HashMap<u64, Row>,
    /// The listener at which each client waits that has not been accepted.
    listeners: HashMap<u64, u64>,
    /// The connections that the relay has made in its clients' names, by their source.
    relayed: HashMap<Address, Flow>,
}

/// The sockets of the network in `directory`. `subnet` is that network's, where no socket can say so itself.
pub fn take(directory: &Path, subnet: Subnet) -> Vec<Entry> {
    let (Some(identity), Ok(directory)) = (identity(directory), path::absolute(directory)) else { return Vec::new() };
    let table = unix_table::read();
    let waiting = table.iter().flat_map(|(&listener, row)| row.waiting.iter().map(move |&client| (client, listener)));
    let stated = table.values().filter_map(|row| match Label::parse(&row.name)? {
        Label::OneShot(header) if !row.is_datagram => Some((header.flow.from, header.flow)),
        _ => None,
    });
    let listeners = waiting.collect();
    let relayed = stated.collect();
    let census = Census { directory: directory.as_os_str().as_bytes(), identity, subnet, table, listeners, relayed };
    let mut holders = holders();
    let inodes: HashSet<_> = holders.keys().chain(census.table.keys()).copied().collect();
    inodes.into_iter().filter_map(|inode| census.entry(inode, holders.remove(&inode).unwrap_or_default())).collect()
}

impl Census<'_> {
    /// The network as `host` sees it, for the socket at `fd`.
    fn network(&self, host: Option<Host>, fd: i32) -> Option<Network> {
        let host = host.unwrap_or(Host::FIRST);
        let subnet = if matches!(self.subnet, Subnet::Lan(_)) { Subnet::Lan(host) } else { self.subnet };
        Some(Network { settings: Settings::of(self.directory, subnet, host).ok()?, subnet, fd: Fd(fd) })
    }

    fn entry(&self, inode: u64, mut holders: BTreeMap<u32, i32>) -> Option<Entry> {
        holders.remove(&std::process::id());
        let process = holders.keys().next().copied();
        let row = self.table.get(&inode);
        let copy = holders.first_key_value().and_then(|(&process, &fd)| copy(process, fd));
        let copy = copy.and_then(|copy| Some((rustix::fs::fstat(&copy).ok().filter(|it| it.st_ino == inode)?, copy)));
        let path = match (row, &copy) {
            (Some(row), _) => row.name.clone(),
            (None, Some((_, copy))) => unix::name_of(copy).ok()?.path().into(),
            (None, None) => return None,
        };
        let label = label_in(self.identity, process, &path)?;
        let peer = row.and_then(|row| self.table.get(&row.peer.or(self.listeners.get(&inode).copied())?));
        let peer = peer.and_then(|peer| Label::parse(&peer.name));
        let host = self.host(label, peer, process);
        let (socket, unread, user) = match (&copy, row) {
            (Some((status, copy)), _) => {
                let unread = rustix::io::ioctl_fionread(copy).unwrap_or(0) as u32;
                (inspect::describe(self.network(host, copy.as_raw_fd())?)?, unread, status.st_uid)
            }
            (None, row) => (self.infer(self.network(host, -1)?, row?, label, peer)?, row?.unread, row?.user),
        };
        Some(Entry { socket, host, unread, user, inode, processes: holders.into_keys().collect() })
    }

    fn host(&self, label: Label, peer: Option<Label>, process: Option<u32>) -> Option<Host> {
        let of_process = || variable::host(&started_with(process?, "SOCKET_WRAPPER_DEFAULT_IFACE")?);
        let named = match (label, peer) {
            (Label::File { name, .. } | Label::Client(name), _) => host_of(name),
            (Label::OneShot(it), _) if !self.subnet.is_private(it.flow.from.ip) => self.subnet.owner(it.flow.from.ip),
            // A connection on a host's own loopback has its listener on the same host.
            (Label::OneShot(_), Some(Label::File { name, .. })) => host_of(name),
            (Label::OneShot(_), _) => None,
        };
        named.or_else(of_process).or(Some(Host::FIRST))
    }

    /// What the kernel's `row` and the labels of a socket and its peer say of it.
    fn infer(&self, network: Network, row: &Row, label: Label, peer: Option<Label>) -> Option<Description> {
        let subnet = network.subnet;
        let binding = |name| inspect::binding(network, name).ok().flatten();
        let own = if let Label::File { name, .. } = label { binding(name) } else { None };
        if row.is_datagram || row.state == State::Listen as u8 {
            return own.map(|own| describe_bound(subnet, own, row.is_datagram));
        }
        let flow_between = |client, listener: Option<Name>| match (client, listener) {
            (Label::OneShot(header), _) => Some(header.flow),
            (Label::Client(name) | Label::File { name, .. }, None) => self.relayed.get(&name.address(subnet)).copied(),
            (Label::Client(name) | Label::File { name, .. }, Some(listener)) => {
                let exact = Reach { name: listener, wildcard: false, dual: false };
                Some(binding(listener).map_or(exact, |it| it.reach()).assume(subnet, name))
            }
        };
        let file = |label| if let Some(Label::File { name, .. }) = label { Some(name) } else { None };
        let is_accepted = own.is_some_and(|it| it.traits.contains(Traits::LISTENING))
            || matches!(peer, Some(Label::Client(_) | Label::OneShot(_)));
        let flow = match is_accepted {
            true => peer.and_then(|client| flow_between(client, file(Some(label)))).map(Flow::reversed),
            false => flow_between(label, file(peer)),
        };
        let (local, state) = match label {
            Label::OneShot(header) => (header.flow.from, State::SynSent),
            Label::Client(name) => (name.address(subnet), State::SynSent),
            Label::File { name, .. } => (name.address(subnet), State::Close),
        };
        let state = match row.shut {
            _ if row.state != State::Established as u8 => Some(state).filter(|&state| state != State::Close)?,
            0 => State::Established,
            2 => State::FinWait2,
            _ => State::CloseWait,
        };
        let local = flow.map_or(local, |flow| flow.from);
        let family = own.map_or(local.family(), |own| Family::of(own.ip));
        Some(Description { tcp: true, family, state, local, peer: flow.map(|flow| flow.to), v6_only: false })
    }
}

/// A listener or a UDP socket, which the directory describes in full.
fn describe_bound(subnet: Subnet, binding: Binding, is_datagram: bool) -> Description {
    let state = match binding.peer {
        _ if !is_datagram => State::Listen,
        Some(_) => State::Established,
        None => State::Close,
    };
    Description {
        tcp: !is_datagram,
        family: Family::of(binding.ip),
        state,
        local: Address { ip: binding.local_ip(subnet), port: binding.name.port },
        peer: binding.peer,
        v6_only: binding.ip.is_ipv6() && !binding.traits.contains(Traits::DUAL),
    }
}
