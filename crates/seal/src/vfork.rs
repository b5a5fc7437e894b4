//! What a `vfork` child remembers until its `execve`. It shares its parent's memory, so each note bears its id.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use stack::sys::process;

/// A number for each child. The parent's threads may each have a child at the same time.
pub struct Notes([AtomicU64; 64]);

impl Notes {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; 64])
    }

    fn place(&self, child: u32) -> Option<&AtomicU64> {
        self.0.get(child as usize % self.0.len())
    }

    pub fn leave(&self, number: i32) {
        let child = process::id() as u32;
        if let Some(place) = self.place(child) {
            place.store(u64::from(child) << 32 | u64::from(number as u32), Relaxed);
        }
    }

    /// The number that this process has left, which is then forgotten.
    pub fn take(&self) -> Option<i32> {
        if self.0.iter().all(|place| place.load(Relaxed) == 0) {
            return None;
        }
        let child = process::id() as u32;
        let forget = |note: u64| (note >> 32 == child.into()).then_some(0);
        self.place(child)?.fetch_update(Relaxed, Relaxed, forget).ok().map(|note| note as i32)
    }
}
