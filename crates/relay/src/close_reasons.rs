//! How recent connections have ended. A Unix socket can only hang up, so the library asks.

use std::collections::HashMap;

use wire::Flow;
use wire::relay::CloseReason;

/// At least so many are remembered, and at most twice as many.
const KEPT: usize = 1 << 15;

/// By the flow from the end that asks. A plain close is not kept.
#[derive(Default)]
pub struct CloseReasons([HashMap<Flow, CloseReason>; 2]);

impl CloseReasons {
    pub fn set(&mut self, flow: Flow, close_reason: CloseReason) {
        self.0.iter_mut().for_each(|close_reasons| _ = close_reasons.remove(&flow));
        if self.0[0].len() >= KEPT {
            self.0 = [HashMap::new(), std::mem::take(&mut self.0[0])];
        }
        self.0[0].extend((close_reason != CloseReason::Closed).then_some((flow, close_reason)));
    }

    pub fn get(&self, flow: Flow) -> CloseReason {
        self.0.iter().find_map(|close_reasons| close_reasons.get(&flow).copied()).unwrap_or(CloseReason::Closed)
    }
}
