//! All connections: their sockets' events and their timers.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use faults::rules::Rules;
use faults::stream::Next;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use slab::Slab;
use unix::Socket;
use wire::Flow;
use wire::relay::{Answer, CloseReason, Request, Timeouts};

use crate::close_reasons::CloseReasons;
use crate::connection::Connection;
use crate::presence::Presence;

/// The most that one read takes.
const READ: usize = 128 << 10;

/// The token of a connection's socket is twice its key, plus its side.
pub struct Switch {
    pub presence: Presence,
    pub rules: Rules,
    pub close_reasons: CloseReasons,
    registry: Registry,
    connections: Slab<Connection>,
    /// By the client's flow, and during the handshake also by its socket's inode.
    by_flow: HashMap<Flow, usize>,
    opening: HashMap<u64, usize>,
    timers: BTreeSet<(Duration, usize)>,
    epoch: u64,
    scratch: Vec<u8>,
}

impl Switch {
    pub fn new(presence: Presence, registry: Registry) -> Self {
        let (rules, close_reasons, connections, by_flow, opening, timers, epoch) = Default::default();
        Self {
            presence,
            rules,
            close_reasons,
            registry,
            connections,
            by_flow,
            opening,
            timers,
            epoch,
            scratch: vec![0; READ],
        }
    }

    pub fn dial(&mut self, request: &Request, client: &Socket, now: Duration) -> io::Result<Answer> {
        let inode = rustix::fs::fstat(client)?.st_ino;
        let key = match self.opening.get(&inode) {
            Some(&key) => key,
            None if client.peer_name().is_ok() => return Ok(Answer::Taken),
            None => self.connections.insert(Connection::new(request, inode)),
        };
        let connection = &mut self.connections[key];
        connection.opening.iter_mut().for_each(|opening| opening.listener = request.target);
        let (mut answer, _) = connection.open(&self.presence.directory, &mut self.rules, now);
        if matches!(answer, Answer::Taken | Answer::Wait) && connection.ends[0].socket.is_none() {
            if self.presence.take_in(client).and_then(|client_side| connection.attach(client, client_side)).is_err() {
                answer = Answer::Failed;
            }
            self.by_flow.insert(connection.flow, key);
            [connection.flow, connection.flow.reversed()]
                .into_iter()
                .for_each(|flow| self.close_reasons.set(flow, CloseReason::Closed));
        }
        self.opening.insert(inode, key);
        self.settle(key, Some(inode), matches!(answer, Answer::Taken | Answer::Wait).then_some(now));
        Ok(answer)
    }

    pub fn set_timeouts(&mut self, flow: Flow, timeouts: Timeouts, now: Duration) {
        for (side, flow) in [flow, flow.reversed()].into_iter().enumerate() {
            if let Some(&key) = self.by_flow.get(&flow) {
                self.connections[key].stream.timeouts[side] = timeouts;
                self.advance(key, now);
            }
        }
    }

    pub fn on_event(&mut self, event: &mio::event::Event, now: Duration) {
        let key = event.token().0 / 2;
        let side = event.token().0 % 2;
        if let Some(connection) = self.connections.get_mut(key) {
            connection.ends[side].note(event);
            self.advance(key, now);
        }
    }

    fn advance(&mut self, key: usize, now: Duration) {
        let client = self.connections[key].opening.as_ref().map(|opening| opening.client);
        self.settle(key, client, Some(now));
    }

    /// Moves a connection on to the time `now`, or without one ends it, and brings the tables up to date. `client` is
    /// its key among the opening ones.
    fn settle(&mut self, key: usize, client: Option<u64>, now: Option<Duration>) {
        let connection = &mut self.connections[key];
        connection.ends.iter_mut().for_each(|end| end.wants_room = false);
        let next = now.map_or(Next::Over, |now| {
            connection.advance(&self.presence.directory, &mut self.rules, now, &mut self.scratch)
        });
        let wake = if let Next::Open(wake) = next { wake } else { None };
        if wake != connection.wake {
            if let Some(old) = connection.wake {
                self.timers.remove(&(old, key));
            }
            self.timers.extend(wake.map(|new| (new, key)));
            connection.wake = wake;
        }
        if let Some(client) = client.filter(|_| next == Next::Over || connection.opening.is_none()) {
            self.opening.remove(&client);
        }
        for (side, end) in connection.ends.iter_mut().enumerate() {
            if let Some(close_reason) = end.close_reason.take() {
                self.close_reasons
                    .set(if side == 0 { connection.flow } else { connection.flow.reversed() }, close_reason);
            }
            // Room is reported after every read of the program's, so it is asked for only while it is needed.
            let (Some(socket), true) = (&end.socket, end.watches_room != Some(end.wants_room)) else { continue };
            let input = Interest::READABLE | Interest::PRIORITY;
            let register = if end.watches_room.replace(end.wants_room).is_none() {
                Registry::register
            } else {
                Registry::reregister
            };
            let interest = if end.wants_room { input | Interest::WRITABLE } else { input };
            if let Err(error) =
                register(&self.registry, &mut SourceFd(&socket.as_raw_fd()), Token(2 * key + side), interest)
            {
                eprintln!("swrap: the relay cannot watch a connection: {error}");
                socket.shutdown(libc::SHUT_RDWR);
            }
        }
        if next == Next::Over {
            let mut ended = self.connections.remove(key);
            self.rules.release(&mut ended.subject);
            if self.by_flow.get(&ended.flow) == Some(&key) {
                self.by_flow.remove(&ended.flow);
            }
        }
    }

    /// Does what is due, and what follows from a change of the faults. Tells when there is more.
    pub fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        let expiry = self.rules.expire(now);
        let due: Vec<usize> = match std::mem::replace(&mut self.epoch, self.rules.epoch()) == self.epoch {
            true => self.timers.range(..=(now, usize::MAX)).map(|&(_, key)| key).collect(),
            false => self.connections.iter().map(|(key, _)| key).collect(),
        };
        for key in due {
            self.advance(key, now);
        }
        self.timers.first().map(|&(due, _)| due).into_iter().chain(expiry).min()
    }

    /// Whether a program that is still there has something to come.
    pub fn has_segments(&self) -> bool {
        self.connections
            .iter()
            .any(|(_, connection)| connection.opening.is_none() && connection.ends.iter().any(faults::End::is_gone))
    }
}
