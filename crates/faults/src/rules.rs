//! The faults in force: whom each has struck, its random source and its pace.

use std::collections::{BTreeMap, BTreeSet, HashMap};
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
    /// A flow that the fault's share spares has none.
    random: HashMap<Path, Option<Rng>>,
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

    /// Draws whether a new flow is among the share that the fault strikes.
    fn picks(&mut self, path: Path) -> bool {
        self.entry.fault.share.is_none_or(|share| self.new_random(path).f64() < share)
    }

    /// The random source of a flow of datagrams. Its two directions are struck or spared together.
    fn random_of(&mut self, path: Path) -> Option<Rng> {
        self.random.remove(&path).unwrap_or_else(|| {
            let is_struck = self.random.get(&path.of_side(1)).map(Option::is_some).unwrap_or_else(|| self.picks(path));
            is_struck.then(|| self.new_random(path))
        })
    }
}

/// A side's packets are of two sorts, each with its own random source, so that neither changes the other's choices.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Data,
    Answers,
}

/// What one fault keeps for a connection that it has struck, by the side that sends.
struct Struck {
    id: u64,
    random: [[Rng; 2]; 2],
    passed: [u64; 2],
}

/// A connection, as the faults know it. Side 0 is the client.
pub struct Subject {
    pub path: Path,
    struck: Vec<Struck>,
    /// The faults whose share leaves it out, and the newest for which that has been drawn.
    spared: Vec<u64>,
    drawn: u64,
}

impl Subject {
    pub fn new(path: Path) -> Self {
        Self { path, struck: Vec::new(), spared: Vec::new(), drawn: 0 }
    }

    /// A connection that no fault strikes.
    pub fn immune(path: Path) -> Self {
        Self { drawn: u64::MAX, ..Self::new(path) }
    }

    /// Which of the fault's two directions `side` sends in, if the fault matches that.
    fn direction(&self, active: &Active, side: usize) -> Option<usize> {
        let is_spared = self.drawn == u64::MAX || self.spared.contains(&active.entry.id);
        active.entry.fault.selector.direction(self.path.of_side(side)).filter(|_| !is_spared)
    }
}

