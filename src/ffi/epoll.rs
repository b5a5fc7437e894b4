//! The epoll family.

use core::ffi::c_int;

use libc::{epoll_event, sigset_t, timespec};

use super::edge::export;
use super::poll::{count_to_c, in_milliseconds, wait_at, wait_of, with_timespec};
use crate::config;
use crate::ready::{self, Timeout, Wait, registry};
use crate::sys::errno::from_c;
use crate::sys::{Fd, real, user};
use crate::table::entry;
use crate::table::interest::Set;

/// Passes on the result of a call that made a set.
fn made(fd: c_int) -> c_int {
    if fd >= 0 && config::has_been_on() {
        entry::detach(Fd(fd));
        Set::note(Fd(fd), true);
    }
    fd
}

/// Waits with `call`, which is the real function.
///
/// # Safety
/// As for `epoll_wait`.
#[inline(always)]
unsafe fn wait_with(
    set: c_int,
    events: *mut epoll_event,
    count: c_int,
    wait: Option<Wait>,
    call: impl Fn(*mut epoll_event, Timeout) -> c_int,
) -> c_int {
    // SAFETY: as promised.
    let checked = (config::has_been_on() && count > 0 && events.is_aligned())
        .then(|| unsafe { user::slice_mut(events, count as usize) }.ok());
    let (Some(room), Some(mut wait)) = (checked.flatten(), wait) else { return call(events, Timeout::Given) };
    count_to_c(ready::epoll::wait(Fd(set), room, &mut wait, |room, timeout| {
        from_c(call(room.as_mut_ptr(), timeout) as isize)
    }))
}

export! {
    fn epoll_create(size: c_int) -> c_int as libc {
        // SAFETY: no pointers.
        made(unsafe { real::epoll_create(size) })
    }

    fn epoll_create1(flags: c_int) -> c_int as libc {
        // SAFETY: no pointers.
        made(unsafe { real::epoll_create1(flags) })
    }

    fn epoll_ctl(set: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged, and the event is read only if it is there.
        unsafe {
            let call = || real::epoll_ctl(set, operation, fd, event);
            let asked = match operation {
                _ if !config::has_been_on() => None,
                libc::EPOLL_CTL_DEL => Some((0, 0)),
                _ => user::read(event).ok().map(|event| (event.events, event.u64)),
            };
            let Some(asked) = asked else { return call() };
            count_to_c(registry::control(Fd(set), operation, Fd(fd), asked, || from_c(call() as isize).map(drop)).map(|()| 0))
        }
    }

    fn epoll_wait(set: c_int, events: *mut epoll_event, count: c_int, timeout: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on, perhaps with a shorter time.
        unsafe { wait_with(set, events, count, Some(wait_of(timeout)), |events, time| real::epoll_wait(set, events, count, in_milliseconds(time, timeout))) }
    }

    fn epoll_pwait(set: c_int, events: *mut epoll_event, count: c_int, timeout: c_int, mask: *const sigset_t) -> c_int as libc {
        // SAFETY: as in `epoll_wait`.
        unsafe {
            let call = |events, time| real::epoll_pwait(set, events, count, in_milliseconds(time, timeout), mask);
            wait_with(set, events, count, Some(wait_of(timeout)), call)
        }
    }

    fn epoll_pwait2(set: c_int, events: *mut epoll_event, count: c_int, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        // SAFETY: as in `epoll_wait`.
        unsafe {
            let call = |events, time| with_timespec(time, timeout, |time| real::epoll_pwait2(set, events, count, time, mask));
            wait_with(set, events, count, wait_at(timeout), call)
        }
    }
}
