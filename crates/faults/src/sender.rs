//! TCP's sender, in sequence numbers alone: what is in flight, what is lost, and when to send again.
//!
//! The link keeps packets in order. So an acknowledgement settles every transmission up to the one that it answers,
//! which is what Linux gets from SACK and RACK.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use wire::relay::Congestion;

use crate::congestion::Window;
use crate::link::SEGMENT;

/// What Linux's largest send buffer holds.
pub const MOST_UNACKNOWLEDGED: u64 = 3 << 20;
/// Bounds the memory of a program that writes single bytes.
const MOST_IN_FLIGHT: usize = 1 << 13;
/// Linux adds the first to the round trip for its retransmission time-out, and doubles that up to the second.
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_SLACK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub struct Ack {
    /// The number of the newest transmission that has arrived.
    pub serial: u64,
    /// All before this has arrived.
    pub received: u64,
    /// The receiver has room up to here.
    pub edge: u64,
}

struct Transmission {
    serial: u64,
    range: Range<u64>,
    leaves: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Open,
    /// A tail loss probe has gone.
    Probed,
    /// Losses are being repaired. That ends when `Sender::repaired_at` is acknowledged.
    Recovery,
    /// The timer has run out, and nothing has been heard since.
    TimedOut,
    /// Slow start after a time-out, which ends like `Recovery`.
    Restart,
}

#[derive(Default)]
pub struct Sender {
    pub control: Congestion,
    acknowledged: u64,
    next: u64,
    edge: u64,
    serial: u64,
    flight: VecDeque<Transmission>,
    bytes_in_flight: u64,
    /// The ends of the lost ranges, by their starts.
    lost: BTreeMap<u64, u64>,
    window: Window,
    /// The congestion window was the limit when the sender last stopped. Only then does it grow.
    pub fills_window: bool,
    phase: Phase,
    repaired_at: u64,
    /// The retransmission timer runs from here.
    armed: Duration,
    timeouts: u32,
}

impl Sender {
    /// A sender all of whose bytes up to `next` are acknowledged, and that has learnt nothing of its link.
    pub fn restart(&mut self, next: u64, edge: u64) {
        *self = Self { control: self.control, acknowledged: next, next, edge, serial: self.serial, ..Self::default() };
    }

    pub fn next(&self) -> u64 {
        self.next
    }

    pub fn unacknowledged(&self) -> u64 {
        self.next - self.acknowledged
    }

    /// What the congestion window has room for, in whole segments.
    pub fn allowance(&self) -> u64 {
        if self.phase == Phase::TimedOut || self.flight.len() >= MOST_IN_FLIGHT {
            return 0;
        }
        let free = (self.window.size() as u64 * SEGMENT).saturating_sub(self.bytes_in_flight);
        free - free % SEGMENT
    }

    /// What the receiver and the send buffer have room for.
    pub fn room(&self) -> u64 {
        self.edge.min(self.acknowledged + MOST_UNACKNOWLEDGED).saturating_sub(self.next)
    }

    /// Gives `len` new bytes their numbers.
    pub fn extend(&mut self, len: u64, now: Duration, round_trip: Duration) -> Range<u64> {
        if self.unacknowledged() == 0 {
            // Linux forgets its window when it has been idle for a time-out.
            if self.control == Congestion::Cubic && now > self.armed + round_trip + LEAST_TIMEOUT {
                self.window = Window::default();
            }
            self.timeouts = 0;
        }
        if self.unacknowledged() == 0 || self.phase == Phase::Open {
            self.armed = now;
        }
        self.next += len;
        self.next - len..self.next
    }

    /// Notes that `range` goes out, and gives the transmission's number. An empty range is a probe.
    pub fn transmit(&mut self, range: Range<u64>, leaves: Duration) -> u64 {
        self.serial += 1;
        if !range.is_empty() {
            self.bytes_in_flight += range.end - range.start;
            self.flight.push_back(Transmission { serial: self.serial, range, leaves });
        }
        self.serial
    }

