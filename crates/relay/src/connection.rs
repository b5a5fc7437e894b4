//! One connection, from the client's first request to the close of both ends.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use faults::handshake::{Handshake, Verdict};
use faults::rules::{Rules, Subject};
use faults::stream::Stream;
use stack::net::find::{self, Care};
use stack::net::one_shot;
use unix::Socket;
use wire::label::Header;
use wire::name::FileName;
use wire::relay::Congestion;
use wire::variable::NAME_SERVICE;
use wire::{Name, Protocol};

use crate::end::{Peer, Wire};
use crate::news::{Outcome, Process};
use crate::topology::{Key, Topology};

/// With the smallest send buffer, so many unread bytes keep a client unwritable, as during a handshake.
const FILLER: usize = 1500;
/// The pauses before a listener whose backlog is full is called again. Each is twice the last, within these bounds.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Linux gives a connect up after this long. A program's stack keeps that time itself.
const LONGEST_CONNECT: Duration = Duration::from_secs(131);

/// What the handshake has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Wait(Duration),
    Ended(Outcome),
    /// The relay has no descriptor to spare.
    NoRoom,
}

pub struct Opening {
    pub handshake: Handshake,
    /// The inode of the client's socket, by which its further requests are known.
    pub client: Option<u64>,
    pub process: Option<Process>,
    /// The lost SYNs that the client has been told of.
    pub told: u32,
    pub has_given_up: bool,
    /// The listener, if any, that the client has found just now.
    found: Option<Option<Name>>,
    has_filler: bool,
    pause: Duration,
    next_call: Duration,
    begun: Duration,
}

impl Opening {
    pub fn new(client: Option<u64>, process: Option<Process>, found: Option<Option<Name>>, now: Duration) -> Self {
        Self {
            handshake: Handshake::new(now),
            client,
            process,
            told: 0,
            has_given_up: false,
            found,
            has_filler: false,
            pause: FIRST_PAUSE,
            next_call: now,
            begun: now,
        }
    }
}

pub struct Connection {
    /// From the client to the server.
    pub key: Key,
    pub subject: Subject,
    pub opening: Option<Opening>,
    pub stream: Stream,
    /// Towards the client, and towards the server.
    pub ends: [Wire; 2],
    pub wake: Option<Duration>,
    /// Its connect is among the events, and so its close will be.
    pub is_listed: bool,
}

/// What a handshake works with.
pub struct Surroundings<'a> {
    pub topology: &'a mut Topology,
    pub rules: &'a mut Rules,
    /// Descriptors from this number on are kept for other work.
    pub reserve: i32,
}

impl Connection {
    pub fn new(key: Key, subject: Subject, opening: Option<Opening>, control: Congestion) -> Self {
        let stream = Stream::new(control);
        Self { key, subject, opening, stream, ends: Default::default(), wake: None, is_listed: false }
    }

    /// Moves the handshake on. `None` if it is over already.
    pub fn open(&mut self, around: &mut Surroundings<'_>, now: Duration) -> Option<Progress> {
        let opening = self.opening.as_mut()?;
        let found = opening.found.take();
        let is_late = opening.client.is_none() && now > opening.begun + LONGEST_CONNECT;
        if opening.has_given_up || is_late {
            return Some(Progress::Ended(Outcome::TimedOut));
        }
        if faults::End::is_gone(&self.ends[0]) {
            return Some(Progress::Ended(Outcome::Abandoned));
        }
        Some(match opening.handshake.step(&mut self.subject, around.rules, now) {
            Verdict::Wait(until) => Progress::Wait(until),
            Verdict::Refuse => Progress::Ended(Outcome::Refused),
            Verdict::Call if now < opening.next_call => Progress::Wait(opening.next_call),
            Verdict::Call => self.call(around, found, now)?,
        })
    }

    /// The file of the listener, and what it is. The relay looks for it when the SYN arrives, unless that is at once.
    fn listener(&self, topology: &mut Topology, found: Option<Option<Name>>) -> Option<(FileName, Peer)> {
        let flow = self.key.flow;
        let network = topology.view(flow, self.subject.path.hosts[0]);
        let look = || Some(find::receiver(network, Protocol::Tcp, flow, Care::Sure).ok()??.binding.name);
        match found.unwrap_or_else(look) {
            Some(name) => Some((name.file(), Peer::Program(network.settings, flow.reversed()))),
            None => topology.leads_to_dns(flow).then(|| (FileName::of(NAME_SERVICE.as_bytes()), Peer::Lab)),
        }
    }

    fn call(&mut self, around: &mut Surroundings<'_>, found: Option<Option<Name>>, now: Duration) -> Option<Progress> {
        let listener = self.listener(around.topology, found);
        let opening = self.opening.as_mut()?;
        // From here on, no fault is to blame for what happens.
        opening.handshake.fault = None;
        let Some((file, peer)) = listener else { return Some(Progress::Ended(Outcome::Refused)) };
        let socket = one_shot::open(&Header::plain(self.key.flow, 0), libc::SOCK_STREAM).map(Socket::from);
        let Some(socket) = socket.ok().filter(|it| it.as_raw_fd() < around.reserve) else {
            return Some(Progress::NoRoom);
        };
        Some(match socket.connect(&around.topology.directory.address(&file)) {
            Ok(()) => {
                self.ends[1] = Wire::new(socket, peer);
                if let (true, Some(client_side)) = (opening.has_filler, &self.ends[0].socket) {
                    let _ = client_side.receive(&mut [0; FILLER], 0);
                }
                Progress::Ended(Outcome::Connected)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                opening.next_call = now + opening.pause;
                opening.pause = (opening.pause * 2).min(LONGEST_PAUSE);
                Progress::Wait(opening.next_call)
            }
            Err(_) => Progress::Ended(Outcome::Refused),
        })
    }

    /// Keeps `client`, which has just been connected to the relay, without any event until the handshake is over.
    pub fn hold_back(&mut self, client: &Socket) -> io::Result<()> {
        if let Some(opening) = &mut self.opening {
            client.set_option(libc::SO_SNDBUF, 0)?;
            opening.has_filler = client.send(&[0; FILLER], libc::MSG_DONTWAIT)? == FILLER;
        }
        Ok(())
    }
}
