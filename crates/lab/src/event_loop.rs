//! The lab's one event loop.

use std::io::{self, ErrorKind, PipeReader, Read};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Events, Poll};
use relay::Relay;
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use crate::lab::{CONTROL_TOKENS, LAN_TOKENS, LOG_TOKENS, Lab, OWN_TOKENS, PORT_TOKENS};
use crate::signals;

const TIMER: usize = OWN_TOKENS;
const SIGNAL: usize = OWN_TOKENS + 1;
const TIE: usize = OWN_TOKENS + 2;

pub struct EventLoop {
    pub poll: Poll,
    /// epoll's own time-out counts whole milliseconds.
    timer: OwnedFd,
    armed: Option<Duration>,
    begun: Instant,
    /// The lab's owner writes a byte here to end it. The end of the pipe means that the owner has died.
    tie: PipeReader,
}

impl EventLoop {
    pub fn new(tie: PipeReader) -> io::Result<Self> {
        let poll = Poll::new()?;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        unix::watch(poll.registry(), &timer, TIMER)?;
        unix::watch(poll.registry(), signals::catch()?, SIGNAL)?;
        unix::watch(poll.registry(), &tie, TIE)?;
        Ok(Self { poll, timer, armed: None, begun: Instant::now(), tie })
    }

    /// Serves until the lab has gone down in order. Any other end is an error.
    pub fn run(&mut self, lab: &mut Lab) -> io::Result<Duration> {
        let mut events = Events::with_capacity(256);
        loop {
            let now = self.begun.elapsed();
            let wake = lab.catch_up(now);
            if lab.may_leave(now) {
                return Ok(now);
            }
            let timeout = self.arm(wake, now)?;
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            let now = self.begun.elapsed();
            events.iter().filter(|event| Relay::is_traffic(event)).for_each(|event| lab.relay.on_event(event, now));
            for event in events.iter().filter(|event| !Relay::is_traffic(event)) {
                self.dispatch(lab, event, self.begun.elapsed())?;
            }
        }
    }

    fn dispatch(&mut self, lab: &mut Lab, event: &Event, now: Duration) -> io::Result<()> {
        match event.token().0 {
            ..LAN_TOKENS => lab.relay.on_event(event, now),
            LAN_TOKENS..CONTROL_TOKENS => lab.lan.iter_mut().for_each(|lan| lan.on_event(event.token())),
            CONTROL_TOKENS..LOG_TOKENS => {
                if let Some((caller, request)) = lab.control.on_event(event.token(), &lab.registry) {
                    lab.obey(caller, request, now);
                }
            }
            token @ LOG_TOKENS..PORT_TOKENS => lab.services.logs.on_event(token),
            token @ PORT_TOKENS..OWN_TOKENS => _ = lab.ports.on_event(token, &mut lab.relay, now),
            TIMER => self.armed = None,
            SIGNAL if signals::is_told_to_end() && lab.closing.is_none() => lab.close(None, now),
            SIGNAL => lab.services.reap(&mut lab.hosts, now),
            _ => {
                self.tie.read_exact(&mut [0])?;
                lab.close(None, now);
            }
        }
        Ok(())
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
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)?;
        self.armed = Some(wake);
        Ok(None)
    }
}