    /// Up to `most` bytes that are to go again. `has_arrived` stands for the receiver's selective acknowledgements.
    pub fn take_lost(&mut self, most: u64, has_arrived: impl Fn(&Range<u64>) -> bool) -> Option<Range<u64>> {
        let mut lost = std::iter::from_fn(|| self.lost.pop_first()).map(|(start, end)| start..end);
        let range = lost.find(|range| !has_arrived(range))?;
        let cut = range.end.min(range.start + most);
        if cut < range.end {
            self.note_lost(cut..range.end);
        }
        Some(range.start..cut)
    }

    pub fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    fn note_lost(&mut self, range: Range<u64>) {
        let end = self.lost.entry(range.start).or_default();
        *end = range.end.max(*end);
    }

    /// Tells whether the acknowledgement has made room or progress, and whether it begins a recovery.
    pub fn hear(
        &mut self,
        ack: Ack,
        has_arrived: impl Fn(&Range<u64>) -> bool,
        (now, round_trip): (Duration, Duration),
    ) -> Heard {
        let progress = ack.received > self.acknowledged || ack.edge > self.edge;
        self.acknowledged = self.acknowledged.max(ack.received);
        self.edge = self.edge.max(ack.edge);
        let mut arrived = 0;
        let mut finds_loss = false;
        while let Some(Transmission { range, .. }) = self.flight.pop_front_if(|sent| sent.serial <= ack.serial) {
            self.bytes_in_flight -= range.end - range.start;
            if has_arrived(&range) {
                arrived += range.end - range.start;
            } else {
                self.note_lost(range);
                finds_loss = true;
            }
        }
        if progress || arrived > 0 {
            self.armed = now;
            self.timeouts = 0;
        }
        let grows = self.phase != Phase::Recovery || self.control == Congestion::Bbr;
        if grows && self.fills_window {
            self.window.grow(arrived as f64 / SEGMENT as f64, now, round_trip);
        }
        self.phase = match self.phase {
            Phase::TimedOut | Phase::Restart if self.acknowledged < self.repaired_at => Phase::Restart,
            Phase::Recovery if self.acknowledged < self.repaired_at => Phase::Recovery,
            _ => Phase::Open,
        };
        let begins_recovery = finds_loss && self.phase == Phase::Open;
        if begins_recovery {
            self.window.shrink(self.control, false);
            self.phase = Phase::Recovery;
            self.repaired_at = self.next;
        }
        Heard { progress, begins_recovery }
    }

    fn timeout(&self, round_trip: Duration) -> Duration {
        ((round_trip + LEAST_TIMEOUT) * (1 << self.timeouts.min(10))).min(LONGEST_TIMEOUT.max(round_trip * 2))
    }

    /// When the timer runs out, if there is something unacknowledged or the receiver's window is closed.
    pub fn deadline(&self, round_trip: Duration) -> Duration {
        let since = self.flight.front().map_or(self.armed, |oldest| self.armed.max(oldest.leaves));
        let timeout = self.timeout(round_trip);
        if self.phase != Phase::Open || self.unacknowledged() == 0 {
            return since + timeout;
        }
        // A single segment may be waiting for a delayed acknowledgement.
        let slack = if self.bytes_in_flight <= SEGMENT { LEAST_TIMEOUT } else { PROBE_SLACK };
        since + timeout.min(2 * round_trip + slack)
    }

    /// What is sent when the timer has run out: the newest segment as a probe, the oldest again, or an empty probe.
    pub fn time_out(&mut self, now: Duration) -> Range<u64> {
        self.armed = now;
        let len = self.unacknowledged().min(SEGMENT);
        match self.phase {
            _ if len == 0 => {}
            Phase::Open => {
                self.phase = Phase::Probed;
                return self.next - len..self.next;
            }
            Phase::TimedOut => {}
            Phase::Probed | Phase::Recovery | Phase::Restart => {
                self.window.shrink(self.control, true);
                self.phase = Phase::TimedOut;
                self.repaired_at = self.next;
            }
        }
        self.timeouts += 1;
        self.acknowledged..self.acknowledged + len
    }

    /// For a link that is no longer paced.
    pub fn forget_pace(&mut self, now: Duration) {
        self.flight.iter_mut().for_each(|sent| sent.leaves = sent.leaves.min(now));
    }
}

pub struct Heard {
    /// More is acknowledged, or the receiver has more room.
    pub progress: bool,
    /// The first lost segment then goes again at once, whatever the window says.
    pub begins_recovery: bool,
}
