//! TCP's receiver: which bytes have arrived, and handing them to the program in order.
//!
//! The bytes themselves never travel. They wait here from the moment that the sender takes them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use wire::relay::CloseReason;

use crate::end::{End, Written};
use crate::link::Link;
use crate::sender::{Ack, MOST_UNACKNOWLEDGED};

/// The window begins as Linux's does, and grows as the program reads.
const FIRST_WINDOW: u64 = 64 << 10;
/// Lets the read that took one slice return before the next comes.
const SLICE_GAP: Duration = Duration::from_micros(50);

/// A place in the stream that is no plain byte. Like TCP's FIN, each takes one sequence number.
#[derive(Clone, Copy)]
pub enum Signal {
    Urgent,
    Finish,
    Close(CloseReason),
}

#[derive(Default)]
pub struct Receiver {
    /// The stream's bytes from `delivered` on, whether they have arrived or not.
    bytes: VecDeque<u8>,
    signals: VecDeque<(u64, Signal)>,
    delivered: u64,
    received: u64,
    /// The ends of the ranges that have arrived beyond a gap, by their starts.
    ahead: BTreeMap<u64, u64>,
    newest_serial: u64,
    next_slice: Option<Duration>,
    /// The program has been given the end of the stream.
    pub has_finished: bool,
    /// Bytes have gone to a program that had closed.
    pub bounced: bool,
}

impl Receiver {
    pub fn store(&mut self, bytes: &[u8], signal: Option<Signal>) {
        self.signals.extend(signal.map(|signal| (self.end(), signal)));
        self.bytes.extend(bytes);
    }

    pub fn end(&self) -> u64 {
        self.delivered + self.bytes.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// A few hundred small writes fill a Unix socket. TCP would acknowledge more, so those wait here.
    pub fn has_room(&self) -> bool {
        (self.bytes.len() as u64) < FIRST_WINDOW
    }

    /// Whether it holds any of the program's own bytes.
    pub fn holds_bytes(&self) -> bool {
        self.bytes.len() > self.signals.len()
    }

    /// Whether bytes have arrived that the program has not taken.
    pub fn is_stuck(&self) -> bool {
        self.delivered < self.received
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn has(&self, range: &Range<u64>) -> bool {
        let beyond_gap = || self.ahead.range(..=range.start).next_back().is_some_and(|(_, &end)| range.end <= end);
        range.end <= self.received || beyond_gap()
    }

    pub fn ack(&self) -> Ack {
        let window = (FIRST_WINDOW + 2 * self.delivered).min(MOST_UNACKNOWLEDGED);
        Ack { serial: self.newest_serial, received: self.received, edge: self.delivered + window }
    }

    pub fn arrive(&mut self, serial: u64, Range { mut start, mut end }: Range<u64>) {
        self.newest_serial = serial;
        if let Some((&before, &until)) = self.ahead.range(..=start).next_back().filter(|&(_, &until)| until >= start) {
            start = before;
            end = end.max(until);
        }
        while let Some((&joined, &until)) = self.ahead.range(start..=end).next() {
            self.ahead.remove(&joined);
            end = end.max(until);
        }
        if start <= self.received {
            self.received = self.received.max(end);
        } else if start < end {
            self.ahead.insert(start, end);
        }
    }

    /// For a link without faults: all that is stored has arrived.
    pub fn arrive_all(&mut self) {
        self.received = self.end();
    }

    /// Writes `bytes` straight to the program, while nothing is stored. Gives those that it had no room for.
    pub fn pass<'a>(&mut self, to: &mut impl End, bytes: &'a [u8]) -> &'a [u8] {
        let len = self.count(to.write(bytes, false), bytes.len(), to);
        self.delivered += len as u64;
        &bytes[len..]
    }

    /// Forgets what has not arrived in order, since its sender is gone for good.
    pub fn truncate(&mut self) {
        self.bytes.truncate((self.received - self.delivered) as usize);
        self.signals.retain(|&(place, _)| place < self.received);
        self.ahead.clear();
    }

    /// The bytes that a write of `len` has dealt with.
    fn count(&mut self, written: Written, len: usize, to: &impl End) -> usize {
        match written {
            Written::Took(len) => len,
            Written::Deaf => {
                self.bounced |= to.is_gone();
                len
            }
        }
    }

    fn may_slice(&mut self, to: &mut impl End, link: &mut Link<'_>) -> bool {
        if !to.is_gone() && !to.is_drained() {
            return false;
        }
        let due = *self.next_slice.get_or_insert(link.now + SLICE_GAP);
        self.next_slice.take_if(|_| link.has_reached(due)).is_some()
    }

    /// Hands the program what has arrived, as far as it has room. Gives the close reason once the close is reached.
    pub fn deliver(&mut self, to: &mut impl End, slice: Option<u64>, link: &mut Link<'_>) -> Option<CloseReason> {
        while self.is_stuck() {
            let next_signal = self.signals.front().copied();
            let signal = next_signal.filter(|&(place, _)| place == self.delivered).map(|(_, signal)| signal);
            let len = match signal {
                Some(Signal::Close(close_reason)) => return Some(close_reason),
                Some(Signal::Finish) => {
                    to.finish();
                    self.has_finished = true;
                    1
                }
                Some(Signal::Urgent) => self.count(to.write(&[self.bytes[0]], true), 1, to),
                None if slice.is_some() && !self.may_slice(to, link) => 0,
                None => {
                    let end = next_signal.map_or(self.received, |(place, _)| place.min(self.received));
                    let wanted = (end - self.delivered).min(slice.unwrap_or(u64::MAX)) as usize;
                    let front = self.bytes.as_slices().0;
                    let front = &front[..wanted.min(front.len())];
                    self.count(to.write(front, false), front.len(), to)
                }
            };
            if len == 0 {
                return None;
            }
            self.signals.pop_front_if(|_| signal.is_some());
            self.bytes.drain(..len);
            self.delivered += len as u64;
        }
        if self.bytes.is_empty() {
            self.bytes.shrink_to(0);
        }
        None
    }
}
