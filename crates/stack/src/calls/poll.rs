//! The poll and select families.

use core::ffi::c_int;
use core::time::Duration;

use libc::{pollfd, timespec};

use super::decode::{Arguments, Next};
use crate::config;
use crate::ops::{Outcome, Stop};
use crate::ready::{self, Timeout, Wait};
use crate::sys::{Result, time, user};

/// A time-out in milliseconds, of which a negative one is none.
#[inline(always)]
pub(super) fn wait_of(milliseconds: usize) -> Wait {
    Wait::new(u64::try_from(milliseconds as c_int).ok().map(Duration::from_millis))
}

#[inline(always)]
pub(super) fn in_milliseconds(timeout: Timeout, given: usize) -> usize {
    match timeout {
        Timeout::Given => given,
        Timeout::For(time) => time.as_micros().div_ceil(1000).min(c_int::MAX as u128) as usize,
    }
}

/// A time-out that lies in the program's memory: a `timespec`, or with microseconds a `timeval`.
#[derive(Clone, Copy)]
pub(super) struct StoredTime {
    address: usize,
    nanoseconds_in_unit: i64,
}

impl StoredTime {
    pub(super) fn timespec(address: usize) -> Self {
        Self { address, nanoseconds_in_unit: 1 }
    }

    fn timeval(address: usize) -> Self {
        Self { address, nanoseconds_in_unit: 1000 }
    }

    /// A time that cannot be read or is malformed is the kernel's to refuse.
    #[inline]
    pub(super) unsafe fn wait(self) -> Outcome<Wait> {
        const SECOND: i64 = 1_000_000_000;
        if self.address == 0 {
            return Ok(Wait::new(None));
        }
        // SAFETY: any bytes are two numbers.
        let [seconds, units] = unsafe { user::read(self.address as *const [i64; 2]) }.map_err(|_| Stop::PassThrough)?;
        let nanoseconds = units.saturating_mul(self.nanoseconds_in_unit);
        // `select` carries whole seconds over, and the other calls refuse them.
        let carried = if self.nanoseconds_in_unit > 1 { nanoseconds / SECOND } else { 0 };
        let time = timespec { tv_sec: seconds.saturating_add(carried), tv_nsec: nanoseconds - carried * SECOND };
        Ok(Wait::new(Some(time::duration(time).ok_or(Stop::PassThrough)?)))
    }

    fn encode(self, time: Duration) -> [i64; 2] {
        let time = time::to_timespec(time);
        [time.tv_sec, time.tv_nsec / self.nanoseconds_in_unit]
    }

    /// Calls `call` with the address of the time for one call of the wait.
    #[inline]
    pub(super) fn lend<T>(self, timeout: Timeout, call: impl FnOnce(usize) -> T) -> T {
        match timeout {
            Timeout::Given => call(self.address),
            Timeout::For(time) => call(self.encode(time).as_mut_ptr() as usize),
        }
    }

    /// Stores the time that is left after a wait with this `outcome`, as the kernel does.
    unsafe fn finish(self, wait: &Wait, outcome: Result<usize>) -> Outcome<usize> {
        if let Some(left) = wait.left().filter(|_| wait.has_used_own_time()) {
            let left = if outcome == Ok(0) { Duration::ZERO } else { left };
            // SAFETY: the caller offers the time to be overwritten.
            let _ = unsafe { user::write(self.address as *mut [i64; 2], self.encode(left)) };
        }
        Ok(outcome?)
    }
}

/// The program's array, if the stack is on and can use it. Otherwise the call is the kernel's to answer.
#[inline(always)]
pub(super) unsafe fn array<'a, T>(start: usize, count: usize) -> Outcome<&'a mut [T]> {
    let start = Some(start as *mut T).filter(|start| config::has_been_on() && start.is_aligned());
    // SAFETY: the caller offers `count` writable values at `start`.
    start.and_then(|start| unsafe { user::slice_mut(start, count) }.ok()).ok_or(Stop::PassThrough)
}

#[inline(always)]
pub unsafe fn poll([entries, count, timeout, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the caller offers `count` entries.
    let entries = unsafe { array::<pollfd>(entries, count) }?;
    let call = |entries: &mut [pollfd], time| {
        next([entries.as_mut_ptr() as usize, count, in_milliseconds(time, timeout), 0, 0, 0])
    };
    Ok(ready::poll::wait(entries, &mut wait_of(timeout), call)?)
}

#[inline(always)]
pub unsafe fn ppoll([entries, count, timeout, mask, mask_len, _]: Arguments, next: impl Next) -> Outcome<usize> {
    let timeout = StoredTime::timespec(timeout);
    let call = |entries: &mut [pollfd], time| {
        timeout.lend(time, |time| next([entries.as_mut_ptr() as usize, count, time, mask, mask_len, 0]))
    };
    // SAFETY: the caller offers `count` entries, and the time.
    unsafe {
        let entries = array::<pollfd>(entries, count)?;
        let wait = &mut timeout.wait()?;
        let outcome = ready::poll::wait(entries, wait, call);
        timeout.finish(wait, outcome)
    }
}

#[inline(always)]
pub unsafe fn select(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the same call.
    unsafe { select_with(StoredTime::timeval(arguments[4]), arguments, next) }
}

#[inline(always)]
pub unsafe fn pselect6(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the same call.
    unsafe { select_with(StoredTime::timespec(arguments[4]), arguments, next) }
}

#[inline(always)]
unsafe fn select_with(timeout: StoredTime, arguments: Arguments, next: impl Next) -> Outcome<usize> {
    let [count, read, write, except, _, signals] = arguments;
    let given = [read, write, except].map(|set| set as *mut u64);
    let is_usable = config::has_been_on() && given.iter().all(|set| set.is_aligned());
    let count = usize::try_from(count as c_int).ok().filter(|_| is_usable).ok_or(Stop::PassThrough)?;
    let call = |sets: [&mut [u64]; 3], time| {
        let [read, write, except] = sets.map(|set| if set.is_empty() { 0 } else { set.as_mut_ptr() as usize });
        timeout.lend(time, |time| next([count, read, write, except, time, signals]))
    };
    // SAFETY: the caller promises that each set is null or writable. A word is written only when no slice of it is in
    // use.
    unsafe {
        let readable = |set: *mut u64| user::slice(set, if set.is_null() { 0 } else { count.div_ceil(64) });
        let [Ok(read), Ok(write), Ok(except)] = given.map(readable) else { return Err(Stop::PassThrough) };
        if !ready::select::is_doubtful([read, write, except], count) {
            return Err(Stop::PassThrough);
        }
        let answer = |sets: ready::select::Sets<'_>| {
            for (set, start) in sets.into_iter().zip(given) {
                let words = set.iter().enumerate().map(|(index, &word)| (start.add(index), word));
                for (place, word) in words.filter(|&(place, word)| place.read_volatile() != word) {
                    let _ = user::write(place, word);
                }
            }
        };
        let wait = &mut timeout.wait()?;
        let outcome = ready::select::wait([read, write, except], count, wait, &call, &answer);
        timeout.finish(wait, outcome)
    }
}
