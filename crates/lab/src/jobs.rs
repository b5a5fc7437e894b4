//! The verbs that signal hosts' processes and then wait for the effect. A process may fork meanwhile, so each looks again
//! until it finds nothing left to do.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use libc::{SIGCONT, SIGKILL, SIGSTOP};

use crate::control::Caller;
use crate::hosts::Hosts;
use crate::processes::{self, Member};
use crate::protocol::Verb;

const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// A process that has not died so long after `SIGKILL` is stuck in the kernel.
const TIME_TO_DIE: Duration = Duration::from_secs(30);
/// A process that has not stopped by then sleeps in the kernel, as in `vfork`, and will stop as soon as it wakes.
const TIME_TO_STOP: Duration = Duration::from_millis(500);

/// How a host's processes are asked to end.
pub struct Notice {
    pub signal: i32,
    /// The time after which the processes are killed.
    pub grace: Duration,
    /// The hosts whose services depend on this one's. If the same job ends those, they go first.
    pub dependents: Vec<u8>,
}

pub struct Job {
    pub verb: Verb,
    pub hosts: BTreeMap<u8, Notice>,
    pub caller: Option<Caller>,
    /// The process that has asked, which may be one of the hosts' own.
    pub spared: Option<u32>,
    pub due: Duration,
    begun: Duration,
    pause: Duration,
    told: HashSet<u32>,
    /// When each host's turn to end came, counted from `begun`.
    turns: HashMap<u8, Duration>,
}

impl Job {
    pub fn new(verb: Verb, hosts: BTreeMap<u8, Notice>, now: Duration) -> Self {
        let (told, turns) = Default::default();
        Self { verb, hosts, caller: None, spared: None, due: now, begun: now, pause: FIRST_PAUSE, told, turns }
    }

    fn members<'a>(&'a self, hosts: &'a Hosts) -> impl Iterator<Item = Member> + 'a {
        hosts.processes(|host| self.hosts.contains_key(&host)).filter(|member| Some(member.process.pid) != self.spared)
    }

    pub fn signal_all(&self, hosts: &Hosts, signal: i32) -> Result<(), String> {
        self.members(hosts).try_for_each(|member| member.signal(signal))
    }

    /// Tells whether the job is done.
    pub fn step(&mut self, hosts: &Hosts, now: Duration) -> Result<bool, String> {
        self.due = now + self.pause;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        let elapsed = now - self.begun;
        match self.verb {
            Verb::Pause => self.stop_all(hosts, elapsed),
            Verb::Unpause | Verb::Start => self.signal_all(hosts, SIGCONT).map(|()| true),
            Verb::Stop | Verb::Restart | Verb::Kill | Verb::Poweroff => self.end_all(hosts, elapsed),
        }
    }

    fn end_all(&mut self, hosts: &Hosts, elapsed: Duration) -> Result<bool, String> {
        let alive: Vec<_> = self.members(hosts).map(|member| (member.process.pid, member.host)).collect();
        // What a process starts while it shuts down is left alone for as long as that process lives.
        let busy: HashSet<_> = alive.iter().filter(|(pid, _)| self.told.contains(pid)).map(|&(_, host)| host).collect();
        self.give_turns(&alive.iter().map(|&(_, host)| host).collect(), elapsed);
        let mut told = Vec::new();
        for member in self.members(hosts).take(alive.len()) {
            let Some(elapsed) = self.turns.get(&member.host).map(|&turn| elapsed - turn) else { continue };
            let Notice { signal, grace, .. } = self.hosts[&member.host];
            if elapsed > grace + TIME_TO_DIE {
                return Err(format!("{} ({}) does not die", member.process.name, member.process.pid));
            } else if elapsed >= grace {
                member.signal(SIGKILL)?;
            } else if !busy.contains(&member.host) {
                member.signal(signal).and_then(|()| member.signal(SIGCONT))?;
                told.push(member.process.pid);
            }
        }
        self.told.extend(told);
        Ok(alive.is_empty())
    }

    fn give_turns(&mut self, alive: &HashSet<u8>, elapsed: Duration) {
        let is_needed = |host: &u8| self.hosts[host].dependents.iter().any(|dependent| alive.contains(dependent));
        // Several compose files in one lab can form a cycle, in which nobody would go first.
        let keeps_order = matches!(self.verb, Verb::Stop | Verb::Restart) && !alive.iter().all(is_needed);
        for &host in alive.iter().filter(|host| !(keeps_order && is_needed(host))) {
            self.turns.entry(host).or_insert(elapsed);
        }
    }

    fn stop_all(&mut self, hosts: &Hosts, elapsed: Duration) -> Result<bool, String> {
        let mut pids = Vec::new();
        let mut have_stopped = true;
        for member in self.members(hosts) {
            have_stopped &= member.is_stopped;
            pids.push(member.process.pid);
            member.signal(SIGSTOP)?;
        }
        if elapsed > TIME_TO_STOP {
            return Ok(true);
        }
        if have_stopped && !pids.is_empty() && processes::may_hold_lock(&hosts.network, &pids) {
            self.pause = FIRST_PAUSE;
            return self.signal_all(hosts, SIGCONT).map(|()| false);
        }
        Ok(have_stopped)
    }
}
