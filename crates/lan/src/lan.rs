//! A LAN's services in the lab's event loop. While the lab listens at their sockets, the network is a LAN.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, mem};

use libc::{SOCK_NONBLOCK, SOCK_SEQPACKET, SOCK_STREAM};
use mio::{Registry, Token};
use slab::Slab;
use stack::net::generation;
use unix::{Call, Desk, Directory, Socket};
use wire::lan::{HOLDER_OF_ADDRESS, HOST_FILES, Question, SERVICE, Topic};
use wire::variable::NAME_SERVICE;
use wire::{Host, Subnet};

use crate::addresses::Addresses;
use crate::dns::{self, Transport};
use crate::interfaces::{self, Interfaces};
use crate::names::Names;
use crate::netlink::{self, Subject};
use crate::route::{self, AddressChange};
use crate::sockets::{self, LONGEST_REQUEST};
use crate::zone::Zone;
use crate::{files, ioctl};

/// While this link is there, the hosts have no IPv6 address on `eth0`.
const IPV4_ONLY: &str = ".swrap.ipv4-only";

/// The machine's name servers, at which the lab answers too. With none, resolvers ask the loopback.
pub fn name_servers() -> Vec<IpAddr> {
    let servers = files::name_servers();
    if servers.is_empty() { vec![wire::address::LOOPBACK_V4, wire::address::LOOPBACK_V6] } else { servers }
}

/// Tells the LAN in `network` that `host` runs something, and that it has been `renamed` or not.
pub fn join(network: &Path, host: Host, renamed: bool) -> io::Result<()> {
    let line = Directory::open(network)?.call(SERVICE, SOCK_SEQPACKET)?;
    line.set_timeout(Duration::from_secs(10))?;
    line.send(&Question::new(Topic::Join, host, renamed.into()).encode(), 0)?;
    line.receive(&mut [0; 4], 0).map(drop)
}

/// A connection that stays open.
enum Line {
    /// A `NETLINK_ROUTE` socket, as it last described itself.
    Netlink(Question),
    /// DNS over TCP, with the start of a question.
    Dns(Vec<u8>),
}

pub struct Lan {
    network: PathBuf,
    directory: Directory,
    /// The folder of the hosts' own files.
    files: PathBuf,
    registry: Registry,
    questions: Desk,
    resolvers: Desk,
    /// The token of the first line.
    line_tokens: usize,
    lines: Slab<(Socket, Line)>,
    addresses: Addresses,
    pub zone: Zone,
    /// The hosts that have run something.
    pub used: BTreeSet<u8>,
    /// What each host has in its `/etc/hosts` besides the usual.
    extra_hosts: BTreeMap<u8, Vec<(IpAddr, String)>>,
    /// The addresses that have got another holder since the lab last looked.
    pub moved: Vec<(IpAddr, Host)>,
    /// The same for the hosts that have been given a name.
    pub renamed: Vec<Host>,
}

impl Lan {
    pub fn start(
        network: &Path,
        files: &Path,
        ipv4_only: bool,
        registry: Registry,
        first_token: usize,
    ) -> io::Result<Self> {
        let directory = Directory::open(network)?;
        // If there is a socket, its lab was killed.
        if Self::is_in(network) {
            remove_links(network);
        }
        directory.set_link(HOST_FILES, files)?;
        if ipv4_only {
            directory.set_link(IPV4_ONLY, "1")?;
        }
        let questions = Desk::new(directory.listen(SERVICE, SOCK_SEQPACKET | SOCK_NONBLOCK)?, &registry, first_token)?;
        let resolvers = directory.listen(NAME_SERVICE, SOCK_STREAM | SOCK_NONBLOCK)?;
        Ok(Self {
            network: network.into(),
            files: files.into(),
            questions,
            resolvers: Desk::new(resolvers, &registry, first_token + Desk::TOKENS)?,
            line_tokens: first_token + 2 * Desk::TOKENS,
            directory,
            registry,
            lines: Slab::new(),
            addresses: Addresses::default(),
            zone: Zone::new(network, ipv4_only),
            used: BTreeSet::new(),
            extra_hosts: BTreeMap::new(),
            moved: Vec::new(),
            renamed: Vec::new(),
        })
    }

    pub fn is_in(network: &Path) -> bool {
        network.join(NAME_SERVICE).exists()
    }

