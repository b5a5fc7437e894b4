//! The event loop, and the requests that come to the control socket.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faults::fault::Kind;
use faults::post::Post;
use faults::rules::Entry;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use slab::Slab;
use unix::Socket;
use wire::relay::{Answer, Request, Topic};

use crate::connection;
use crate::control::{Command, LONGEST, MOST_FAULTS, Reply};
use crate::outbox::{Datagram, Outbox};
use crate::presence::Presence;
use crate::switch::Switch;

const STOP: Token = Token(usize::MAX);
const TIMER: Token = Token(usize::MAX - 1);
const CONTROL: Token = Token(usize::MAX - 2);
/// Added to the key of a caller that has yet to speak. Lower tokens are the switch's.
const CALLERS: usize = 1 << 40;
const MOST_CALLERS: usize = 4096;
/// How long what is in flight is still delivered, once the relay is to stop.
const LAST_ROUND: Duration = Duration::from_secs(3);
const FAULTS_PER_REPLY: usize = 32;

pub struct Server {
    poll: Poll,
    /// epoll's own time-out counts whole milliseconds.
    timer: OwnedFd,
    armed: Option<Duration>,
    begun: Instant,
    switch: Switch,
    post: Post<Option<Datagram>>,
    outbox: Outbox,
    callers: Slab<Socket>,
    /// Callers wait that could not be accepted.
    short_of_descriptors: bool,
}

impl Server {
    /// With what stops it. `None` if the network has a relay already.
    pub fn new(directory: &Path) -> Result<Option<(Self, Waker)>> {
        let presence =
            Presence::new(directory).with_context(|| format!("cannot start a relay in {}", directory.display()))?;
        let Some(presence) = presence else { return Ok(None) };
        let poll = Poll::new()?;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        for (fd, token) in [(timer.as_raw_fd(), TIMER), (presence.control.as_raw_fd(), CONTROL)] {
            poll.registry().register(&mut SourceFd(&fd), token, Interest::READABLE)?;
        }
        let stop = Waker::new(poll.registry(), STOP)?;
        let switch = Switch::new(presence, poll.registry().try_clone()?);
        let (armed, post, outbox, callers, short_of_descriptors) = Default::default();
        Ok(Some((
            Self { poll, timer, armed, begun: Instant::now(), switch, post, outbox, callers, short_of_descriptors },
            stop,
        )))
    }

    pub fn run(mut self) {
        if let Err(error) = self.serve() {
            // Leaving quietly would let the traffic go around the faults.
            eprintln!("swrap: the relay has failed: {error}");
            std::process::exit(2);
        }
    }

    fn serve(&mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(256);
        let mut room = vec![0; LONGEST];
        let mut last_call = None;
        loop {
            let now = self.begun.elapsed();
            let wake = self.catch_up(now).into_iter().chain(last_call).min();
            if last_call
                .is_some_and(|last| last <= now || !self.switch.has_segments() && self.post.next_due().is_none())
            {
                return Ok(());
            }
            let timeout = self.arm(wake, now)?;
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            let now = self.begun.elapsed();
            // Connections first: a request may give a key that has events here to another, and expects them to be done.
            let is_traffic = |event: &&mio::event::Event| event.token().0 < CALLERS;
            events.iter().filter(is_traffic).for_each(|event| self.switch.on_event(event, now));
            for event in events.iter().filter(|event| !is_traffic(event)) {
                match event.token() {
                    STOP => last_call = Some(now + LAST_ROUND),
                    TIMER => self.armed = None,
                    CONTROL => self.accept(&mut room)?,
                    Token(token) => {
                        if self.callers.get(token - CALLERS).is_some_and(|caller| caller.events() != 0) {
                            let caller = self.callers.remove(token - CALLERS);
                            self.hear(&caller, &mut room);
                        }
                    }
                }
            }
            if self.short_of_descriptors {
                self.accept(&mut room)?;
            }
        }
    }

    fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        let streams = self.switch.catch_up(now);
        let directory = &self.switch.presence.directory;
        while let Some(datagram) = self.post.take_due(now) {
            if let Some(datagram) = datagram {
                self.outbox.deliver(directory, datagram);
            }
        }
        [streams, self.post.next_due(), self.outbox.retry(directory, now)].into_iter().flatten().min()
    }

    /// Sees to it that the next wait ends by `wake`, and gives its time-out.
    fn arm(&mut self, wake: Option<Duration>, now: Duration) -> io::Result<Option<Duration>> {
        let Some(wake) = wake.filter(|&wake| wake <= now || self.armed.is_none_or(|armed| wake < armed)) else {
            return Ok(None);
        };
        let left = wake.saturating_sub(self.begun.elapsed());
        if left.is_zero() {
            return Ok(Some(left));
        }
        let it_value = Timespec { tv_sec: left.as_secs() as i64, tv_nsec: left.subsec_nanos().into() };
        time::timerfd_settime(
            &self.timer,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_interval: Timespec::default(), it_value },
        )?;
        self.armed = Some(wake);
        Ok(None)
    }

    /// One caller in each round, so that the traffic from before a request is dealt with before it.
    fn accept(&mut self, room: &mut [u8]) -> io::Result<()> {
        let accepted = self.switch.presence.control.accept(libc::SOCK_NONBLOCK);
        self.short_of_descriptors = accepted.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
        let Ok(caller) = accepted else { return Ok(()) };
        if !self.hear(&caller, room) {
            if self.callers.len() >= MOST_CALLERS {
                self.callers.clear();
            }
            let token = Token(CALLERS + self.callers.vacant_key());
            if self.poll.registry().register(&mut SourceFd(&caller.as_raw_fd()), token, Interest::READABLE).is_ok() {
                self.callers.insert(caller);
            }
        }
        // This brings another event if more are waiting.
        self.poll.registry().reregister(
            &mut SourceFd(&self.switch.presence.control.as_raw_fd()),
            CONTROL,
            Interest::READABLE,
        )
    }

    /// Answers the caller's request. False if it has not come yet.
    fn hear(&mut self, caller: &Socket, room: &mut [u8]) -> bool {
        let (len, enclosed) = match caller.receive_enclosed(room) {
            Ok(message) => message,
            Err(error) => return error.kind() != ErrorKind::WouldBlock,
        };
        let now = self.begun.elapsed();
        self.catch_up(now);
        let reply = match room.get(..len) {
            Some(text @ [b'{', ..]) => {
                let command = serde_json::from_slice(text).map_err(|error| format!("malformed request: {error}"));
                serde_json::to_vec(&command.and_then(|command| self.obey(command, now))).unwrap_or_default()
            }
            bytes => {
                let answer = bytes
                    .and_then(Request::decode)
                    .map(|(request, payload)| self.answer(&request, payload, enclosed, now));
                vec![answer.unwrap_or(Answer::Failed).encode()]
            }
        };
        let _ = caller.send(&reply, 0);
        true
    }

    fn answer(&mut self, request: &Request, payload: &[u8], enclosed: Option<Socket>, now: Duration) -> Answer {
        let header = request.header;
        match request.topic {
            Topic::Dial => {
                enclosed.and_then(|client| self.switch.dial(request, &client, now).ok()).unwrap_or(Answer::Failed)
            }
            Topic::Datagram => {
                let copy = || request.target.map(|to| Datagram { header, to: to.file(), payload: payload.into() });
                match self.post.offer(
                    &mut self.switch.rules,
                    connection::path(request, false),
                    payload.len(),
                    now,
                    copy,
                ) {
                    // It was not lost, so the closed port answers.
                    Answer::Wait if request.target.is_none() => Answer::Refused,
                    Answer::Wait => {
                        self.catch_up(now);
                        Answer::Taken
                    }
                    answer => answer,
                }
            }
            Topic::Timeouts => {
                self.switch.set_timeouts(header.flow, request.timeouts, now);
                Answer::Taken
            }
            Topic::CloseReason => Answer::Ended(self.switch.close_reasons.get(header.flow)),
        }
    }

    fn obey(&mut self, command: Command, now: Duration) -> Reply {
        let rules = &mut self.switch.rules;
        let reply = match command {
            Command::List(after) => {
                rules.entries().filter(|entry| entry.id > after).take(FAULTS_PER_REPLY).cloned().collect()
            }
            Command::Clear(Some(id)) if !rules.entries().any(|entry| entry.id == id) => {
                return Err(format!("there is no fault {id}"));
            }
            Command::Clear(id) => {
                rules.clear(id);
                Vec::new()
            }
            Command::Add(fault) if !fault.is_sound() => return Err("a value of the fault is out of range".into()),
            Command::Add(_) if rules.entries().count() >= MOST_FAULTS => {
                return Err(format!("there are {MOST_FAULTS} faults already"));
            }
            Command::Add(fault) => vec![Entry { id: rules.add(fault.clone(), now), fault, hits: 0 }],
        };
        // A fault holds when the command returns, and a plain reset is over by then.
        self.switch.catch_up(now);
        let reset = self.switch.rules.entries().find(|entry| entry.fault.kind == Kind::Reset).map(|entry| entry.id);
        if let Some(id) = reset {
            self.switch.rules.clear(Some(id));
        }
        Ok(reply)
    }
}
