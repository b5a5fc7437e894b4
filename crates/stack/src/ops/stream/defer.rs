//! `TCP_DEFER_ACCEPT`: a listener shows no connection until one has sent something, or has waited long enough.

use core::time::Duration;

use wire::tag::{Flags, Kind};

use crate::socket::Socket;
use crate::sys::diag::{self, Waiting};
use crate::sys::seqcell::SeqCell;
use crate::sys::{limits, signal_free, time};

/// How long `listener` keeps a silent connection back, if it does.
#[inline]
pub fn period(listener: &Socket) -> Option<Duration> {
    let defers = listener.tag.kind == Kind::Tcp && listener.tag.has(Flags::PARTICULAR);
    defers
        .then(|| listener.option(libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT))
        .flatten()
        .map(|seconds| Duration::from_secs(seconds as u64))
}

/// Whether connections wait at `listener`, and all are kept back. In doubt none is.
#[cold]
pub fn holds_back(listener: &Socket, period: Duration) -> bool {
    /// Some silent connections, and when this process first saw each.
    static SEEN: [SeqCell<(u32, Duration)>; 64] = [const { SeqCell::new() }; 64];
    let waiting = signal_free::run(|| limits::despite(Some(listener.fd), || diag::waiting_at(listener.fd)));
    let Ok(Waiting::Silent(oldest)) = waiting else { return false };
    let (Some(seen), now) = (SEEN.get(oldest as usize % SEEN.len()), time::monotonic()) else { return false };
    let since = seen.get().filter(|&(client, _)| client == oldest).map_or(now, |(_, since)| since);
    seen.set((oldest, since));
    now.saturating_sub(since) < period
}
