//! Waiting for sockets, through `select` and `epoll`.

use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::*;

use crate::sock::{Outcome, Sock, outcome};

/// An epoll set. It is a `Sock` so that it can be polled and copied like one.
pub struct Epoll(pub Sock);

impl Default for Epoll {
    fn default() -> Self {
        Self(Sock::of(unsafe { epoll_create1(0) }).unwrap())
    }
}

impl Epoll {
    /// A set with one entry, whose data is 7.
    pub fn of(socket: &Sock, events: c_int) -> Self {
        let set = Self::default();
        set.control(EPOLL_CTL_ADD, &socket.0, events, 7).unwrap();
        set
    }

    pub fn control(&self, operation: c_int, fd: &impl AsRawFd, events: c_int, data: u64) -> Outcome<()> {
        outcome(unsafe {
            epoll_ctl(self.0.fd(), operation, fd.as_raw_fd(), &mut epoll_event { events: events as u32, u64: data })
        })
        .map(drop)
    }

    /// The data and events of up to `room` entries, sorted.
    pub fn wait_for(&self, room: usize, milliseconds: c_int) -> Vec<(u64, c_int)> {
        let mut events = vec![epoll_event { events: 0, u64: 0 }; room];
        let count =
            outcome(unsafe { epoll_wait(self.0.fd(), events.as_mut_ptr(), room as c_int, milliseconds) }).unwrap();
        let mut found: Vec<_> = events[..count].iter().map(|event| (event.u64, event.events as c_int)).collect();
        found.sort();
        found
    }

    /// The events of all entries together.
    pub fn wait(&self, milliseconds: c_int) -> c_int {
        self.wait_for(64, milliseconds).iter().fold(0, |all, (_, events)| all | events)
    }
}

impl Sock {
    /// Of `POLLIN`, `POLLOUT` and `POLLPRI`, those among `asked` that `select` reports within `milliseconds`.
    pub fn select(&self, asked: i16, milliseconds: i64) -> i16 {
        let kinds = [POLLIN, POLLOUT, POLLPRI];
        let mut sets: [fd_set; 3] = unsafe { std::mem::zeroed() };
        sets.iter_mut()
            .zip(kinds)
            .filter(|(_, kind)| asked & kind != 0)
            .for_each(|(set, _)| unsafe { FD_SET(self.fd(), set) });
        let ([read, write, except], mut time) =
            (&mut sets, timeval { tv_sec: milliseconds / 1000, tv_usec: milliseconds % 1000 * 1000 });
        let count = outcome(unsafe { select(self.fd() + 1, read, write, except, &mut time) }).unwrap();
        let ready: i16 =
            sets.iter().zip(kinds).filter(|(set, _)| unsafe { FD_ISSET(self.fd(), *set) }).map(|(_, kind)| kind).sum();
        assert_eq!(count, ready.count_ones() as usize);
        ready
    }
}

/// The processor time that this thread has used.
pub fn busy_time() -> Duration {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    unsafe { clock_gettime(CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
