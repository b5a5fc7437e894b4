//! The supervisor's loop. No call of its own blocks: one that would is put aside, and tried again.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{self, Timeout};
use wire::tag::Phase;

use crate::caller::Caller;
use crate::descriptors::{Errand, inode};
use crate::dispatch::{self, Dispatch, Sequel};
use crate::library::{self, Library};
use crate::notify::{Call, Listener, Reply};
use crate::poll::{self as polls, Polled};
use crate::profile::Profiles;
use crate::waiting::{Purpose, Wait, Waits};

/// `ERESTARTSYS`: the kernel starts the call again or gives `EINTR`, as the signal's handler asks.
const RESTART: Errno = Errno::from_raw_os_error(512);

/// `ERESTARTNOHAND`: it starts again only if there is no handler.
const RESTART_UNHANDLED: Errno = Errno::from_raw_os_error(514);

/// An event's data is the number of a thread, or this for the netlink sockets. A blocked call's has `BLOCKED` too.
const NETLINK: u64 = 0;
const BLOCKED: u64 = 1 << 32;

pub struct Supervisor {
    listener: Listener,
    library: Library,
    events: OwnedFd,
    dispatch: Dispatch,
    /// By thread, until it ends.
    callers: HashMap<i32, Rc<Caller>>,
    waits: Waits,
    /// The id of the call in which each thread is blocked.
    blocked: HashMap<i32, u64>,
}

fn ready(set: &OwnedFd) -> Vec<u64> {
    let mut events = Vec::with_capacity(256);
    let _ = epoll::wait(set, spare_capacity(&mut events), Some(&Timespec::default()));
    events.iter().map(|event| { event.data }.u64()).collect()
}

/// A call that has only just come is not worth the look.
fn is_interrupted(caller: &Caller, since: Instant) -> bool {
    since.elapsed() > Duration::from_millis(1) && caller.is_signalled()
}

impl Supervisor {
    pub fn new(listener: Listener, library: Library, profiles: Profiles) -> Result<Self> {
        let (events, dispatch) = (epoll::create(epoll::CreateFlags::CLOEXEC)?, Dispatch::new(profiles)?);
        epoll::add(&events, &dispatch.netlink_events, EventData::new_u64(NETLINK), EventFlags::IN)?;
        Ok(Self {
            listener,
            library,
            events,
            dispatch,
            callers: HashMap::new(),
            waits: Waits::default(),
            blocked: HashMap::new(),
        })
    }

    pub fn run(mut self) {
        loop {
            // With nothing else to wait for, one call less. Deaths only free memory then, and `meet` sees to them.
            if self.waits.next_look().is_none()
                && !self.dispatch.has_netlinks()
                && let Some(call) = self.listener.receive()
            {
                self.begin(call);
                continue;
            }
            let timeout = self
                .waits
                .next_look()
                .and_then(|look| Timespec::try_from(look.saturating_duration_since(Instant::now())).ok());
            // Only `poll` lets a caller hand its processor straight to us.
            let mut watched = [PollFd::new(&self.listener, PollFlags::IN), PollFd::new(&self.events, PollFlags::IN)];
            let _ = poll(&mut watched, timeout.as_ref());
            let [calls, others] = watched.map(|entry| entry.revents());
            // Deaths first, since the next call may want a port that a dead caller's wait still holds.
            if !others.is_empty() {
                ready(&self.events).into_iter().for_each(|data| self.on_event(data));
            }
            if calls.contains(PollFlags::IN)
                && let Some(call) = self.listener.receive()
            {
                self.begin(call);
            } else if calls.contains(PollFlags::HUP) {
                return;
            }
            let now = Instant::now();
            while let Some(wait) = self.waits.take_due(now) {
                self.resume(wait);
            }
        }
    }

    fn on_event(&mut self, data: u64) {
        if data == NETLINK {
            return ready(&self.dispatch.netlink_events)
                .into_iter()
                .for_each(|key| self.dispatch.converse(self.library, key));
        }
        let thread = data as i32;
        if data & BLOCKED == 0 {
            self.forget(thread);
        }
        if let Some(wait) = self.blocked.get(&thread).and_then(|&id| self.waits.remove(id)) {
            self.resume(wait);
        }
    }

