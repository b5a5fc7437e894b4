//! How long a connect takes, and how it ends.

use std::time::Duration;

use crate::fault::Kind;
use crate::rules::{Rules, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Until then, or else until the faults change.
    Wait(Option<Duration>),
    /// The listener decides.
    Call,
    Refuse,
}

#[derive(Default)]
pub struct Handshake {
    lost: u32,
    /// When the next SYN goes, or when the answer comes.
    due: Duration,
    /// The answer that is on its way.
    answer: Option<Verdict>,
}

impl Handshake {
    pub fn step(&mut self, subject: &mut Subject, rules: &mut Rules, now: Duration) -> Verdict {
        if [0, 1].into_iter().any(|side| rules.hits(subject, side, Kind::cuts)) {
            *self = Self::default();
            return Verdict::Wait(None);
        }
        if ![0, 1].into_iter().any(|side| rules.threats(subject, side).any(|(kind, _)| kind.slows())) {
            self.due = now;
        }
        if self.answer.is_none() && self.due <= now {
            self.send(subject, rules, now);
        }
        self.answer.filter(|_| self.due <= now).unwrap_or(Verdict::Wait(Some(self.due)))
    }

    fn send(&mut self, subject: &mut Subject, rules: &mut Rules, now: Duration) {
        let mut trip = Duration::ZERO;
        let mut lost = false;
        for side in [0, 1] {
            let wanted = |kind| matches!(kind, Kind::Delay { .. } | Kind::Loss(_));
            rules.strike(subject, (side, 0), wanted, |mut strike| match strike.kind {
                Kind::Delay { time, jitter } => trip += strike.spread(time, jitter),
                Kind::Loss(share) => lost |= strike.chance(share),
                _ => {}
            });
        }
        if lost {
            // Linux sends a SYN again after a second, and then after twice as long each time.
            (self.due, self.lost) = (now + Duration::from_secs(1 << self.lost.min(6)), self.lost + 1);
        } else {
            let refused = rules.hits(subject, 0, |kind| kind == Kind::Refuse);
            (self.due, self.answer) = (now + trip, Some(if refused { Verdict::Refuse } else { Verdict::Call }));
        }
    }
}
