//! How recent connections have ended. A Unix socket can only hang up, so the library asks.

use std::collections::HashMap;

use wire::Flow;
use wire::relay::Fate;

/// At least so many are remembered, and at most twice as many.
const KEPT: usize = 1 << 15;

/// By the flow from the end that asks. A plain close is not kept.
#[derive(Default)]
pub struct Fates([HashMap<Flow, Fate>; 2]);

impl Fates {
    pub fn set(&mut self, flow: Flow, fate: Fate) {
        self.0.iter_mut().for_each(|fates| _ = fates.remove(&flow));
        if self.0[0].len() >= KEPT {
            self.0 = [HashMap::new(), std::mem::take(&mut self.0[0])];
        }
        self.0[0].extend((fate != Fate::Closed).then_some((flow, fate)));
    }

    pub fn get(&self, flow: Flow) -> Fate {
        self.0.iter().find_map(|fates| fates.get(&flow).copied()).unwrap_or(Fate::Closed)
    }
}