    fn forget(&mut self, thread: i32) {
        self.callers.remove(&thread).into_iter().for_each(|caller| _ = epoll::delete(&self.events, &caller.handle));
    }

    /// Looks at the caller anew, since it may be another thread or run another program by now.
    fn meet(&mut self, call: &Call) -> Result<Rc<Caller>> {
        let profile = self.dispatch.profiles.of(call.thread);
        // A thread that is still alive has had its number all along.
        let same =
            self.callers.get(&call.thread).filter(|known| Rc::ptr_eq(&known.profile, &profile) && known.is_alive());
        if let Some(known) = same {
            return Ok(known.clone());
        }
        let dead = ready(&self.events).into_iter().filter(|&data| data != NETLINK && data & BLOCKED == 0);
        dead.for_each(|data| self.on_event(data));
        self.forget(call.thread);
        let caller = Rc::new(Caller::open(call.thread, profile)?);
        if !self.listener.is_waiting(call) {
            return Err(Errno::SRCH);
        }
        if caller.is_exact
            && epoll::add(&self.events, &caller.handle, EventData::new_u64(call.thread as u64), EventFlags::IN).is_ok()
        {
            self.callers.insert(call.thread, caller.clone());
        }
        Ok(caller)
    }

    fn begin(&mut self, call: Call) {
        if dispatch::is_about_process(&call) {
            let reply = self.meet(&call).and_then(|caller| {
                self.dispatch.for_process(Errand {
                    call: &call,
                    caller: &caller,
                    listener: &self.listener,
                    library: self.library,
                })
            });
            return self.answer(&call, reply);
        }
        if polls::is_poll(&call) {
            return self.begin_poll(call);
        }
        let with_copy = |caller: Rc<Caller>| caller.copy(call.int(0)).map(|copy| (caller, copy));
        // What an `ioctl` learns depends on the host, which a new program may have changed.
        let known = self
            .callers
            .get(&call.thread)
            .filter(|_| call.number != libc::SYS_ioctl)
            .cloned()
            .map_or(Err(Errno::SRCH), with_copy);
        match known
            .or_else(|errno| if errno == Errno::SRCH { self.meet(&call).and_then(with_copy) } else { Err(errno) })
        {
            Ok((caller, socket)) => self.attempt(Wait {
                call,
                caller,
                purpose: Purpose::Call { socket, done: 0, deadline: None },
                since: Instant::now(),
            }),
            // The descriptor is bad, or the process closed to us. No socket there leads off the network.
            Err(_) => self.answer(&call, Ok(Reply::Continue)),
        }
    }

    fn begin_poll(&mut self, call: Call) {
        let known = self.callers.get(&call.thread).filter(|caller| caller.is_alive()).cloned();
        let Ok(caller) = known.map_or_else(|| self.meet(&call), Ok) else {
            return self.answer(&call, Ok(Reply::Continue));
        };
        let since = Instant::now();
        match polls::timeout(Errand { call: &call, caller: &caller, listener: &self.listener, library: self.library }) {
            Some(timeout) => self.poll(call, caller, since, timeout.and_then(|timeout| since.checked_add(timeout))),
            None => self.answer(&call, Ok(Reply::Continue)),
        }
    }

    fn poll(&mut self, call: Call, caller: Rc<Caller>, since: Instant, deadline: Option<Instant>) {
        let errand = Errand { call: &call, caller: &caller, listener: &self.listener, library: self.library };
        let reply = match polls::attempt(errand, deadline.is_none_or(|deadline| Instant::now() < deadline)) {
            Ok(Polled::Idle(_)) if is_interrupted(&caller, since) => Err(RESTART_UNHANDLED),
            Ok(Polled::Idle(set)) => {
                self.watch(&call, &set, EventFlags::IN);
                return self.put_aside(Wait { call, caller, purpose: Purpose::Poll { set, deadline }, since });
            }
            Ok(Polled::Ready(count)) => Ok(Reply::Value(count)),
            Ok(Polled::ForKernel) | Err(_) => Ok(Reply::Continue),
        };
        self.answer(&call, reply);
    }