/// One fault at work on one piece of traffic.
pub(crate) struct Strike<'a> {
    pub id: u64,
    pub kind: Kind,
    pub free_at: &'a mut Duration,
    passed: &'a mut u64,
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
    /// The faults that have ended since `take_ended`.
    ended: Vec<Entry>,
    /// The hosts that have no power.
    off: BTreeSet<u8>,
    /// For each host that is not on every network, one bit for each that it is on.
    networks: BTreeMap<u8, u64>,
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
        let before = self.ended.len();
        self.ended.extend(self.active.extract_if(.., |active| ended(active)).map(|active| active.entry));
        self.epoch += u64::from(self.ended.len() > before);
        self.ended.len() > before
    }

    /// The faults that were cleared or have run out since the last call.
    pub fn take_ended(&mut self) -> Vec<Entry> {
        std::mem::take(&mut self.ended)
    }

    /// A host without power is a black hole.
    pub fn set_power(&mut self, host: u8, on: bool) {
        let changed = if on { self.off.remove(&host) } else { self.off.insert(host) };
        self.epoch += u64::from(changed);
    }

    /// Hosts whose `networks` have no bit in common cannot reach each other.
    pub fn set_networks(&mut self, host: u8, networks: u64) {
        self.epoch += u64::from(self.networks.insert(host, networks) != Some(networks));
    }

    pub fn is_off(&self, host: u8) -> bool {
        self.off.contains(&host)
    }

    pub(crate) fn is_barred(&self, Path { hosts, .. }: Path) -> bool {
        let [from, to] = hosts.map(|host| self.networks.get(&host).copied().unwrap_or(u64::MAX));
        from & to == 0 && hosts[0] != hosts[1] || hosts.iter().any(|host| self.off.contains(host))
    }

    /// Whether any datagram could be struck.
    pub fn threatens_datagrams(&self) -> bool {
        let strikes = |Entry { fault, .. }: &Entry| fault.kind.strikes_datagrams() && fault.selector.tcp != Some(true);
        let shared = self.networks.values().fold(u64::MAX, |shared, networks| shared & networks);
        self.entries().any(strikes) || !self.off.is_empty() || shared == 0
    }

    /// Whether a datagram on `path` could be delayed or lost. This counts no hit.
    pub fn hinders(&self, path: Path) -> bool {
        let hinders =
            |Entry { fault, .. }: &Entry| fault.kind.acts_on_packets() && fault.selector.direction(path).is_some();
        self.is_barred(path) || self.entries().any(hinders)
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
        for struck in subject.struck.drain(..) {
            self.active.iter_mut().filter(|active| active.entry.id == struck.id).for_each(|active| active.open -= 1);
        }
    }

    /// Decides, for each fault that is new to the connection, whether its share includes it.
    pub(crate) fn draw_lots(&mut self, subject: &mut Subject) {
        if subject.drawn >= self.last_id {
            return;
        }
        let is_active = |id: u64| self.entries().any(|entry| entry.id == id);
        subject.struck.retain(|struck| is_active(struck.id));
        subject.spared.retain(|&id| is_active(id));
        for active in self.active.iter_mut().filter(|active| active.entry.id > subject.drawn) {
            if [0, 1].into_iter().any(|side| subject.direction(active, side).is_some()) && !active.picks(subject.path) {
                subject.spared.push(active.entry.id);
            }
        }
        subject.drawn = self.last_id;
    }

    /// The faults that would strike what `side` sends, with the bytes that each has seen. This counts no hit.
    pub(crate) fn threats<'a>(&'a self, subject: &'a Subject, side: usize) -> impl Iterator<Item = (Kind, u64)> + 'a {
        self.active.iter().filter_map(move |active| {
            subject.direction(active, side)?;
            let passed = subject.struck.iter().find(|it| it.id == active.entry.id).map(|it| it.passed[side]);
            Some((active.entry.fault.kind, passed.or((!active.is_spent()).then_some(0))?))
        })
    }

    /// Calls `strike` for each fault of a `wanted` kind that matches what `side` sends, in order.
    pub(crate) fn strike(
        &mut self,
        subject: &mut Subject,
        (side, lane): (usize, Lane),
        wanted: impl Fn(Kind) -> bool,
        mut strike: impl FnMut(Strike<'_>),
    ) {
        for active in self.active.iter_mut().filter(|active| wanted(active.entry.fault.kind)) {
            let Some(direction) = subject.direction(active, side) else { continue };
            let id = active.entry.id;
            if !subject.struck.iter().any(|struck| struck.id == id) && !active.is_spent() {
                active.entry.hits += 1;
                active.open += 1;
                let mut source = active.new_random(subject.path);
                let random = [(); 2].map(|()| [source.fork(), source.fork()]);
                subject.struck.push(Struck { id, random, passed: [0; 2] });
            }
            if let Some(struck) = subject.struck.iter_mut().find(|struck| struck.id == id) {
                strike(Strike {
                    id,
                    kind: active.entry.fault.kind,
                    free_at: &mut active.free_at[direction],
                    passed: &mut struck.passed[side],
                    random: &mut struck.random[side][lane as usize],
                });
            }
        }
    }

    /// Counts `len` new bytes from `side`, for the faults that act on the stream and not on its packets.
    pub(crate) fn count_bytes(&mut self, subject: &mut Subject, side: usize, len: u64) {
        let wanted = |kind| matches!(kind, Kind::Slice(_) | Kind::ResetAfter(_));
        self.strike(subject, (side, Lane::Data), wanted, |strike| *strike.passed += len);
    }

    /// The number of a fault of this kind that strikes what `side` sends.
    pub(crate) fn hit(&mut self, subject: &mut Subject, side: usize, wanted: Kind) -> Option<u64> {
        let mut hit = None;
        self.strike(subject, (side, Lane::Data), |kind| kind == wanted, |strike| hit = Some(strike.id));
        hit
    }

    /// Calls `strike` for each fault that matches a datagram, in order, for as long as it says that the datagram goes
    /// on.
    pub(crate) fn strike_datagram(&mut self, path: Path, mut strike: impl FnMut(Strike<'_>) -> bool) {
        for active in self.active.iter_mut().filter(|active| !active.is_spent()) {
            let Entry { id, fault: Fault { kind, ref selector, .. }, .. } = active.entry;
            let Some(direction) = selector.direction(path).filter(|_| kind.strikes_datagrams()) else { continue };
            let mut source = active.random_of(path);
            let goes_on = source.as_mut().is_none_or(|random| {
                active.entry.hits += 1;
                strike(Strike { id, kind, free_at: &mut active.free_at[direction], passed: &mut 0, random })
            });
            active.random.insert(path, source);
            if !goes_on {
                break;
            }
        }
    }
}
