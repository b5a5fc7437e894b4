//! Recording one datagram with no signal-free scope, which would cost two system calls of the six.
//!
//! It holds only the lock in the shared state, and with signals open. Whatever is out of the ordinary is left to
//! `writer`.

use wire::frame;
use wire::label::Header;

use super::lock::Lock;
use super::open::{Open, report};
use crate::config::Settings;
use crate::net::shared_state;
use crate::sys::errno::ENOSPC;
use crate::sys::seqcell::SeqCell;
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Result, arch, limits, process, signal_free, time};

/// The open capture if it is a file that no write can raise a signal for, its shared state, and that state's epoch.
static OFFERED: SeqCell<Option<(Open, &'static Common, u32)>> = SeqCell::new();

pub(super) fn offer(shared_state: Option<&'static Common>, open: &Open, status: &Status) {
    let same = |(old, _, epoch): (Open, _, u32)| {
        (old.token, old.identity, epoch) == (open.token, open.identity, shared_state::epoch())
    };
    if !OFFERED.get().flatten().is_some_and(same) {
        let own = shared_state
            .filter(|&shared_state| shared_state::format_1().is_none_or(|old| !core::ptr::eq(old, shared_state)));
        OFFERED.set(
            own.filter(|_| status.is_file() && limits::may_write_any_size())
                .map(|shared_state| (*open, shared_state, shared_state::epoch())),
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
    header: &Header,
    data: Data<'_>,
    send: impl FnOnce() -> Result<()>,
) -> Option<Result<()>> {
    let (open, shared_state, epoch) = OFFERED.get()??;
    let usual = core::ptr::eq(open.location, settings.capture?)
        && open.process == process::memory_owner()
        && epoch == shared_state::epoch();
    let mut lock =
        (usual && data.is_one_buffer()).then(|| Lock::try_take(shared_state, open.identity, open.token))??;
    let mut size =
        open.fd.status().ok().filter(|file| file.identity == open.identity && file.links > 0 && file.size > 0)?.size;
    let time = time::now();
    Some(send().map(|()| {
        let Some((payload, headers)) =
            data.whole().and_then(|payload| Some((payload, frame::udp(time, header, arch::summarise(payload))?)))
        else {
            return;
        };
        let len = headers.len() + payload.len();
        if !lock.is_held() {
            size = signal_free::run(|| lock.regain(open.fd));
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
