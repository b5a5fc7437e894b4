//! A counter for each port, which tells every process that what it remembers of the port may be out of date.
//!
//! Read the generation before looking, and advance it after changing. A needless advance only costs another look.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use super::directory::{Access, Directory};
use super::shared_state;
use crate::sys::shared::Common;

#[derive(Clone, Copy)]
pub struct Generation {
    counter: &'static AtomicU32,
    port: u16,
    /// The counter, that of format 1, and the epoch of the shared state.
    stood: [u32; 3],
}

#[inline(always)]
fn counter(common: &Common, port: u16) -> Option<&AtomicU32> {
    common.generations.get(usize::from(port))
}

#[inline(always)]
fn of_format_1(port: u16) -> u32 {
    shared_state::format_1().and_then(|common| counter(common, port)).map_or(0, |counter| counter.load(SeqCst))
}

impl Generation {
    /// The generation in the shared state that this process has mapped. `None` if it has none, and then nothing may be
    /// remembered.
    #[inline]
    pub fn known(directory: Directory, port: u16) -> Option<Self> {
        let epoch = shared_state::epoch();
        let counter = counter(&shared_state::all(directory).next()?.common, port)?;
        Some(Self { counter, port, stood: [counter.load(SeqCst), of_format_1(port), epoch] })
    }

    /// Like `known`, for one who is about to look at the directory.
    pub fn read(directory: Directory, port: u16, access: Access) -> Option<Self> {
        shared_state::current(directory, access).and_then(|_| Self::known(directory, port))
    }

    #[inline(always)]
    pub fn is_current(&self) -> bool {
        let [own, old, epoch] = self.stood;
        self.counter.load(SeqCst) == own && shared_state::epoch() == epoch && of_format_1(self.port) == old
    }

    /// Differs for each port and generation.
    #[inline]
    pub fn hash(&self, seed: u64) -> u64 {
        let [own, old, epoch] = self.stood.map(u64::from);
        wire::hash::mix(wire::hash::mix(seed, own << 32 | old), epoch << 16 | u64::from(self.port))
    }
}

/// For a caller that has just asked for the `current` shared state.
pub fn advance_known(directory: Directory, port: u16) {
    for common in shared_state::all(directory).map(|shared_state| &shared_state.common).chain(shared_state::format_1())
    {
        if let Some(counter) = counter(common, port) {
            counter.fetch_add(1, SeqCst);
        }
    }
}

pub fn advance(directory: Directory, port: u16) {
    shared_state::current(directory, Access::Write);
    advance_known(directory, port);
}

/// Makes every process forget what it remembers of any port.
#[cold]
pub fn advance_all(directory: Directory) {
    shared_state::current(directory, Access::Write);
    (0..=u16::MAX).for_each(|port| advance_known(directory, port));
}
