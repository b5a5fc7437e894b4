//! How much a sender may have in flight, in segments.

use std::time::Duration;

use wire::relay::Congestion;

const INITIAL: f64 = 10.0;
/// CUBIC's constants, from RFC 9438.
const KEPT_AT_LOSS: f64 = 0.7;
const STEEPNESS: f64 = 0.4;
const RENO_GROWTH: f64 = 3.0 * (1.0 - KEPT_AT_LOSS) / (1.0 + KEPT_AT_LOSS);

/// CUBIC's curve since the last loss.
struct Curve {
    begun: Duration,
    /// The seconds after which it is back at `Window::peak`.
    plateau: f64,
    /// What Reno's window would be. CUBIC is never slower.
    reno: f64,
}

pub struct Window {
    size: f64,
    /// Slow start ends here.
    threshold: f64,
    /// The size at the last loss.
    peak: f64,
    curve: Option<Curve>,
}

impl Default for Window {
    fn default() -> Self {
        Self { size: INITIAL, threshold: f64::INFINITY, peak: 0.0, curve: None }
    }
}

impl Window {
    pub fn size(&self) -> f64 {
        self.size
    }

    pub fn grow(&mut self, acknowledged: f64, now: Duration, round_trip: Duration) {
        if self.size < self.threshold {
            self.size = (self.size + acknowledged).min(self.threshold);
            return;
        }
        let plateau = ((self.peak - self.size).max(0.0) / STEEPNESS).cbrt();
        let curve = self.curve.get_or_insert(Curve { begun: now, plateau, reno: self.size });
        let time = (now + round_trip - curve.begun).as_secs_f64();
        curve.reno += RENO_GROWTH * acknowledged / self.size;
        let target = (STEEPNESS * (time - curve.plateau).powi(3) + self.peak).max(curve.reno);
        self.size += acknowledged * ((target - self.size) / self.size).clamp(0.0, 0.5);
    }

    /// BBR takes no loss for a sign of congestion, and our links have no queue that it could measure.
    pub fn shrink(&mut self, control: Congestion, timed_out: bool) {
        if control == Congestion::Bbr {
            return;
        }
        self.peak = if self.size < self.peak { self.size * (1.0 + KEPT_AT_LOSS) / 2.0 } else { self.size };
        self.threshold = (self.size * KEPT_AT_LOSS).max(2.0);
        self.size = if timed_out { 1.0 } else { self.threshold };
        self.curve = None;
    }
}
