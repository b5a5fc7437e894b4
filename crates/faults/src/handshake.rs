//! How long a connect takes, and how it ends.

use std::time::Duration;

use wire::relay::syn_time;

use crate::fault::Kind;
use crate::link::Link;
use crate::rules::{Lane, Rules, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Until then, or until the faults change.
    Wait(Duration),
    /// The listener decides.
    Call,
    Refuse,
}

pub struct Handshake {
    begun: Duration,
    /// The SYNs that have gone.
    sent: u32,
    /// The answer that is on its way, and when it comes.
    answer: Option<(Verdict, Duration)>,
    /// The fault that has last refused, lost or delayed a packet.
    pub fault: Option<u64>,
}

impl Handshake {
    pub fn new(now: Duration) -> Self {
        Self { begun: now, sent: 0, answer: None, fault: None }
    }

    pub fn step(&mut self, subject: &mut Subject, rules: &mut Rules, now: Duration) -> Verdict {
        let link = &mut Link::new(rules, subject, now);
        while self.answer.is_none() && self.next_syn() <= now {
            self.sent += 1;
            self.answer = self.send(link);
        }
        let Some((verdict, due)) = &mut self.answer else { return Verdict::Wait(self.next_syn()) };
        // A delay that has been cleared holds the answer up no longer.
        *due = (*due).min(now + link.round_trip());
        if *due <= now { *verdict } else { Verdict::Wait(*due) }
    }

    /// The SYNs that no answer will come for.
    pub fn lost(&self) -> u32 {
        self.sent - u32::from(self.answer.is_some())
    }

    fn next_syn(&self) -> Duration {
        self.begun + syn_time(self.sent)
    }

    fn send(&mut self, link: &mut Link<'_>) -> Option<(Verdict, Duration)> {
        let mut due = link.now;
        for (side, lane) in [(0, Lane::Data), (1, Lane::Answers)] {
            let trip = link.send(side, lane, 0);
            self.fault = trip.fault.or(self.fault);
            due += trip.arrives? - link.now;
        }
        let refusal = link.rules.hit(link.subject, 0, Kind::Refuse);
        self.fault = refusal.or(self.fault);
        Some((if refusal.is_some() { Verdict::Refuse } else { Verdict::Call }, due))
    }
}
