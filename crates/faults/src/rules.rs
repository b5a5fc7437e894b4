//! The faults in force: whom each has struck, its random source and its pace.

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use wire::address::EPHEMERAL_PORTS;
use wire::hash::mix;

use crate::fault::{Fault, Kind};
use crate::selector::Path;

/// The flows whose random source a fault remembers. Beyond that they start over.
const MOST_FLOWS: usize = 1 << 16;

/// A fault in force, as `swrap fault ls` shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: u64,
    pub fault: Fault,
    /// The connections and datagrams that it has matched.
    pub hits: u64,
}

pub(crate) struct Active {
    entry: Entry,
    ends_at: Option<Duration>,
    /// The struck connections that are still open. A fault that has reached its count lasts for them.
    open: u64,
    /// When each direction is free again, for a rate.
    free_at: [Duration; 2],
    /// How many flows there have been of each service, and the random source of each flow of datagrams.
    seen: HashMap<Path, u64>,
    random: HashMap<Path, Rng>,
}

impl Active {
    fn is_spent(&self) -> bool {
        self.entry.fault.count.is_some_and(|count| self.entry.hits >= count)
    }

    /// Ephemeral ports differ from run to run, so a flow is known by its service and its place among that one's flows.
    fn new_random(&mut self, path: Path) -> Rng {
        if self.seen.len().max(self.random.len()) >= MOST_FLOWS {
            (self.seen, self.random) = Default::default();
        }
        let service =
            Path { ports: path.ports.map(|port| if EPHEMERAL_PORTS.contains(&port) { 0 } else { port }), ..path };
        let place = self.seen.entry(service).and_modify(|count| *count += 1).or_default();
        let words = service.hosts.map(u64::from).into_iter().chain(service.ports.map(u64::from)).chain([*place]);
        Rng::with_seed(words.fold(self.entry.fault.seed, mix))
    }
}

/// What one fault keeps for one connection, by the side that sends.
struct Mark {
    id: u64,
    random: [Rng; 2],
    passed: [u64; 2],
}

/// A connection, as the faults know it. Side 0 is the client.
pub struct Subject {
    path: Path,
    marks: Vec<Mark>,
}

impl Subject {
    pub fn new(path: Path) -> Self {
        Self { path, marks: Vec::new() }
    }
}

/// One fault at work on one piece of traffic.
pub(crate) struct Strike<'a> {
    pub kind: Kind,
    pub free_at: &'a mut Duration,
    random: &'a mut Rng,
}

impl Strike<'_> {
    pub fn chance(&mut self, share: f64) -> bool {
        self.random.f64() < share
    }

    pub fn spread(&mut self, time: Duration, jitter: Duration) -> Duration {
        (time + (2 * jitter).mul_f64(self.random.f64())).saturating_sub(jitter)
    }

    /// Books `len` bytes that are ready `at` on the link, and gives the time when the last has left.
    pub fn pace(&mut self, bits: u64, len: usize, at: Duration) -> Duration {
        *self.free_at = at.max(*self.free_at) + Duration::from_secs_f64(len as f64 * 8.0 / bits as f64);
        *self.free_at
    }
}

#[derive(Default)]
pub struct Rules {
    active: Vec<Active>,
    last_id: u64,
    epoch: u64,
}

impl Rules {
    /// Gives the fault's number.
    pub fn add(&mut self, fault: Fault, now: Duration) -> u64 {
        self.last_id += 1;
        self.epoch += 1;
        self.active.push(Active {
            ends_at: fault.lasts.map(|lasts| now + lasts),
            entry: Entry { id: self.last_id, fault, hits: 0 },
            open: 0,
            free_at: [now; 2],
            seen: HashMap::new(),
            random: HashMap::new(),
        });
        self.last_id
    }

    fn remove(&mut self, ended: impl Fn(&Active) -> bool) -> bool {
        let before = self.active.len();
        self.active.retain(|active| !ended(active));
        self.epoch += u64::from(self.active.len() < before);
        self.active.len() < before
    }

