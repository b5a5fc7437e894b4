//! Datagrams under faults: which are lost, and when the others arrive.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::fault::Kind;
use crate::rules::Rules;
use crate::selector::Path;

/// What may wait for a paced link, and what may be in flight in all. Each datagram counts a little more than its bytes.
const LINK_QUEUE: usize = 256 << 10;
const MOST_HELD: usize = 32 << 20;
const PIECE: usize = 256;
/// How long a reordered datagram waits for one to pass it.
const MOMENT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    Lost,
    /// `take_due` will give it.
    Held,
    ArrivesNow {
        is_refused: bool,
    },
}

/// A time, and a number that keeps the order among equal ones.
type Place = (Duration, u64);

pub struct Post<T> {
    queue: BTreeMap<Place, (Path, usize, T)>,
    /// The datagram of each flow that waits to be passed.
    yielding: HashMap<Path, Place>,
    held: usize,
    count: u64,
}

impl<T> Default for Post<T> {
    fn default() -> Self {
        Self { queue: BTreeMap::new(), yielding: HashMap::new(), held: 0, count: 0 }
    }
}

impl<T> Post<T> {
    /// Decides about a datagram of `len` bytes. `copy` makes what `take_due` is to give for it, and is told whether a
    /// fault refuses the datagram when it arrives.
    pub fn offer(
        &mut self,
        rules: &mut Rules,
        path: Path,
        len: usize,
        now: Duration,
        copy: impl Fn(bool) -> T,
    ) -> Passage {
        if rules.is_barred(path) {
            return Passage::Lost;
        }
        let mut due = now;
        let mut copies = 1_usize;
        let mut yields = false;
        let mut is_refused = false;
        rules.strike_datagram(path, |mut strike| {
            let waiting = strike.free_at.saturating_sub(now).as_secs_f64();
            match strike.kind {
                Kind::Delay { time, jitter } => due += strike.spread(time, jitter),
                Kind::Rate(bits) if waiting * bits as f64 / 8.0 > LINK_QUEUE as f64 => copies = 0,
                Kind::Rate(bits) => due += strike.pace(bits, len * copies, now) - now,
                Kind::Loss(share) => copies = (0..copies).filter(|_| !strike.chance(share)).count(),
                Kind::Duplicate(share) => copies += (0..copies.min(64)).filter(|_| strike.chance(share)).count(),
                Kind::Reorder(share) => yields |= strike.chance(share),
                Kind::Refuse => is_refused = true,
                _ => copies = 0,
            }
            copies > 0
        });
        if copies == 0 {
            return Passage::Lost;
        }
        let passed = self.yielding.remove(&path).and_then(|place| Some((place.0, self.queue.remove(&place)?)));
        let yields = yields && passed.is_none();
        if due == now && copies == 1 && !yields && passed.is_none() {
            return Passage::ArrivesNow { is_refused };
        }
        for _ in 0..copies {
            if self.held + len + PIECE <= MOST_HELD {
                self.held += len + PIECE;
                let place = self.put(if yields { due + MOMENT } else { due }, (path, len, copy(is_refused)));
                self.yielding.extend(yields.then_some((path, place)));
            }
        }
        if let Some((late, datagram)) = passed {
            self.put(due.max(late - MOMENT), datagram);
        }
        Passage::Held
    }

    fn put(&mut self, due: Duration, datagram: (Path, usize, T)) -> Place {
        self.count += 1;
        self.queue.insert((due, self.count), datagram);
        (due, self.count)
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.queue.first_key_value().map(|(place, _)| place.0)
    }

    pub fn take_due(&mut self, now: Duration) -> Option<T> {
        let (place, (path, len, datagram)) =
            self.queue.first_entry().filter(|first| first.key().0 <= now)?.remove_entry();
        if self.yielding.get(&path) == Some(&place) {
            self.yielding.remove(&path);
        }
        self.held -= len + PIECE;
        Some(datagram)
    }
}
