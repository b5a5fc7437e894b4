//! What is waited for on behalf of callers: the calls that block, and the connects that are pending.

use std::collections::{BTreeSet, HashMap};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::caller::Caller;
use crate::notify::Call;

/// Nothing tells of a signal for a caller, so each is looked at: soon at first, and then seldom.
const FIRST_LOOK: Duration = Duration::from_millis(2);
const SLOWEST_LOOK: Duration = Duration::from_millis(50);
/// With many waiting, each is looked at less often, so that all together take a small part of the time.
const TIME_PER_WAIT: Duration = Duration::from_micros(500);

pub enum Purpose {
    /// The call blocks on our copy of its socket, until `SO_RCVTIMEO` or `SO_SNDTIMEO` ends that.
    Call { socket: OwnedFd, done: usize, deadline: Option<Instant> },
    /// The call is a `poll`, and this epoll set stands for its descriptors.
    Poll { set: OwnedFd, deadline: Option<Instant> },
    /// The call has returned, and the socket with this inode is still connecting. A copy would hide its close.
    Connect(u64),
}

pub struct Wait {
    pub call: Call,
    pub caller: Rc<Caller>,
    pub purpose: Purpose,
    pub since: Instant,
}

/// By the id of the call.
#[derive(Default)]
pub struct Waits {
    all: HashMap<u64, (Instant, Wait)>,
    looks: BTreeSet<(Instant, u64)>,
}

impl Waits {
    pub fn insert(&mut self, wait: Wait) {
        let (now, slowest) = (Instant::now(), SLOWEST_LOOK.max(TIME_PER_WAIT * self.all.len() as u32));
        let mut look = now + ((now - wait.since) / 2).clamp(FIRST_LOOK, slowest);
        if let Purpose::Call { deadline: Some(deadline), .. } | Purpose::Poll { deadline: Some(deadline), .. } =
            wait.purpose
        {
            look = look.min(deadline);
        }
        self.looks.insert((look, wait.call.id));
        self.all.insert(wait.call.id, (look, wait));
    }

    pub fn remove(&mut self, id: u64) -> Option<Wait> {
        let (look, wait) = self.all.remove(&id)?;
        self.looks.remove(&(look, id));
        Some(wait)
    }

    pub fn next_look(&self) -> Option<Instant> {
        self.looks.first().map(|&(look, _)| look)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<Wait> {
        self.remove(self.looks.first().filter(|(look, _)| *look <= now)?.1)
    }
}
