//! All connections: their sockets' events and their timers.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{fs, io};

use faults::End;
use faults::rules::{Rules, Subject};
use faults::selector::Traffic;
use faults::stream::Next;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::process::{Resource, getrlimit};
use slab::Slab;
use stack::net::close_flags::{self, CloseFlags};
use unix::Socket;
use wire::Flow;
use wire::relay::{Answer, CloseReason, Congestion, Request, Topic};

use crate::connection::{Connection, Opening, Progress, Surroundings};
use crate::end::{Peer, Wire};
use crate::news::{News, Outcome, Process, Step};
use crate::presence::Inlet;
use crate::recent::Recent;
use crate::topology::{self, Key, Topology};

/// The most that one read takes.
const READ: usize = 128 << 10;
/// So many descriptors are kept from connections, so that the lab can go on with all else.
const RESERVE: u64 = 128;

/// The token of a connection's socket is twice its index, plus its side.
pub struct Switch {
    pub topology: Topology,
    pub rules: Rules,
    pub registry: Registry,
    pub news: Vec<News>,
    connections: Slab<Connection>,
    /// By the client's flow, and during the handshake also by its socket's inode.
    by_flow: HashMap<Key, usize>,
    opening: HashMap<u64, usize>,
    /// A Unix socket can only hang up, so the stack asks why. This is by the flow from the end that asks, and a plain
    /// close is not kept.
    close_reasons: Recent<Key, CloseReason>,
    /// The inodes of the clients that were refused after a wait.
    refused: Recent<u64, ()>,
    timers: BTreeSet<(Duration, usize)>,
    epoch: u64,
    scratch: Vec<u8>,
    /// The machine's congestion control, which real hosts on it would use too.
    control: Congestion,
    reserve: i32,
    has_run_short: bool,
}

