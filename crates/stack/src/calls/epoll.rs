//! The epoll family, and io_uring as far as it changes epoll sets.

use core::ffi::c_int;

use libc::epoll_event;

use super::decode::{Arguments, Next, descriptor, done};
use super::poll::{StoredTime, array, in_milliseconds, wait_of};
use crate::config;
use crate::ops::{Outcome, Stop};
use crate::ready::{self, registry};
use crate::sys::ring::Ring;
use crate::sys::user;
use crate::table::interest::Set;
use crate::table::{entry, rings};

/// Also `epoll_create1`.
#[inline(always)]
pub unsafe fn epoll_create(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    let fd = next(arguments)?;
    if config::has_been_on() {
        entry::detach(descriptor(fd));
        Set::note(descriptor(fd), true);
    }
    Ok(fd)
}

#[inline(always)]
pub unsafe fn epoll_ctl(arguments @ [set, operation, fd, event, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let asked = match operation as c_int {
        _ if !config::has_been_on() => None,
        libc::EPOLL_CTL_DEL => Some((0, 0)),
        // SAFETY: any bytes are a valid event.
        _ => unsafe { user::read(event as *const epoll_event) }.ok().map(|event| (event.events, event.u64)),
    };
    let asked = asked.ok_or(Stop::PassThrough)?;
    done(registry::control(descriptor(set), operation as c_int, descriptor(fd), asked, || next(arguments).map(drop)))
}

#[inline(always)]
unsafe fn room<'a>(events: usize, count: usize) -> Outcome<&'a mut [epoll_event]> {
    let count = usize::try_from(count as c_int).ok().filter(|&count| count > 0).ok_or(Stop::PassThrough)?;
    // SAFETY: the caller offers `count` events.
    unsafe { array(events, count) }
}

/// Also `epoll_pwait`.
#[inline(always)]
pub unsafe fn epoll_wait([set, events, count, timeout, mask, mask_len]: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: the caller offers `count` events.
    let room = unsafe { room(events, count) }?;
    let call = |room: &mut [epoll_event], time| {
        next([set, room.as_mut_ptr() as usize, count, in_milliseconds(time, timeout), mask, mask_len])
    };
    Ok(ready::epoll::wait(descriptor(set), room, &mut wait_of(timeout), call)?)
}

#[inline(always)]
pub unsafe fn epoll_pwait2(
    [set, events, count, timeout, mask, mask_len]: Arguments,
    next: impl Next,
) -> Outcome<usize> {
    let timeout = StoredTime::timespec(timeout);
    let call = |room: &mut [epoll_event], time| {
        timeout.lend(time, |time| next([set, room.as_mut_ptr() as usize, count, time, mask, mask_len]))
    };
    // SAFETY: the caller offers `count` events, and the time.
    unsafe { Ok(ready::epoll::wait(descriptor(set), room(events, count)?, &mut timeout.wait()?, call)?) }
}

#[inline(always)]
pub unsafe fn io_uring_setup(arguments @ [_, parameters, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let fd = next(arguments)?;
    // SAFETY: the kernel has just filled in the parameters.
    let parameters = unsafe { user::read(parameters as _) }.ok().filter(|_| config::has_been_on());
    if let Some(ring) = parameters.and_then(|parameters| Ring::open(descriptor(fd), &parameters).ok()) {
        rings::insert(descriptor(fd), ring);
    }
    Ok(fd)
}

#[inline(always)]
pub unsafe fn io_uring_enter([fd, count, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    registry::note_ring_requests(descriptor(fd), count as u32);
    Err(Stop::PassThrough)
}
