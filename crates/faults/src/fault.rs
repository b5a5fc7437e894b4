//! A fault, as a user gives it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::selector::Selector;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Delay {
        time: Duration,
        jitter: Duration,
    },
    /// Bits per second.
    Rate(u64),
    Loss(f64),
    Duplicate(f64),
    Reorder(f64),
    Slice(u64),
    Drop,
    Refuse,
    /// Of the connections that are open now.
    Reset,
    /// Of each connection, once so many bytes have gone one way.
    ResetAfter(u64),
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delay { .. } => "delay",
            Self::Rate(_) => "rate",
            Self::Loss(_) => "loss",
            Self::Duplicate(_) => "duplicate",
            Self::Reorder(_) => "reorder",
            Self::Slice(_) => "slice",
            Self::Drop => "drop",
            Self::Refuse => "refuse",
            Self::Reset | Self::ResetAfter(_) => "reset",
        }
    }

    /// Whether nothing gets through.
    pub(crate) fn cuts(self) -> bool {
        matches!(self, Self::Drop | Self::Loss(1.0))
    }

    /// Whether a stream's bytes come later for it.
    pub(crate) fn slows(self) -> bool {
        matches!(self, Self::Delay { .. } | Self::Rate(_) | Self::Loss(..1.0))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub kind: Kind,
    pub selector: Selector,
    pub lasts: Option<Duration>,
    /// How many connections or datagrams it strikes.
    pub count: Option<u64>,
    pub seed: u64,
}

impl Fault {
    /// Whether its numbers are ones that the rules can work with.
    pub fn is_sound(&self) -> bool {
        let bounded = |time: Duration| time.as_secs() < 1 << 32;
        let kind = match self.kind {
            Kind::Delay { time, jitter } => bounded(time) && bounded(jitter),
            Kind::Rate(bits) => bits >= 8,
            Kind::Loss(share) | Kind::Duplicate(share) | Kind::Reorder(share) => (0.0..=1.0).contains(&share),
            Kind::Slice(bytes) => bytes > 0,
            _ => true,
        };
        kind && self.lasts.is_none_or(bounded) && self.count != Some(0)
    }
}
