//! The probes with which an idle end finds out whether its peer is still there.

use std::time::Duration;

use wire::relay::Tuning;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Probe,
    GiveUp,
}

#[derive(Default)]
pub struct Keepalive {
    /// When the end last heard from its peer.
    heard: Duration,
    /// The probes that have gone since.
    probes: u32,
}

impl Keepalive {
    pub fn hear(&mut self, time: Duration) {
        if time > self.heard {
            *self = Self { heard: time, probes: 0 };
        }
    }

    /// For a link that has had no fault until `now`, so that every probe so far would have been answered.
    pub fn skip_answered(&mut self, tuning: Tuning, now: Duration) {
        let idle = u64::from(tuning.keepalive[0]);
        let rounds = now.saturating_sub(self.heard).as_secs().checked_div(idle).unwrap_or(0);
        self.hear(self.heard + Duration::from_secs(rounds * idle));
    }

    /// What comes next by Linux's rules, and when. `None` if keepalive is off.
    pub fn next(&self, tuning: Tuning) -> Option<(Step, Duration)> {
        let [idle, interval, count] = tuning.keepalive;
        let silence = Duration::from_secs(u64::from(idle) + u64::from(self.probes) * u64::from(interval.max(1)));
        let gives_up = match tuning.user_timeout {
            0 => self.probes >= count,
            limit => self.probes > 0 && silence >= Duration::from_millis(limit.into()),
        };
        (idle > 0).then_some((if gives_up { Step::GiveUp } else { Step::Probe }, self.heard + silence))
    }

    pub fn count_probe(&mut self) {
        self.probes += 1;
    }
}