    pub fn is_ipv4_only(network: &Path) -> bool {
        network.join(IPV4_ONLY).is_symlink()
    }

    /// The network is a LAN no longer.
    pub fn leave(self) {
        remove_links(&self.network);
        for file in [NAME_SERVICE, SERVICE] {
            let _ = fs::remove_file(self.directory.path(file));
        }
    }

    /// Whether a new name may be given to `host`.
    pub fn is_free(&self, host: Host) -> bool {
        let lends_address = self.addresses.holder(Subnet::Ten.ip(host, wire::Family::V4)).is_some();
        !self.used.contains(&host.number()) && !lends_address
    }

    fn interfaces(&self, host: Host) -> Interfaces {
        interfaces::of(host, self.zone.ipv4_only, self.addresses.of(host))
    }

    pub fn on_event(&mut self, token: Token) {
        let room = &mut vec![0; LONGEST_REQUEST];
        if let Some(key) = token.0.checked_sub(self.line_tokens) {
            self.serve_line(key, room);
        } else if self.questions.owns(token) {
            if let Some(call) = self.questions.take(token, &self.registry, room) {
                self.hear(call);
            }
        } else if let Some(Call { caller, message, .. }) = self.resolvers.take(token, &self.registry, room) {
            self.keep(caller, Line::Dns(message.unwrap_or_default().into()));
        }
    }

    fn keep(&mut self, socket: Socket, line: Line) {
        let _ = socket.set_option(libc::SO_SNDBUF, i32::MAX);
        if unix::watch(&self.registry, &socket, self.line_tokens + self.lines.vacant_key()).is_ok() {
            let key = self.lines.insert((socket, line));
            self.serve_line(key, &mut vec![0; LONGEST_REQUEST]);
        }
    }

    /// A malformed question gets no answer.
    fn hear(&mut self, Call { caller, message, enclosed }: Call<'_>) -> Option<()> {
        let (question @ Question { host, number, .. }, body) = Question::decode(message?)?;
        match question.topic {
            Topic::Netlink if number as i32 == libc::NETLINK_ROUTE => self.keep(caller, Line::Netlink(question)),
            Topic::Netlink => sockets::serve_diag(self.network.clone(), question, caller),
            Topic::Interface => sockets::reply(&caller, ask_interface(&self.interfaces(host), number.into(), body)),
            Topic::ProcNet => {
                let name = String::from_utf8_lossy(body).into();
                sockets::write_proc_net(self.network.clone(), (host, self.interfaces(host)), name, enclosed?, caller);
            }
            Topic::Join | Topic::File => {
                self.used.insert(host.number());
                let written = match question.topic {
                    Topic::File => self.write_missing(host, body),
                    _ if number != 0 => {
                        self.renamed.push(host);
                        self.refresh(host)
                    }
                    _ => Ok(()),
                };
                let errno = |error: io::Error| error.raw_os_error().unwrap_or(libc::EIO);
                sockets::reply(&caller, written.map(|()| Vec::new()).map_err(errno));
            }
        }
        Some(())
    }

    fn root(&self, host: Host) -> PathBuf {
        self.files.join(host.number().to_string())
    }

    /// Most hosts never read these files, so they are written when one of them is first wanted.
    fn write_missing(&self, host: Host, path: &[u8]) -> io::Result<()> {
        let root = self.root(host);
        match path.starts_with(b"/sys/") {
            true if root.join("sys").exists() => Ok(()),
            true => self.interfaces(host).iter().try_for_each(|interface| files::write_interface(&root, interface)),
            false => self.write_names(host),
        }
    }

    fn write_names(&self, host: Host) -> io::Result<()> {
        let name = Names(&self.network).of(host);
        let own = self.zone.addresses(host).map(|ip| (ip, name.clone()));
        let entries: Vec<_> = own.chain(self.extra_hosts.get(&host.number()).into_iter().flatten().cloned()).collect();
        files::write_names(&self.root(host), &name, &entries)
    }

    /// Brings the files that hold the host's name up to date.
    pub fn refresh(&self, host: Host) -> io::Result<()> {
        if self.root(host).join("etc").exists() { self.write_names(host) } else { Ok(()) }
    }

    pub fn set_extra_hosts(&mut self, host: Host, entries: Vec<(IpAddr, String)>) -> io::Result<()> {
        self.extra_hosts.insert(host.number(), entries);
        self.refresh(host)
    }

