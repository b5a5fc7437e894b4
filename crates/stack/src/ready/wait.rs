//! Sharing one time-out among the several calls that a wait may take.

use core::time::Duration;

use crate::sys::time::{self, Slices};

/// How long one call may block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    /// As the program said.
    Given,
    For(Duration),
}

pub struct Wait {
    /// `None` is for ever.
    total: Option<Duration>,
    /// A time that is not before the start of the first call that could block.
    begun: Option<Duration>,
    slices: Slices,
    /// The last call was given all the time that was left.
    had_all: bool,
    /// Some call was given a time of ours, so the kernel has not stored what is left of the program's.
    used_own_time: bool,
}

impl Wait {
    #[inline]
    pub fn new(total: Option<Duration>) -> Self {
        Self { total, begun: None, slices: Slices::new(), had_all: false, used_own_time: false }
    }

    /// For the first call, which must not block if the wait is `eager` to look at something itself.
    #[inline]
    pub(super) fn first(&mut self, eager: bool) -> Timeout {
        self.used_own_time = eager;
        if eager {
            return Timeout::For(Duration::ZERO);
        }
        self.begun = self.total.filter(|total| !total.is_zero()).map(|_| time::coarse() + time::TICK);
        Timeout::Given
    }

    pub fn has_used_own_time(&self) -> bool {
        self.used_own_time
    }

    pub fn left(&self) -> Option<Duration> {
        self.total.map(|total| {
            total.saturating_sub(self.begun.map_or(Duration::ZERO, |begun| time::monotonic().saturating_sub(begun)))
        })
    }

    /// For a further call, or `None` if the time is up. The last one `found` something or not, and this one is to
    /// end `soon`, for a look at something that wakes nobody.
    pub(super) fn next(&mut self, found: bool, soon: bool) -> Option<Timeout> {
        // The clock is not asked then, since libfaketime may have made the call shorter.
        if self.had_all && !found {
            return None;
        }
        self.used_own_time = true;
        let left = self.left();
        self.begun = self.begun.or_else(|| Some(time::monotonic()));
        let slice = soon.then(|| self.slices.lengthen()).filter(|&slice| left.is_none_or(|left| slice < left));
        self.had_all = slice.is_none();
        (left != Some(Duration::ZERO)).then(|| slice.or(left).map_or(Timeout::Given, Timeout::For))
    }
}
