//! What a service's health checks add up to, by Docker's rules. One differs: a service that is starting is checked often,
//! so that a test need not wait for a long interval.

use std::time::Duration;

use crate::protocol::Healthcheck;

const EAGER_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Starting,
    Healthy,
    Unhealthy,
}

#[derive(Default)]
pub struct Health {
    pub verdict: Verdict,
    /// The process of the check that runs now.
    pub probe: Option<u32>,
    /// When that runs out of time, or else when the next check is due.
    pub due: Duration,
    started: Duration,
    failures: u32,
}

impl Health {
    pub fn new(check: &Healthcheck, now: Duration) -> Self {
        Self { started: now, due: now + check.interval.min(EAGER_INTERVAL) / 2, ..Self::default() }
    }

    pub fn note(&mut self, check: &Healthcheck, passed: bool, now: Duration) {
        self.probe = None;
        self.failures = if passed { 0 } else { self.failures.saturating_add(1) };
        let patience = check.start_period.saturating_add(check.interval.saturating_mul(check.retries));
        self.verdict = match self.verdict {
            _ if passed => Verdict::Healthy,
            Verdict::Starting if now - self.started < patience => Verdict::Starting,
            _ if self.failures >= check.retries => Verdict::Unhealthy,
            verdict => verdict,
        };
        self.due =
            now + if self.verdict == Verdict::Starting { check.interval.min(EAGER_INTERVAL) } else { check.interval };
    }
}