    fn serve_line(&mut self, key: usize, room: &mut [u8]) {
        let outcome = loop {
            let step = match self.lines.get(key) {
                Some(&(_, Line::Netlink(question))) => self.serve_netlink(key, question, room),
                Some((_, Line::Dns(_))) => self.serve_resolver(key, room),
                None => return,
            };
            if let Err(error) = step {
                break error.kind();
            }
        };
        if outcome != ErrorKind::WouldBlock {
            self.lines.remove(key);
        }
    }

    fn serve_netlink(&mut self, key: usize, question: Question, room: &mut [u8]) -> io::Result<()> {
        // The request stays on the socket until it has been answered, since its sender waits for it to go.
        let socket = &self.lines[key].0;
        let len = socket.receive(room, libc::MSG_PEEK)?;
        if len == 0 && socket.events() & libc::POLLHUP != 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Some((changed, _)) = Question::decode(&room[..len]).filter(|_| len == Question::LEN) {
            self.lines[key].1 = Line::Netlink(changed);
        } else {
            let all = self.interfaces(question.host);
            let change = &mut |change| self.change_address(question.host, change);
            for answer in netlink::answer(question.port, &room[..len], Subject::Interfaces(&all, change)) {
                // Linux too drops what a reader has no room for.
                let _ = self.lines[key].0.send(&answer, 0);
            }
        }
        self.lines[key].0.receive(room, 0).map(drop)
    }

    /// Answers the whole questions, and reads on.
    fn serve_resolver(&mut self, key: usize, room: &mut [u8]) -> io::Result<()> {
        let (socket, Line::Dns(bytes)) = &mut self.lines[key] else { return Ok(()) };
        while let Some(len) =
            bytes.first_chunk().map(|&len| 2 + usize::from(u16::from_be_bytes(len))).filter(|&len| len <= bytes.len())
        {
            let rest = bytes.split_off(len);
            let reply = dns::answer(&self.zone, &mem::replace(bytes, rest)[2..], Transport::Tcp)
                .ok_or(ErrorKind::InvalidData)?;
            let framed = [&(reply.len() as u16).to_be_bytes(), &reply[..]].concat();
            socket.send(&framed, 0).ok().filter(|&sent| sent == framed.len()).ok_or(ErrorKind::WriteZero)?;
        }
        match socket.receive(room, 0)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            len => {
                bytes.extend(&room[..len]);
                Ok(())
            }
        }
    }

    fn change_address(&mut self, host: Host, change: AddressChange) -> Result<(), i32> {
        self.addresses.change(&self.directory, host, change, |host| self.used.contains(&host.number()))?;
        if let Ok(network) = unix::view(&self.network, Subnet::Lan(host)) {
            generation::advance_all(network.directory());
        }
        self.moved.extend(self.addresses.holder(change.ip).map(|holder| (change.ip, holder)));
        let (group, (kind, message)) = route::announcement(&self.interfaces(host)[1], change);
        for (_, (socket, line)) in &self.lines {
            if matches!(line, Line::Netlink(monitor) if monitor.host == host && monitor.groups & group != 0) {
                let _ = socket.send(&netlink::frame((kind, 0), 0, 0, &message), 0);
            }
        }
        Ok(())
    }

    /// A host that has lost its power has lost the addresses that it had added.
    pub fn take_addresses(&mut self, host: Host) {
        for (ip, len) in self.addresses.of(host).collect::<Vec<_>>() {
            let _ = self.change_address(host, AddressChange { adds: false, ip, len });
        }
    }
}

fn ask_interface(all: &Interfaces, code: u64, body: &[u8]) -> Result<Vec<u8>, i32> {
    match code {
        _ if ioctl::changes(code) => Err(libc::EPERM),
        ioctl::LIST => Ok(ioctl::list(all).concat()),
        _ => ioctl::answer(all, code, body.try_into().map_err(|_| libc::EINVAL)?).map(Vec::from),
    }
}

fn remove_links(network: &Path) {
    let prefixes = [crate::names::BY_NAME, wire::lan::NAME_OF_HOST, HOLDER_OF_ADDRESS, HOST_FILES, IPV4_ONLY];
    for entry in fs::read_dir(network).into_iter().flatten().flatten() {
        if prefixes.iter().any(|prefix| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes())) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
