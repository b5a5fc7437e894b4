//! The poll and select families.

use core::ffi::c_int;
use core::ptr;
use core::time::Duration;

use libc::{fd_set, nfds_t, pollfd, sigset_t, timespec, timeval};

use super::edge::{export, to_c};
use super::receive::fortify;
use crate::config;
use crate::ready::{self, Timeout, Wait};
use crate::sys::errno::from_c;
use crate::sys::{Result, real, time, user};

/// An argument more than libc takes, which it leaves in its register. Should it not, a wait under the seal is only slower.
const TRANSLATED: usize = (wire::seccomp::TRANSLATED as usize) << 32;

/// A time-out in milliseconds, of which a negative one is none.
#[inline(always)]
pub(super) fn wait_of(milliseconds: c_int) -> Wait {
    Wait::new(u64::try_from(milliseconds).ok().map(Duration::from_millis))
}

#[inline(always)]
pub(super) fn in_milliseconds(timeout: Timeout, given: c_int) -> c_int {
    match timeout {
        Timeout::Given => given,
        Timeout::For(time) => time.as_micros().div_ceil(1000).min(c_int::MAX as u128) as c_int,
    }
}

/// `None` for a time-out that is the real function's to refuse.
///
/// # Safety
/// If the memory exists, it is a `timespec`.
#[inline]
pub(super) unsafe fn wait_at(timeout: *const timespec) -> Option<Wait> {
    // SAFETY: as promised.
    Some(Wait::new(if timeout.is_null() { None } else { Some(time::duration(unsafe { user::read(timeout) }.ok()?)?) }))
}

#[inline]
pub(super) fn with_timespec<T>(timeout: Timeout, given: *const timespec, call: impl FnOnce(*const timespec) -> T) -> T {
    match timeout {
        Timeout::Given => call(given),
        Timeout::For(time) => call(&time::to_timespec(time)),
    }
}

/// The C result of a wait, whose calls have set errno already if they failed.
#[inline(always)]
pub(super) fn count_to_c(outcome: Result<usize>) -> c_int {
    to_c(outcome.map(|count| count as c_int).map_err(Into::into), || 0)
}

/// Waits for the program's entries with `call`, which is the real function.
///
/// # Safety
/// As for `poll`.
#[inline(always)]
unsafe fn poll_with(
    entries: *mut pollfd,
    count: nfds_t,
    wait: Option<Wait>,
    call: impl Fn(*mut pollfd, Timeout) -> c_int,
) -> c_int {
    // SAFETY: as promised.
    let checked = (config::has_been_on() && entries.is_aligned())
        .then(|| unsafe { user::slice_mut(entries, count as usize) }.ok());
    let (Some(entries), Some(mut wait)) = (checked.flatten(), wait) else { return call(entries, Timeout::Given) };
    count_to_c(ready::poll::wait(entries, &mut wait, |entries, timeout| {
        from_c(call(entries.as_mut_ptr(), timeout) as isize)
    }))
}

/// Like `poll_with`. Gives `None` if the real function can be left to itself.
///
/// # Safety
/// As for `select`.
#[inline(always)]
unsafe fn select_with(
    count: c_int,
    given: [*mut fd_set; 3],
    wait: &mut Wait,
    call: impl Fn([*mut fd_set; 3], Timeout) -> c_int,
) -> Option<c_int> {
    let count =
        usize::try_from(count).ok().filter(|_| config::has_been_on() && given.iter().all(|set| set.is_aligned()))?;
    // SAFETY: the caller promises that each set is null or writable. A word is written only when no slice of it is in use.
    unsafe {
        let readable = |set: *mut fd_set, words| user::slice(set.cast::<u64>(), words).ok();
        let words = count.div_ceil(64);
        let [read, write, except] = given.map(|set| readable(set, if set.is_null() { 0 } else { words }));
        let asked = Some([read?, write?, except?]).filter(|&asked| ready::select::is_doubtful(asked, count))?;
        let on_copies = |sets: [&mut [u64]; 3], timeout| {
            from_c(
                call(sets.map(|set| if set.is_empty() { ptr::null_mut() } else { set.as_mut_ptr().cast() }), timeout)
                    as isize,
            )
        };
        let answer = |sets: ready::select::Sets<'_>| {
            for (set, place) in sets.into_iter().zip(given) {
                let words = set.iter().enumerate().map(|(index, &word)| (place.cast::<u64>().add(index), word));
                words
                    .filter(|&(place, word)| place.read_volatile() != word)
                    .for_each(|(place, word)| _ = user::write(place, word));
            }
        };
        Some(count_to_c(ready::select::wait(asked, count, wait, &on_copies, &answer)))
    }
}

fn to_timeval(time: Duration) -> timeval {
    timeval { tv_sec: time::to_timespec(time).tv_sec, tv_usec: time.subsec_micros().into() }
}

export! {
    fn poll(entries: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on, with a copy of the entries or a shorter time.
        unsafe { poll_with(entries, count, Some(wait_of(timeout)), |entries, time| real::poll(entries, count, in_milliseconds(time, timeout), 0, 0, TRANSLATED)) }
    }

    fn ppoll(entries: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int as libc {
        // SAFETY: as in `poll`.
        unsafe {
            let call = |entries, time| with_timespec(time, timeout, |time| real::ppoll(entries, count, time, mask, 0, TRANSLATED));
            poll_with(entries, count, wait_at(timeout), call)
        }
    }

    fn __poll_chk(entries: *mut pollfd, count: nfds_t, timeout: c_int, room: usize) -> c_int {
        fortify(count as usize, room / size_of::<pollfd>());
        // SAFETY: the arguments are passed on unchanged.
        unsafe { poll(entries, count, timeout) }
    }

    fn __ppoll_chk(entries: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t, room: usize) -> c_int {
        fortify(count as usize, room / size_of::<pollfd>());
        // SAFETY: the arguments are passed on unchanged.
        unsafe { ppoll(entries, count, timeout, mask) }
    }

    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int as libc {
        // SAFETY: the arguments are passed on, with copies of the sets or a shorter time.
        unsafe {
            let call = |[read, write, except]: [*mut fd_set; 3], time| match time {
                Timeout::Given => real::select(count, read, write, except, timeout),
                Timeout::For(time) => real::select(count, read, write, except, &mut to_timeval(time)),
            };
            let ours = || {
                let total = if timeout.is_null() { None } else { Some(user::read(timeout).ok()?) };
                let length = |it: timeval| Some(Duration::from_secs(it.tv_sec.try_into().ok()?).saturating_add(Duration::from_micros(it.tv_usec.try_into().ok()?)));
                let wait = &mut Wait::new(total.map_or(Some(None), |total| length(total).map(Some))?);
                let result = select_with(count, [read, write, except], wait, call)?;
                wait.left().into_iter().for_each(|left| _ = user::write(timeout, to_timeval(if result == 0 { Duration::ZERO } else { left })));
                Some(result)
            };
            ours().unwrap_or_else(|| call([read, write, except], Timeout::Given))
        }
    }

    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int as libc {
        // SAFETY: as in `select`.
        unsafe {
            let call = |[read, write, except]: [*mut fd_set; 3], time| with_timespec(time, timeout, |time| real::pselect(count, read, write, except, time, mask));
            let ours = wait_at(timeout).and_then(|mut wait| select_with(count, [read, write, except], &mut wait, call));
            ours.unwrap_or_else(|| call([read, write, except], Timeout::Given))
        }
    }
}