impl Switch {
    pub fn new(topology: Topology, registry: Registry) -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(i32::MAX as u64);
        Self {
            topology,
            rules: Rules::default(),
            registry,
            news: Vec::new(),
            connections: Slab::new(),
            by_flow: HashMap::new(),
            opening: HashMap::new(),
            close_reasons: Recent::default(),
            refused: Recent::default(),
            timers: BTreeSet::new(),
            epoch: 0,
            scratch: vec![0; READ],
            control: Congestion::named(&fs::read("/proc/sys/net/ipv4/tcp_congestion_control").unwrap_or_default()),
            reserve: (limit - RESERVE.min(limit / 4)) as i32,
            has_run_short: false,
        }
    }

    /// Answers `Topic::Dial`. `process` gives the one that asks.
    pub fn dial(
        &mut self,
        (request, client): (&Request, &Socket),
        inlet: &Inlet,
        process: impl FnOnce() -> Option<Process>,
        now: Duration,
    ) -> io::Result<Answer> {
        let inode = rustix::fs::fstat(client)?.st_ino;
        if !self.opening.contains_key(&inode) && client.peer_name().is_err() {
            let opening = Opening::new(Some(inode), process(), Some(request.target), now);
            self.begin(request, (client, inlet), opening, now)?;
        }
        let opening = self.opening.get(&inode).and_then(|&index| self.connections[index].opening.as_mut());
        Ok(match opening {
            Some(opening) if request.header.capture != 0 && opening.told < opening.handshake.lost() => {
                opening.told += 1;
                Answer::SynLost
            }
            Some(_) => Answer::Wait,
            None if self.refused.get(&inode).is_some() => Answer::Refused,
            None => Answer::Taken,
        })
    }

    fn begin(
        &mut self,
        request: &Request,
        (client, inlet): (&Socket, &Inlet),
        opening: Opening,
        now: Duration,
    ) -> io::Result<()> {
        let flow = request.header.flow;
        let is_labs_dns = request.target.is_none() && self.topology.leads_to_dns(flow);
        let subject = Subject::new(topology::path(Traffic::Tcp, flow, request.hosts, is_labs_dns));
        let index = self.insert(flow, subject, Some(opening));
        let mut next = match client.as_raw_fd() < self.reserve {
            true => self.open(index, now),
            false => self.conclude(index, Progress::NoRoom),
        };
        let mut outcome = Ok(());
        if next != Some(Next::Over) {
            let peer = Peer::Program(self.topology.view(flow, request.hosts[0]).settings, flow);
            let connection = &mut self.connections[index];
            outcome = inlet.take_in(&self.topology.directory, client).and_then(|client_side| {
                connection.ends[0] = Wire::new(client_side, peer);
                connection.hold_back(client)
            });
            next = if outcome.is_ok() { next } else { Some(Next::Over) };
        }
        self.settle(index, next.unwrap_or(Next::Open(None)));
        outcome
    }

    fn insert(&mut self, flow: Flow, subject: Subject, opening: Option<Opening>) -> usize {
        let key = self.topology.key(flow, subject.path.hosts[0]);
        let client = opening.as_ref().map(|opening| opening.client);
        let index = self.connections.insert(Connection::new(key, subject, opening, self.control));
        if let Some(client) = client {
            self.by_flow.insert(key, index);
            self.close_reasons.set(key, None);
            self.close_reasons.set(key.reversed(), None);
            if let Some(inode) = client {
                self.opening.insert(inode, index);
                self.refused.set(inode, None);
            }
        }
        index
    }

    /// Connects the real socket of a published port's `caller` over `flow`, to `host`.
    pub fn lead_in(&mut self, caller: Socket, flow: Flow, host: u8, now: Duration) {
        let has_room = caller.as_raw_fd() < self.reserve;
        let subject = Subject::new(topology::path(Traffic::Tcp, flow, [0, host], false));
        let index = self.insert(flow, subject, Some(Opening::new(None, None, None, now)));
        self.connections[index].ends[0] = Wire::new(caller, Peer::Outside);
        if has_room {
            self.advance(index, now);
        } else if let Some(next) = self.conclude(index, Progress::NoRoom) {
            self.settle(index, next);
        }
    }

    /// Copies between a connection that the lab has accepted over `flow` and a `real` socket, with no fault.
    pub fn lead_out(&mut self, accepted: Socket, flow: Flow, real: Option<Socket>, now: Duration) {
        let settings = self.topology.view(flow, 0).settings;
        let peer = Peer::Program(settings, flow);
        // The relay's other end of this connection, or the client itself, reads these.
        let tell =
            |aborts| close_flags::tell(settings, flow.reversed(), CloseFlags { aborts, ..CloseFlags::default() });
        tell(real.is_none());
        let Some(real) = real else { return };
        let index = self.insert(flow, Subject::immune(topology::path(Traffic::Tcp, flow, [0; 2], false)), None);
        self.connections[index].ends = [Wire::new(accepted, peer), Wire::new(real, Peer::Outside)];
        self.connections[index].ends[0].acts_as_program = true;
        self.advance(index, now);
    }

    pub fn has_flow(&self, flow: Flow) -> bool {
        self.by_flow.contains_key(&self.topology.key(flow, 0))
    }

    /// Answers a request about the asker's end of a connection, with the number that goes with some answers.
    pub fn answer(&mut self, request: &Request, now: Duration) -> (Answer, u32) {
        let key = self.topology.key(request.header.flow, request.hosts[0]);
        if request.topic == Topic::CloseReason {
            return (Answer::Ended(self.close_reasons.get(&key).unwrap_or(CloseReason::Closed)), 0);
        }
        let found =
            [key, key.reversed()].into_iter().zip(0..).find_map(|(key, side)| Some((*self.by_flow.get(&key)?, side)));
        let Some((index, side)) = found else { return (Answer::Pass, 0) };
        let Connection { stream, ends, opening, .. } = &mut self.connections[index];
        match (request.topic, opening) {
            (Topic::Tuning, _) => stream.tune(side, request.tuning, now),
            (Topic::GaveUp, Some(opening)) => opening.has_given_up = true,
            (Topic::Lingering, _) if !ends[side].is_gone() => return (Answer::Taken, 0),
            _ => return (Answer::Taken, (stream.unacknowledged(side) as usize + ends[side].unread()) as u32),
        }
        self.advance(index, now);
        (Answer::Taken, 0)
    }

    pub fn on_event(&mut self, event: &mio::event::Event, now: Duration) {
        let index = event.token().0 / 2;
        if let Some(connection) = self.connections.get_mut(index) {
            connection.ends[event.token().0 % 2].note(event);
            self.advance(index, now);
        }
    }

    /// Moves a handshake on. `None` once the connection is open.
    fn open(&mut self, index: usize, now: Duration) -> Option<Next> {
        let around = &mut Surroundings { topology: &mut self.topology, rules: &mut self.rules, reserve: self.reserve };
        let progress = self.connections[index].open(around, now)?;
        self.conclude(index, progress)
    }

    fn conclude(&mut self, index: usize, progress: Progress) -> Option<Next> {
        let outcome = match progress {
            Progress::Wait(until) => return Some(Next::Open(Some(until))),
            Progress::Ended(outcome) => outcome,
            Progress::NoRoom => {
                if !std::mem::replace(&mut self.has_run_short, true) {
                    eprintln!("swrap: the relay is out of descriptors and refuses new connections; raise ulimit -n");
                }
                Outcome::Refused
            }
        };
        let connection = &mut self.connections[index];
        let Opening { client, process, handshake, .. } = connection.opening.take()?;
        if let Some(inode) = client {
            self.opening.remove(&inode);
            self.refused.set(inode, (outcome != Outcome::Connected).then_some(()));
        }
        let step = Step::Connect { process, outcome, fault: handshake.fault };
        self.news.push(News { flow: connection.key.flow, hosts: connection.subject.path.hosts, step });
        connection.is_listed = outcome == Outcome::Connected;
        if connection.is_listed {
            return None;
        }
        connection.ends[0].close(CloseReason::Reset);
        // That is no reason for a later connection's end.
        connection.ends[0].close_reason = None;
        Some(Next::Over)
    }

    fn advance(&mut self, index: usize, now: Duration) {
        let next = self.open(index, now).unwrap_or_else(|| {
            let Connection { stream, ends, subject, .. } = &mut self.connections[index];
            ends.iter_mut().for_each(|end| end.wants_room = false);
            stream.advance(ends, subject, &mut self.rules, now, &mut self.scratch)
        });
        self.settle(index, next);
    }

    /// Brings the tables and the event loop up to date with a connection that has just been moved on.
    fn settle(&mut self, index: usize, next: Next) {
        let connection = &mut self.connections[index];
        let wake = if let Next::Open(wake) = next { wake } else { None };
        if wake != connection.wake {
            if let Some(old) = connection.wake {
                self.timers.remove(&(old, index));
            }
            self.timers.extend(wake.map(|new| (new, index)));
            connection.wake = wake;
        }
        let is_current = self.by_flow.get(&connection.key) == Some(&index);
        for (side, end) in connection.ends.iter_mut().enumerate() {
            if let Some(close_reason) = end.close_reason.take().filter(|&it| is_current && it != CloseReason::Closed) {
                self.close_reasons
                    .set(if side == 0 { connection.key } else { connection.key.reversed() }, Some(close_reason));
            }
            watch(&self.registry, end, Token(2 * index + side));
        }
        if let Some(ending) =
            connection.stream.ending().filter(|_| connection.ends.iter().all(|end| end.socket.is_none()))
            && std::mem::take(&mut connection.is_listed)
        {
            let step = Step::Close { carried: connection.stream.carried(), ending };
            self.news.push(News { flow: connection.key.flow, hosts: connection.subject.path.hosts, step });
        }
        if next == Next::Over {
            let mut ended = self.connections.remove(index);
            self.rules.release(&mut ended.subject);
            if is_current {
                self.by_flow.remove(&ended.key);
            }
            if let Some(inode) = ended.opening.and_then(|opening| opening.client) {
                self.opening.remove(&inode);
            }
        }
    }

    /// Does what is due, and what follows from a change of the faults. Tells when there is more.
    pub fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        let expiry = self.rules.expire(now);
        let due: Vec<usize> = match std::mem::replace(&mut self.epoch, self.rules.epoch()) == self.epoch {
            true => self.timers.range(..=(now, usize::MAX)).map(|&(_, index)| index).collect(),
            false => self.connections.iter().map(|(index, _)| index).collect(),
        };
        for index in due {
            self.advance(index, now);
        }
        self.timers.first().map(|&(due, _)| due).into_iter().chain(expiry).min()
    }

    /// Closes, with no word to their peers, the ends whose host and address are `chosen`.
    pub fn cut_off(&mut self, chosen: impl Fn(u8, IpAddr) -> bool, now: Duration) {
        for index in self.connections.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            let Connection { key: Key { flow, .. }, subject, stream, ends, opening, .. } = &mut self.connections[index];
            for (side, ip) in [flow.from.ip, flow.to.ip].into_iter().enumerate() {
                if opening.is_none() && chosen(subject.path.hosts[side], ip) {
                    stream.cut_off(side, ends, CloseReason::Reset);
                }
            }
            self.advance(index, now);
        }
    }

    /// Whether a program that is still there has something to come from one that is gone.
    pub fn has_deliveries(&self) -> bool {
        let has_one_left = |it: &Connection| it.opening.is_none() && it.ends[0].is_gone() != it.ends[1].is_gone();
        self.connections.iter().any(|(_, it)| has_one_left(it) && it.stream.ending().is_none())
    }

    /// Before the relay ends: leaves close flags for each end that has lost its connection or is about to, since there
    /// will be nobody to ask.
    pub fn leave_close_flags(&mut self) {
        let open = self.connections.iter().flat_map(|(_, it)| {
            let ends = [it.key, it.key.reversed()].into_iter().enumerate();
            ends.filter(|&(side, _)| it.ends[side].socket.is_some()).map(|(side, key)| (key, it.stream.is_whole(side)))
        });
        let closed = self.close_reasons.iter().map(|(&key, &close_reason)| (key, close_reason == CloseReason::Broken));
        for (key, is_whole) in closed.chain(open) {
            let settings = self.topology.view(key.flow, key.host).settings;
            close_flags::tell(settings, key.flow.reversed(), CloseFlags::of_reset(is_whole));
        }
    }

    /// Ends every connection.
    pub fn close_all(&mut self) {
        for index in self.connections.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            let next = self.conclude(index, Progress::Ended(Outcome::Abandoned)).unwrap_or_else(|| {
                let Connection { stream, ends, .. } = &mut self.connections[index];
                stream.close(ends, CloseReason::Reset)
            });
            self.settle(index, next);
        }
    }
}

/// Room is reported after every read of the program's, so the event loop asks for it only while it is needed.
fn watch(registry: &Registry, end: &mut Wire, token: Token) {
    let (Some(socket), true) = (&end.socket, end.watches_room != Some(end.wants_room)) else { return };
    let register =
        if end.watches_room.replace(end.wants_room).is_none() { Registry::register } else { Registry::reregister };
    let input = Interest::READABLE | Interest::PRIORITY;
    let interest = if end.wants_room { input | Interest::WRITABLE } else { input };
    if let Err(error) = register(registry, &mut SourceFd(&socket.as_raw_fd()), token, interest) {
        eprintln!("swrap: the relay cannot watch a connection: {error}");
        socket.shutdown(libc::SHUT_RDWR);
    }
}
