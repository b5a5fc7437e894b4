//! Connects that are pending, behind a full backlog or a fault.
//!
//! The kernel cannot finish a Unix socket's connect later. So it is tried again, as TCP sends its SYN again: by every
//! call on the socket, and at short intervals by every wait in the process. A relay sends the SYN again itself, and
//! keeps the socket without any event until it has the outcome.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU64};
use core::time::Duration;

use wire::bytes::Reader;
use wire::extended::Key;
use wire::tag::{Peer, Pending, Phase};

use super::dial::{self, Manner};
use super::wait::{self, Next};
use crate::net::relay;
use crate::socket::Socket;
use crate::sys::errno::{EAGAIN, EBADF};
use crate::sys::mutex::Mutex;
use crate::sys::{Fd, Result, poll, signal_free, socket, time};
use crate::table::entry::{self, PENDING};
use crate::table::{self, guard};

/// A pass over the pending connects stops once it has spent this long on those that stay pending.
const LONGEST_PASS: Duration = Duration::from_micros(500);
/// The pause after a pass is so many times as long as that time, within `LONGEST_PAUSE`.
const PAUSE_FACTOR: u32 = 19;
const LONGEST_PAUSE: Duration = Duration::from_millis(30);

/// When the next pass is due, in microseconds of the monotonic clock, and the number at which it begins.
static DUE: AtomicU64 = AtomicU64::new(0);
static NEXT: AtomicI32 = AtomicI32::new(0);

/// Like `Socket::look`, after another try if its connect is pending.
#[inline]
pub fn look(fd: Fd) -> Option<Socket> {
    let mut socket = Socket::look(fd)?;
    advance(&mut socket);
    Some(socket)
}

#[inline]
pub fn advance(socket: &mut Socket) {
    if socket.tag.phase == Phase::SynSent {
        try_again(socket);
    }
}

#[cold]
fn try_again(socket: &mut Socket) {
    /// One try at a time, or a thread could take a connection that another has just made for a failure.
    static TRYING: Mutex<()> = Mutex::new(());
    guard::hold(socket.fd, || TRYING.with(|()| try_once(socket)));
}

fn try_once(socket: &mut Socket) {
    // The number may have been closed and used again before it was held.
    let Ok(now) = socket.again() else { return };
    *socket = now;
    let Some(flow) = socket.flow().filter(|_| socket.tag.phase == Phase::SynSent) else { return };
    let deadline =
        socket.in_extended(|extended| Reader(extended.get(Key::DEADLINE)?).array()).map_or(0, u64::from_le_bytes);
    let deadline = Duration::from_millis(deadline);
    let is_relayed = relay::may_be_on(socket.network()) && socket::peer_name(socket.fd).is_ok();
    // A capture gets each lost SYN when the relay is asked.
    let has_no_news = is_relayed && poll::events(socket.fd) == 0 && socket.settings().capture.is_none();
    let failure = match if has_no_news { Err(EAGAIN) } else { dial::attempt(socket, flow.to, Manner::Again) } {
        Ok(()) | Err(EAGAIN) => (time::monotonic() >= deadline).then_some(Pending::TimedOut),
        Err(_) => Some(Pending::Refused),
    };
    match failure {
        Some(error) if socket.tag.phase == Phase::SynSent => {
            if is_relayed && error == Pending::TimedOut {
                relay::give_up(socket.network(), flow);
            }
            let _ = dial::fail(socket, flow, error, Manner::Again);
        }
        _ => entry::note_deadline(socket.fd, deadline),
    }
}

/// Waits until the connect is no longer pending, or gives `EAGAIN` where a send would not wait that long.
#[cold]
pub fn finish(socket: &mut Socket, may_wait: bool) -> Result<()> {
    let fd = socket.fd;
    let waits = may_wait && !fd.is_nonblocking();
    let generation = guard::generation(fd);
    wait::until(fd, libc::SO_SNDTIMEO, || {
        if guard::generation(fd) != generation {
            return Err(EBADF);
        }
        *socket = socket.again()?;
        advance(socket);
        match socket.tag.phase {
            // The relay keeps a socket silent until the handshake is over.
            Phase::SynSent if waits && poll::events(fd) == 0 => Ok(Next::SoonOrWritable),
            Phase::SynSent if waits => Ok(Next::Soon),
            Phase::SynSent => Err(EAGAIN),
            _ => Ok(Next::Done),
        }
    })
}

/// Whether this process may have a connect pending.
#[inline(always)]
pub fn exist() -> bool {
    !PENDING.is_empty()
}

/// Like `retry_all`, but for no more than a twentieth of the time.
#[inline]
pub fn retry_if_due() {
    if exist() {
        let now = time::monotonic();
        // Other threads leave the pass to this one.
        let postpone = |due| (now >= Duration::from_micros(due)).then(|| (now + LONGEST_PAUSE).as_micros() as u64);
        if DUE.fetch_update(Relaxed, Relaxed, postpone).is_ok() {
            retry_all();
        }
    }
}

/// A listener, as far as the table tells: the address of the socket's settings, and the peer in its tag.
type Listener = (usize, Peer, u16);

/// Tries the pending connects again. Once one has found its listener's backlog full, the others to that listener are
/// passed over, so a pass makes system calls for each listener and not for each socket.
#[cold]
pub fn retry_all() {
    signal_free::run(|| {
        let begun = time::monotonic();
        let mut useful = Duration::ZERO;
        let mut full: [Option<Listener>; 16] = [None; 16];
        let first = NEXT.load(Relaxed);
        let in_turn = PENDING.iter().filter(|fd| fd.0 >= first).chain(PENDING.iter().take_while(|fd| fd.0 < first));
        for fd in in_turn {
            let listener = listener_of(fd);
            if listener.is_some() && full.contains(&listener) && begun < entry::deadline(fd) {
                continue;
            }
            let before = time::monotonic();
            let Some(is_apart) = guard::hold(fd, || retry(fd)).unwrap_or(Some(true)) else {
                useful += time::monotonic().saturating_sub(before);
                continue;
            };
            if !is_apart && !full.contains(&listener) {
                full.rotate_right(1);
                let [newest, ..] = &mut full;
                *newest = listener;
            }
            if time::monotonic() > begun + useful + LONGEST_PASS {
                NEXT.store(fd.0 + 1, Relaxed);
                break;
            }
        }
        let now = time::monotonic();
        let pause = (now.saturating_sub(begun + useful) * PAUSE_FACTOR).min(LONGEST_PAUSE);
        DUE.store((now + pause).as_micros() as u64, Relaxed);
    });
}

fn listener_of(fd: Fd) -> Option<Listener> {
    let entry = entry::get(fd).filter(|entry| entry.tag.phase == Phase::SynSent && entry.tag.peer != Peer::Extended)?;
    Some((core::ptr::from_ref(entry.settings).addr(), entry.tag.peer, entry.tag.peer_port))
}

/// Tries the connect at the held number `fd`. If that is still pending, tells whether the others to its listener
/// need tries of their own, as they do for their lost SYNs to be captured.
fn retry(fd: Fd) -> Option<bool> {
    let socket = table::class(fd).is_wrapped().then(|| look(fd)).flatten();
    let pending = socket.filter(|socket| socket.tag.phase == Phase::SynSent);
    if pending.is_none() {
        PENDING.remove(fd);
        // Another thread may have begun a new connect at the number since the look.
        if entry::get(fd).is_some_and(|entry| entry.tag.phase == Phase::SynSent) {
            Socket::look(fd);
        }
    }
    pending.map(|socket| socket.settings().capture.is_some() && relay::is_on(socket.network()))
}
