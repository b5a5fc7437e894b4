//! Delivering the datagrams that faults have held, by one-shot senders as the library does.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::time::Duration;

use stack::net::one_shot;
use unix::{Directory, Socket};
use wire::label::Header;
use wire::name::FileName;

/// How much waits for a receiver whose Unix queue is full, as in Linux's usual receive buffer, and how often it is
/// tried.
const BACKLOG: usize = 208 << 10;
const CHARGE: usize = 256;
const RETRY: Duration = Duration::from_micros(500);
const SLOWEST_RETRY: Duration = Duration::from_millis(20);

pub struct Datagram {
    pub header: Header,
    pub to: FileName,
    pub payload: Vec<u8>,
}

#[derive(Default)]
pub struct Outbox {
    /// By receiver, with their size.
    waiting: HashMap<Vec<u8>, (VecDeque<Datagram>, usize)>,
    retry_at: Duration,
    pause: Duration,
}

/// A socket whose name tells its peer `header`.
pub fn one_shot(header: &Header, kind: i32) -> io::Result<Socket> {
    let socket = one_shot::open(header, kind).map_err(|errno| io::Error::from_raw_os_error(errno.0))?;
    Ok(socket.into())
}

/// False if there is no room for it now.
fn send(directory: &Directory, datagram: &Datagram) -> bool {
    let sent = one_shot(&datagram.header, libc::SOCK_DGRAM)
        .and_then(|socket| socket.send_to(&datagram.payload, &directory.address(&datagram.to)));
    !sent.is_err_and(|error| error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(libc::EMFILE))
}

impl Outbox {
    pub fn deliver(&mut self, directory: &Directory, datagram: Datagram) {
        if self.waiting.contains_key(&*datagram.to) {
            self.flush(directory);
        }
        if self.waiting.contains_key(&*datagram.to) || !send(directory, &datagram) {
            let (queue, size) = self.waiting.entry(datagram.to.to_vec()).or_default();
            if *size < BACKLOG {
                *size += datagram.payload.len() + CHARGE;
                queue.push_back(datagram);
            }
            (self.retry_at, self.pause) = Default::default();
        }
    }

    fn flush(&mut self, directory: &Directory) {
        self.waiting.retain(|_, (queue, size)| {
            while let Some(sent) = queue.pop_front_if(|datagram| send(directory, datagram)) {
                (*size, self.pause) = (*size - sent.payload.len() - CHARGE, Duration::ZERO);
            }
            !queue.is_empty()
        });
    }

    /// Tries the full receivers again if it is time, and tells when it next will be.
    pub fn retry(&mut self, directory: &Directory, now: Duration) -> Option<Duration> {
        if !self.waiting.is_empty() && self.retry_at <= now {
            self.flush(directory);
            self.pause = (2 * self.pause).clamp(RETRY, SLOWEST_RETRY);
            self.retry_at = now + self.pause;
        }
        (!self.waiting.is_empty()).then_some(self.retry_at)
    }
}
