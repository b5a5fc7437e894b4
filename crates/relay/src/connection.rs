//! One connection, from the client's first request to the close of both ends.

use std::io::{self, ErrorKind};
use std::time::Duration;

use faults::End;
use faults::handshake::{Handshake, Verdict};
use faults::rules::{Rules, Subject};
use faults::selector::Path;
use faults::stream::{Next, Stream};
use unix::{Directory, Socket};
use wire::label::Header;
use wire::relay::{Answer, Request};
use wire::{Flow, Name};

use crate::end::Wire;
use crate::outbox;

/// With the smallest send buffer, so many unread bytes keep a client unwritable, as during a handshake.
const FILLER: usize = 1500;
/// The pauses before a listener whose backlog is full is called again. Each is twice the last, within these bounds.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub fn path(request: &Request, tcp: bool) -> Path {
    let flow = request.header.flow;
    Path { tcp, hosts: request.hosts, ports: [flow.from.port, flow.to.port] }
}

pub struct Opening {
    handshake: Handshake,
    /// The inode of the client's socket, by which its further requests are known.
    pub client: u64,
    /// As of the last request.
    pub listener: Option<Name>,
    has_filler: bool,
    pause: Duration,
}

pub struct Connection {
    pub flow: Flow,
    pub subject: Subject,
    pub opening: Option<Opening>,
    pub stream: Stream,
    /// Towards the client, and towards the server.
    pub ends: [Wire; 2],
    pub wake: Option<Duration>,
}

impl Connection {
    pub fn new(request: &Request, client: u64) -> Self {
        Self {
            flow: request.header.flow,
            subject: Subject::new(path(request, true)),
            opening: Some(Opening {
                handshake: Handshake::default(),
                client,
                listener: request.target,
                has_filler: false,
                pause: FIRST_PAUSE,
            }),
            stream: Stream::default(),
            ends: Default::default(),
            wake: None,
        }
    }

    /// Moves the handshake on, and tells what the client would be answered now and when to look again.
    pub fn open(&mut self, directory: &Directory, rules: &mut Rules, now: Duration) -> (Answer, Option<Duration>) {
        let Some(opening) = &mut self.opening else { return (Answer::Taken, None) };
        let listener = match (opening.handshake.step(&mut self.subject, rules, now), opening.listener) {
            (Verdict::Wait(until), _) => return (Answer::Wait, until),
            (Verdict::Refuse, _) | (Verdict::Call, None) => return (Answer::Refused, None),
            (Verdict::Call, Some(listener)) => listener,
        };
        let call = |socket: Socket| socket.connect(&directory.address(&listener.file())).map(|()| socket);
        match outbox::one_shot(&Header::plain(self.flow, 0), libc::SOCK_STREAM).and_then(call) {
            Ok(server_side) => self.ends[1] = Wire::new(server_side),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let pause = opening.pause;
                opening.pause = (pause * 2).min(LONGEST_PAUSE);
                return (Answer::Wait, Some(now + pause));
            }
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                return (Answer::Failed, None);
            }
            Err(_) => return (Answer::Refused, None),
        }
        if let (true, Some(client_side)) = (opening.has_filler, &self.ends[0].socket) {
            let _ = client_side.receive(&mut [0; FILLER], 0);
        }
        self.opening = None;
        (Answer::Taken, None)
    }

    /// Notes that `client` is now connected to `client_side`. During the handshake it must show no event.
    pub fn attach(&mut self, client: &Socket, client_side: Socket) -> io::Result<()> {
        self.ends[0] = Wire::new(client_side);
        if let Some(opening) = &mut self.opening {
            client.set_option(libc::SO_SNDBUF, 0)?;
            opening.has_filler = client.send(&[0; FILLER], libc::MSG_DONTWAIT)? == FILLER;
        }
        Ok(())
    }

    pub fn advance(&mut self, directory: &Directory, rules: &mut Rules, now: Duration, scratch: &mut [u8]) -> Next {
        if self.opening.is_some() && self.ends[0].is_gone() {
            return Next::Over;
        }
        match self.open(directory, rules, now) {
            (Answer::Taken, _) => self.stream.advance(&mut self.ends, &mut self.subject, rules, now, scratch),
            // A refusal waits for the client's next request, which may know of a listener that has started since.
            (_, until) => Next::Open(until),
        }
    }
}
