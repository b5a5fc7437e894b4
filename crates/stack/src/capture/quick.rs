//! Recording one datagram with no section, which would cost two system calls of the six.
//!
//! It holds only the lock in the hints, and with signals open. Whatever is out of the ordinary is left to `writer`.

use wire::frame;
use wire::label::Envelope;

use super::lock::Lock;
use super::open::{Open, report};
use crate::config::Settings;
use crate::net::hints;
use crate::sys::errno::ENOSPC;
use crate::sys::seqcell::SeqCell;
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Result, arch, limits, process, section, time};

/// The open capture if it is a file that no write can raise a signal for, its hints, and their epoch.
static OFFERED: SeqCell<Option<(Open, &'static Common, u32)>> = SeqCell::new();

pub(super) fn offer(hints: Option<&'static Common>, open: &Open, status: &Status) {
    let same = |(old, _, epoch): (Open, _, u32)| {
        (old.token, old.identity, epoch) == (open.token, open.identity, hints::epoch())
    };
    if !OFFERED.get().flatten().is_some_and(same) {
        let own = hints.filter(|&hints| hints::format_1().is_none_or(|old| !core::ptr::eq(old, hints)));
        OFFERED.set(
            own.filter(|_| status.is_file() && limits::may_write_any_size())
                .map(|hints| (*open, hints, hints::epoch())),
        );
    }
}

/// The program is about to change a resource limit.
pub fn withdraw() {
    OFFERED.clear();
}

/// Calls `send` and records `data` if that succeeds. `None`, before any call, if this way is not open.
#[inline(always)]
pub fn record(
    settings: &Settings,
    envelope: &Envelope,
    data: Data<'_>,
    send: impl FnOnce() -> Result<()>,
) -> Option<Result<()>> {
    let (open, hints, epoch) = OFFERED.get()??;
    let usual = core::ptr::eq(open.location, settings.capture?)
        && open.process == process::memory_owner()
        && epoch == hints::epoch();
    let mut lock = (usual && data.is_one_buffer()).then(|| Lock::try_take(hints, open.identity, open.token))??;
    let mut size =
        open.fd.status().ok().filter(|file| file.identity == open.identity && file.links > 0 && file.size > 0)?.size;
    let time = time::now();
    Some(send().map(|()| {
        let Some((payload, headers)) =
            data.whole().and_then(|payload| Some((payload, frame::udp(time, envelope, arch::summarise(payload))?)))
        else {
            return;
        };
        let len = headers.len() + payload.len();
        if !lock.is_held() {
            size = section::run(|| lock.regain(open.fd));
        }
        lock.announce(size, len as u32);
        let written = open.fd.write_pair([&headers, payload]);
        if written != Ok(len) {
            if lock.is_held() {
                let _ = open.fd.truncate(size);
            }
            report(open.location, written.err().unwrap_or(ENOSPC));
        }
    }))
}
