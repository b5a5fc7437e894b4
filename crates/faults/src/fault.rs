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

    /// Whether it delays or loses a stream's packets.
    pub(crate) fn acts_on_packets(self) -> bool {
        matches!(self, Self::Delay { .. } | Self::Rate(_) | Self::Loss(_) | Self::Drop)
    }

    pub fn strikes_streams(self) -> bool {
        !matches!(self, Self::Duplicate(_) | Self::Reorder(_))
    }

    pub fn strikes_datagrams(self) -> bool {
        !matches!(self, Self::Slice(_) | Self::Reset | Self::ResetAfter(_))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub kind: Kind,
    pub selector: Selector,
    pub lasts: Option<Duration>,
    /// How many connections or datagrams it strikes.
    pub count: Option<u64>,
    /// The fraction of the connections, or of the flows of datagrams, that it strikes.
    pub share: Option<f64>,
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
        let share = self.share.is_none_or(|share| (0.0..=1.0).contains(&share));
        kind && share && self.lasts.is_none_or(bounded) && self.count != Some(0)
    }

    /// Why the fault can strike nothing, if that is so.
    pub fn futility(&self) -> Option<String> {
        let name = self.kind.name();
        Some(match self.selector.tcp {
            Some(true) if !self.kind.strikes_streams() => format!("{name} does nothing to TCP"),
            Some(false) if !self.kind.strikes_datagrams() => format!("{name} does nothing to UDP"),
            _ if self.share == Some(0.0) => "its share is 0%".into(),
            _ if self.lasts == Some(Duration::ZERO) => "it lasts for no time".into(),
            _ if self.selector.span.is_empty() => "only --from A --to A matches a host's traffic with itself".into(),
            _ => return None,
        })
    }
}
