//! A `close` that waits for acknowledgements, as `SO_LINGER` asks. Only a relay can keep those from coming at once.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use wire::Flow;
use wire::relay::Topic;
use wire::tag::Kind;

use crate::net::{Network, relay};
use crate::socket::Socket;
use crate::sys::time::{self, Slices};
use crate::sys::{Fd, poll, socket};
use crate::table;

/// This process has set the option on some socket. Other processes spare each `close` the look.
static IS_IN_USE: AtomicBool = AtomicBool::new(false);

pub fn note_use() {
    IS_IN_USE.store(true, Relaxed);
}

/// The wait that must follow the close of a socket.
pub struct Linger {
    network: Network,
    flow: Flow,
    time: Duration,
}

impl Linger {
    #[inline]
    pub fn of(fd: Fd) -> Option<Self> {
        IS_IN_USE.load(Relaxed).then(|| Self::look(fd)).flatten()
    }

    #[cold]
    fn look(fd: Fd) -> Option<Self> {
        table::entry::get(fd).filter(|entry| entry.settings.has_lab)?;
        let socket = Socket::look(fd).filter(|it| it.tag.kind == Kind::Tcp && it.tag.is_connected())?;
        // The option's two numbers are whether it is on, and its seconds.
        let option = socket::number_option(fd, libc::SO_LINGER).ok().filter(|&it| it as u32 != 0 && it >> 32 != 0)?;
        let network = Some(socket.network()).filter(|&network| relay::is_on(network))?;
        Some(Self { network, flow: socket.flow()?, time: Duration::from_secs(option >> 32) })
    }

    /// As on Linux, a signal ends the wait.
    #[cold]
    pub fn wait(&self) {
        let deadline = time::monotonic() + self.time;
        let mut slices = Slices::new();
        while relay::unacknowledged(self.network, Topic::Lingering, self.flow).is_some_and(|count| count > 0) {
            let left = deadline.saturating_sub(time::monotonic());
            if left.is_zero() || poll::wait(&mut [], Some(slices.lengthen().min(left))).is_err() {
                return;
            }
        }
    }
}