    /// Removes one fault or all, and tells whether there was any.
    pub fn clear(&mut self, id: Option<u64>) -> bool {
        self.remove(|active| id.is_none_or(|id| id == active.entry.id))
    }

    /// Removes the faults whose time or count is up, and tells when the next one's time will be.
    pub fn expire(&mut self, now: Duration) -> Option<Duration> {
        self.remove(|active| active.ends_at.is_some_and(|end| end <= now) || active.is_spent() && active.open == 0);
        self.active.iter().filter_map(|active| active.ends_at).min()
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.active.iter().map(|active| &active.entry)
    }

    /// Changes when a fault comes or goes. Every connection must then be moved on.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// For a connection that is over.
    pub fn release(&mut self, subject: &mut Subject) {
        for mark in subject.marks.drain(..) {
            self.active.iter_mut().filter(|active| active.entry.id == mark.id).for_each(|active| active.open -= 1);
        }
    }

    /// The faults that would strike what `side` sends, with the bytes that each has seen. This counts no hit.
    pub(crate) fn threats<'a>(&'a self, subject: &'a Subject, side: usize) -> impl Iterator<Item = (Kind, u64)> + 'a {
        self.active.iter().filter_map(move |active| {
            active.entry.fault.selector.direction(subject.path.of_side(side))?;
            let passed = subject.marks.iter().find(|mark| mark.id == active.entry.id).map(|mark| mark.passed[side]);
            Some((active.entry.fault.kind, passed.or((!active.is_spent()).then_some(0))?))
        })
    }

    /// Calls `strike` for each fault of a `wanted` kind that matches `len` bytes from `side`, in order.
    pub(crate) fn strike(
        &mut self,
        subject: &mut Subject,
        (side, len): (usize, usize),
        wanted: impl Fn(Kind) -> bool,
        mut strike: impl FnMut(Strike<'_>),
    ) {
        subject.marks.retain(|mark| self.active.iter().any(|active| active.entry.id == mark.id));
        for active in self.active.iter_mut().filter(|active| wanted(active.entry.fault.kind)) {
            let Some(direction) = active.entry.fault.selector.direction(subject.path.of_side(side)) else { continue };
            let id = active.entry.id;
            if !subject.marks.iter().any(|mark| mark.id == id) && !active.is_spent() {
                (active.entry.hits, active.open) = (active.entry.hits + 1, active.open + 1);
                let mut random = active.new_random(subject.path);
                subject.marks.push(Mark { id, random: [random.fork(), random], passed: [0; 2] });
            }
            if let Some(mark) = subject.marks.iter_mut().find(|mark| mark.id == id) {
                mark.passed[side] += len as u64;
                strike(Strike {
                    kind: active.entry.fault.kind,
                    free_at: &mut active.free_at[direction],
                    random: &mut mark.random[side],
                });
            }
        }
    }

    /// Whether a fault of a `wanted` kind strikes what `side` sends.
    pub(crate) fn hits(&mut self, subject: &mut Subject, side: usize, wanted: impl Fn(Kind) -> bool) -> bool {
        let mut hit = false;
        self.strike(subject, (side, 0), wanted, |_| hit = true);
        hit
    }

    /// Calls `strike` for each fault that matches a datagram, in order, for as long as it says that the datagram goes
    /// on.
    pub(crate) fn strike_datagram(&mut self, path: Path, mut strike: impl FnMut(Strike<'_>) -> bool) {
        for active in self.active.iter_mut().filter(|active| !active.is_spent()) {
            let kind = active.entry.fault.kind;
            let for_streams = matches!(kind, Kind::Slice(_) | Kind::Reset | Kind::ResetAfter(_));
            let Some(direction) = active.entry.fault.selector.direction(path).filter(|_| !for_streams) else {
                continue;
            };
            active.entry.hits += 1;
            let mut random = active.random.remove(&path).unwrap_or_else(|| active.new_random(path));
            let goes_on = strike(Strike { kind, free_at: &mut active.free_at[direction], random: &mut random });
            active.random.insert(path, random);
            if !goes_on {
                break;
            }
        }
    }
}