    /// Without this, or if it fails, a wait is tried again only at its next look.
    fn watch(&self, call: &Call, fd: &OwnedFd, events: EventFlags) {
        let _ = epoll::add(&self.events, fd, EventData::new_u64(BLOCKED | call.thread as u64), events);
    }

    fn put_aside(&mut self, wait: Wait) {
        self.blocked.insert(wait.call.thread, wait.call.id);
        self.waits.insert(wait);
    }

    fn answer(&self, call: &Call, reply: Result<Reply>) {
        if reply != Ok(Reply::Sent) {
            self.listener
                .answer(call, reply.map(|reply| if let Reply::Value(value) = reply { Some(value) } else { None }));
        }
    }

    fn resume(&mut self, wait: Wait) {
        if let Purpose::Call { socket: fd, .. } | Purpose::Poll { set: fd, .. } = &wait.purpose {
            let _ = epoll::delete(&self.events, fd);
            self.blocked.remove(&wait.call.thread);
            if !self.listener.is_waiting(&wait.call) {
                return;
            }
        }
        self.attempt(wait);
    }

    fn attempt(&mut self, Wait { call, caller, purpose, since }: Wait) {
        let (socket, mut done, deadline) = match purpose {
            Purpose::Call { socket, done, deadline } => (socket, done, deadline),
            Purpose::Poll { deadline, .. } => return self.poll(call, caller, since, deadline),
            Purpose::Connect(key) => return self.urge(Wait { call, caller, purpose, since }, key),
        };
        let errand = Errand { call: &call, caller: &caller, listener: &self.listener, library: self.library };
        let (reply, sequel) = self.dispatch.for_descriptor(errand, socket, &mut done);
        let (socket, events) = match (sequel, reply) {
            (Sequel::Blocked(socket), Ok(Reply::Wait(events))) => (socket, events),
            (sequel, _) => {
                self.answer(&call, reply);
                if let Sequel::Connecting(key) = sequel {
                    self.waits.insert(Wait { call, caller, purpose: Purpose::Connect(key), since });
                }
                return;
            }
        };
        let limit = || {
            sockopt::socket_timeout(&socket, if events == libc::POLLIN { Timeout::Recv } else { Timeout::Send }).ok()?
        };
        let (deadline, now) = (deadline.or_else(|| since.checked_add(limit()?)), Instant::now());
        let ending = match deadline {
            Some(deadline) if deadline <= now => Some(if events == 0 { Errno::INPROGRESS } else { Errno::AGAIN }),
            _ if !is_interrupted(&caller, since) => None,
            // A call with a time-out is never restarted.
            _ => Some(if deadline.is_some() { Errno::INTR } else { RESTART }),
        };
        if let Some(errno) = ending {
            let key = inode(&socket);
            drop(socket);
            self.answer(&call, if done > 0 { Ok(Reply::Value(done as i64)) } else { Err(errno) });
            if events == 0 {
                self.waits.insert(Wait { call, caller, purpose: Purpose::Connect(key), since });
            }
            return;
        }
        // An event that holds already, and has not helped, would come again at once. The next look serves then.
        let wanted = if events == libc::POLLIN { PollFlags::IN } else { PollFlags::OUT };
        let is_futile = now - since > Duration::from_millis(1)
            && poll(&mut [PollFd::new(&socket, wanted)], Some(&Timespec::default())) != Ok(0);
        if !is_futile {
            self.watch(&call, &socket, EventFlags::from_bits_retain(wanted.bits().into()));
        }
        self.put_aside(Wait { call, caller, purpose: Purpose::Call { socket, done, deadline }, since });
    }

    /// Moves a pending connect on, as the waits of a program under the library would.
    fn urge(&mut self, wait: Wait, key: u64) {
        let Some(copy) = wait.caller.copy(wait.call.int(0)).ok().filter(|copy| inode(copy) == key) else { return };
        self.library.under(&wait.caller.profile, || self.library.look(copy.as_fd()));
        self.library.forget(copy.as_raw_fd());
        if library::tag(copy.as_fd()).is_some_and(|tag| tag.phase == Phase::SynSent) {
            self.waits.insert(wait);
        }
    }
}
