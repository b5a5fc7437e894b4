//! What the faults in force do to the packets of one connection.

use std::time::Duration;

use crate::fault::Kind;
use crate::rules::{Lane, Rules, Subject};

/// The payload of a TCP segment on Ethernet.
pub const SEGMENT: u64 = 1448;
/// Where nothing can be lost, segments travel in groups of this size, which costs less.
const GROUP: u64 = 45 * SEGMENT;
/// A paced link is booked in steps of a two-hundredth of a second.
const STEPS_PER_SECOND: u64 = 200;

/// The sum of the faults that would strike what one side sends.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    /// The longest that the delays can add up to.
    pub delay: Duration,
    /// Bits per second.
    pub rate: Option<u64>,
    pub loses: bool,
    pub slice: Option<u64>,
    pub until_reset: Option<u64>,
}

impl Outlook {
    pub fn of(rules: &Rules, subject: &Subject, side: usize) -> Self {
        let least = |old: Option<u64>, new: u64| Some(old.map_or(new, |old| old.min(new)));
        let mut sum = Self { loses: rules.is_barred(subject.path), ..Self::default() };
        for (kind, passed) in rules.threats(subject, side) {
            match kind {
                Kind::Delay { time, jitter } => sum.delay += time + jitter,
                Kind::Rate(bits) => sum.rate = least(sum.rate, bits),
                Kind::Loss(_) | Kind::Drop => sum.loses = true,
                Kind::Slice(bytes) => sum.slice = least(sum.slice, bytes),
                Kind::ResetAfter(bytes) => sum.until_reset = least(sum.until_reset, bytes.saturating_sub(passed)),
                Kind::Duplicate(_) | Kind::Reorder(_) | Kind::Refuse | Kind::Reset => {}
            }
        }
        sum
    }

    /// Whether every packet arrives at once.
    pub fn is_clear(&self) -> bool {
        self.delay.is_zero() && self.rate.is_none() && !self.loses
    }

    /// The most that a sender may hand to a paced link at once.
    pub fn step(&self) -> u64 {
        self.rate.map_or(u64::MAX, |bits| (bits / 8 / STEPS_PER_SECOND).max(1))
    }

    pub fn packet_size(&self) -> u64 {
        self.step().min(if self.loses { SEGMENT } else { GROUP })
    }
}

/// The way of one packet.
pub struct Trip {
    /// When its last bit has left the sender.
    pub leaves: Duration,
    /// `None` if it is lost.
    pub arrives: Option<Duration>,
    /// The fault that has lost it, or else the last one that has delayed it.
    pub fault: Option<u64>,
}

/// The link as one connection sees it, at one moment.
pub struct Link<'a> {
    pub rules: &'a mut Rules,
    pub subject: &'a mut Subject,
    pub now: Duration,
    /// By the side that sends.
    pub outlooks: [Outlook; 2],
    /// The earliest time at which there is more to do.
    pub wake: Option<Duration>,
}

impl<'a> Link<'a> {
    pub fn new(rules: &'a mut Rules, subject: &'a mut Subject, now: Duration) -> Self {
        rules.draw_lots(subject);
        let outlooks = [0, 1].map(|side| Outlook::of(rules, subject, side));
        Self { rules, subject, now, outlooks, wake: None }
    }

    pub fn wake_at(&mut self, time: Duration) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    /// Whether `time` has come. If it has not, the connection is moved on when it does.
    pub fn has_reached(&mut self, time: Duration) -> bool {
        if time > self.now {
            self.wake_at(time);
        }
        time <= self.now
    }

    /// TCP measures this, and the model knows it.
    pub fn round_trip(&self) -> Duration {
        self.outlooks[0].delay + self.outlooks[1].delay
    }

    /// Sends a packet with `len` bytes of payload. An empty one waits for no paced link.
    pub fn send(&mut self, side: usize, lane: Lane, len: u64) -> Trip {
        let now = self.now;
        let mut leaves = now;
        let mut delay = Duration::ZERO;
        let mut lost = self.rules.is_barred(self.subject.path);
        let mut fault = None;
        self.rules.strike(self.subject, (side, lane), Kind::acts_on_packets, |mut strike| match strike.kind {
            _ if lost => {}
            Kind::Delay { time, jitter } => {
                delay += strike.spread(time, jitter);
                fault = Some(strike.id);
            }
            Kind::Rate(bits) if len > 0 => leaves = leaves.max(strike.pace(bits, len as usize, now)),
            Kind::Loss(share) => {
                lost = strike.chance(share);
                fault = lost.then_some(strike.id).or(fault);
            }
            Kind::Drop => {
                lost = true;
                fault = Some(strike.id);
            }
            _ => {}
        });
        Trip { leaves, arrives: (!lost).then_some(leaves + delay), fault }
    }
}
