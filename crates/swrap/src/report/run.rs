//! What the events add up to.

use std::collections::{BTreeMap, HashMap};

use lab::events::{Ending, Event, Kind, Outcome};
use lab::protocol::HostState;

use crate::{events, table};

/// Beyond these, pairs are counted together and steps are left out, so that the page stays small.
const MOST_PAIRS: usize = 20_000;
pub const MOST_STEPS: usize = 1000;
/// The name of the row for the callers of published ports.
const OUTSIDE: &str = "(outside)";

/// Text that a program may have chosen, fit to stand in a page.
pub fn escaped(text: &str) -> String {
    const LONGEST: usize = 300;
    let text: String = table::plain(text.as_bytes()).chars().take(LONGEST).collect();
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// A connect or a connection that has failed.
pub struct Mark {
    pub time: f64,
    pub is_by_fault: bool,
}

pub struct Row {
    pub name: String,
    /// Each holds from its time on.
    pub states: Vec<(f64, HostState)>,
    pub marks: Vec<Mark>,
}

pub struct Fault {
    pub id: u64,
    pub words: String,
    pub seed: u64,
    /// None stands for all.
    pub hosts: Vec<String>,
    pub start: f64,
    /// With its hits.
    pub end: Option<(f64, u64)>,
}

#[derive(Default)]
pub struct Talk {
    pub connected: u64,
    pub failed: BTreeMap<Outcome, u64>,
    /// The connections that ended in a reset or a time-out.
    pub broken: u64,
    pub bytes: [u64; 2],
}

impl Talk {
    pub fn failures(&self) -> u64 {
        self.failed.values().sum()
    }
}

/// Times are seconds since the first event.
#[derive(Default)]
pub struct Run {
    /// In seconds since 1970.
    pub begun: Option<f64>,
    pub length: f64,
    pub rows: Vec<Row>,
    places: HashMap<String, usize>,
    pub faults: Vec<Fault>,
    /// By the client's row and the server's name and port.
    pub talks: HashMap<(usize, String), Talk>,
    /// All that is no connection: its time, its host, its kind and the rest.
    pub steps: Vec<(f64, String, &'static str, String)>,
    pub datagrams: u64,
    pub unlisted: u64,
}

impl Run {
    fn row(&mut self, host: Option<&str>) -> usize {
        let name = host.unwrap_or(OUTSIDE);
        self.places.get(name).copied().unwrap_or_else(|| {
            self.places.insert(name.into(), self.rows.len());
            self.rows.push(Row { name: name.into(), states: Vec::new(), marks: Vec::new() });
            self.rows.len() - 1
        })
    }

    fn talk(&mut self, row: usize, to: String) -> &mut Talk {
        let key = (row, to);
        let key =
            if self.talks.len() < MOST_PAIRS || self.talks.contains_key(&key) { key } else { (row, "others".into()) };
        self.talks.entry(key).or_default()
    }

    pub fn add(&mut self, Event { time, kind, host }: Event) {
        let time = (time - *self.begun.get_or_insert(time)).max(self.length);
        self.length = time;
        match kind {
            Kind::Connect { to, outcome, fault, .. } => {
                let row = self.row(host.as_deref());
                let talk = self.talk(row, to);
                if outcome == Outcome::Connected {
                    talk.connected += 1;
                } else {
                    *talk.failed.entry(outcome).or_default() += 1;
                    self.rows[row].marks.push(Mark { time, is_by_fault: fault.is_some() });
                }
            }
            Kind::Close { to, sent, received, ending, .. } => {
                let row = self.row(host.as_deref());
                let talk = self.talk(row, to);
                talk.bytes = [talk.bytes[0].saturating_add(sent), talk.bytes[1].saturating_add(received)];
                talk.broken += u64::from(ending != Ending::Closed);
            }
            kind => self.add_step(time, kind, host),
        }
    }

    fn add_step(&mut self, time: f64, kind: Kind, host: Option<String>) {
        if self.steps.len() < MOST_STEPS && kind != Kind::Unknown {
            let (word, rest) = events::describe(&kind);
            self.steps.push((time, host.clone().unwrap_or_default(), word, rest));
        }
        let state = match kind {
            Kind::Start { .. } | Kind::Unpause | Kind::Forward { .. } => HostState::Running,
            Kind::Exit { state, .. } => state,
            Kind::Stop | Kind::Kill { signal: libc::SIGKILL } => HostState::Stopped,
            Kind::Pause => HostState::Paused,
            Kind::Poweroff => HostState::Off,
            kind => return self.add_to_lab(time, kind),
        };
        let row = self.row(host.as_deref());
        self.rows[row].states.push((time, state));
    }

    fn add_to_lab(&mut self, time: f64, kind: Kind) {
        match kind {
            Kind::Fault { fault, words, seed, hosts } => {
                self.faults.push(Fault { id: fault, words, seed, hosts, start: time, end: None })
            }
            Kind::Clear { fault, hits } => {
                if let Ok(index) = self.faults.binary_search_by_key(&fault, |it| it.id) {
                    self.faults[index].end = Some((time, hits));
                }
            }
            Kind::Down { datagrams, unlisted } => {
                self.datagrams = datagrams.into_values().map(u64::from).sum();
                self.unlisted = unlisted;
            }
            _ => {}
        }
    }
}
