//! `poll`.

use libc::pollfd;

use super::epoll::assess;
use super::events::{self, ALWAYS, Events};
use super::wait::{Timeout, Wait};
use crate::ops::stream::pending;
use crate::sys::{Fd, Result, memory};

#[inline(always)]
fn asked(entry: &pollfd) -> Events {
    Events::from(entry.events as u16)
}

#[inline(always)]
fn needs_look(entry: &pollfd) -> bool {
    events::needs_look(Fd(entry.fd), asked(entry), Events::from(entry.revents as u16))
}

/// `call` is the program's wait, which fills the entries.
#[inline(always)]
pub fn wait(
    entries: &mut [pollfd],
    wait: &mut Wait,
    call: impl Fn(&mut [pollfd], Timeout) -> Result<usize>,
) -> Result<usize> {
    let eager = pending::exist() || entries.iter().any(|entry| events::may_have_more(Fd(entry.fd), asked(entry)));
    let found = call(entries, wait.first(eager))?;
    let doubtful = eager || entries.iter().filter(|entry| entry.revents != 0).take(found).any(needs_look);
    if doubtful { go_on(entries, found, wait, &call) } else { Ok(found) }
}

#[inline(never)]
fn go_on(
    entries: &mut [pollfd],
    mut found: usize,
    wait: &mut Wait,
    call: &dyn Fn(&mut [pollfd], Timeout) -> Result<usize>,
) -> Result<usize> {
    /// In `revents`, marks an entry that would end the kernel's wait at once. No socket reports it.
    const HIDDEN: i16 = 0x400;
    loop {
        pending::retry_if_due();
        let mut count = 0;
        let mut soon = pending::exist();
        for entry in entries.iter_mut() {
            if entry.revents == HIDDEN || needs_look(entry) {
                let readiness = assess(Fd(entry.fd));
                let wanted = asked(entry) | ALWAYS;
                let hidden = readiness.actual & wanted == 0 && readiness.kernel & wanted != 0;
                entry.revents = if hidden { HIDDEN } else { (readiness.actual & wanted) as i16 };
                soon |= hidden || readiness.timed || pending::exist();
            }
            count += usize::from(entry.revents & !HIDDEN != 0);
        }
        let Some(timeout) = (count == 0).then(|| wait.next(found > 0, soon)).flatten() else {
            entries.iter_mut().for_each(|entry| entry.revents &= !HIDDEN);
            return Ok(count);
        };
        if !soon {
            found = call(entries, timeout)?;
            continue;
        }
        // On a copy, since a signal handler or a cancellation may never come back to undo a change.
        found = memory::with_room(entries.len(), |copy: &mut [pollfd]| {
            for (copy, entry) in copy.iter_mut().zip(entries.iter_mut()) {
                *copy =
                    pollfd { fd: if core::mem::take(&mut entry.revents) == HIDDEN { -1 } else { entry.fd }, ..*entry };
            }
            let found = call(copy, timeout)?;
            copy.iter()
                .zip(entries.iter_mut())
                .for_each(|(copy, entry)| entry.revents = if copy.fd == entry.fd { copy.revents } else { HIDDEN });
            Ok(found)
        })??;
    }
}
