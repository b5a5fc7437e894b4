//! One direction of a connection: its sender, its receiver, and the packets between them.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use wire::relay::CloseReason;

use crate::end::{End, Read};
use crate::link::{Link, SEGMENT};
use crate::receiver::{Receiver, Signal};
use crate::rules::Lane;
use crate::sender::{Ack, Sender};

/// A sender books a paced link this far ahead.
const AHEAD: Duration = Duration::from_millis(20);
/// After so many steps, other connections have their turn.
const TURN: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Source {
    #[default]
    Open,
    Finished,
    Gone,
}

struct Packet {
    serial: u64,
    range: Range<u64>,
}

/// Packets on their way, with the times at which they arrive. None overtakes another.
struct Cable<T>(VecDeque<(Duration, T)>);

impl<T> Default for Cable<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Cable<T> {
    fn put(&mut self, arrives: Option<Duration>, packet: T) {
        self.0.extend(arrives.map(|time| (time, packet)));
    }

    fn take(&mut self, now: Duration) -> Option<T> {
        self.0.pop_front_if(|(time, _)| *time <= now).map(|(_, packet)| packet)
    }

    fn next_due(&self) -> Option<Duration> {
        self.0.front().map(|&(time, _)| time)
    }

    fn hurry(&mut self, latest: Duration) {
        self.0.iter_mut().for_each(|(time, _)| *time = latest.min(*time));
    }
}

#[derive(Default)]
pub struct Direction {
    /// The side that sends.
    side: usize,
    pub sender: Sender,
    pub receiver: Receiver,
    source: Source,
    packets: Cable<Packet>,
    acks: Cable<Ack>,
    /// The window's edge in the last acknowledgement.
    advertised: u64,
    paced_until: Duration,
    /// Since when the sender has had bytes that get no further, and since when it has sent without any answer.
    pub stalled_since: Option<Duration>,
    pub unanswered_since: Option<Duration>,
    /// When the sender and the receiver last got a packet of this direction.
    pub heard: [Duration; 2],
    /// The receiving end knows the connection no longer, and answers each packet with a reset.
    pub is_refused: bool,
    /// When such a reset reaches the sender.
    reset_due: Option<Duration>,
}

impl Direction {
    pub fn new(side: usize) -> Self {
        let mut direction = Self { side, ..Self::default() };
        direction.settle();
        direction
    }

    /// Whether nothing is on its way.
    pub fn is_idle(&self) -> bool {
        self.sender.unacknowledged() == 0 && self.packets.0.is_empty() && self.reset_due.is_none()
    }

    /// The sender has vanished. What has reached the receiver is still delivered.
    pub fn silence(&mut self) {
        self.receiver.truncate();
        let receiver = std::mem::take(&mut self.receiver);
        *self = Self { receiver, source: Source::Gone, is_refused: self.is_refused, ..Self::new(self.side) };
        self.settle();
    }

    /// After a change of the faults, no packet takes longer than the new ones would make it.
    pub fn hurry(&mut self, link: &Link<'_>) {
        let forth = link.outlooks[self.side];
        let back = link.now + link.outlooks[1 - self.side].delay;
        if forth.rate.is_none() {
            self.paced_until = Duration::ZERO;
            self.sender.forget_pace(link.now);
        }
        self.packets.hurry(link.now.max(self.paced_until) + forth.delay);
        self.acks.hurry(back);
        self.reset_due = self.reset_due.map(|due| due.min(back));
    }

    fn has_news(&self, from: &impl End) -> bool {
        self.source != Source::Gone && from.has_news()
    }

    /// Moves what can be moved. Gives a close reason once the sender's close has arrived.
    pub fn run(
        &mut self,
        (from, to): (&mut impl End, &mut impl End),
        link: &mut Link<'_>,
        scratch: &mut [u8],
    ) -> Option<CloseReason> {
        let is_clear = link.outlooks.iter().all(|outlook| outlook.is_clear()) && !self.is_refused;
        for _ in 0..TURN {
            let delivered = self.receiver.delivered();
            self.take_packets(link);
            let ending = self.receiver.deliver(to, link.outlooks[self.side].slice, link);
            let goes_on = if is_clear && self.is_idle() {
                self.stalled_since.take_if(|_| self.receiver.delivered() > delivered);
                ending.is_none() && self.copy((from, to), link, scratch)
            } else {
                self.take_acks(link);
                self.send(from, link, scratch)
            };
            let next_due = self.packets.next_due().into_iter().chain(self.acks.next_due()).min();
            if !(goes_on || next_due.is_some_and(|due| link.has_reached(due))) || ending == Some(CloseReason::Reset) {
                return ending;
            }
        }
        link.wake_at(link.now);
        None
    }

    /// Whether the other end's reset has come back.
    pub fn is_reset(&self, link: &mut Link<'_>) -> bool {
        self.reset_due.is_some_and(|due| link.has_reached(due))
    }

    /// Counts all that is stored as arrived and acknowledged.
    fn settle(&mut self) {
        self.receiver.arrive_all();
        let Ack { received, edge, .. } = self.receiver.ack();
        self.sender.restart(received, edge);
        self.advertised = edge;
        self.unanswered_since = None;
        self.acks.0.clear();
    }

    /// One step on a link without faults, where bytes arrive and are acknowledged at once. Tells whether to go on.
    fn copy(&mut self, (from, to): (&mut impl End, &mut impl End), link: &mut Link<'_>, scratch: &mut [u8]) -> bool {
        let has_news = self.has_news(from);
        let goes_on = has_news && self.receiver.has_room();
        if goes_on {
            let may_pass = self.receiver.is_empty() && link.outlooks[self.side].slice.is_none();
            self.read(from, link, scratch, |receiver, bytes| if may_pass { receiver.pass(to, bytes) } else { bytes });
        }
        self.settle();
        self.stalled_since = (has_news && !goes_on).then(|| self.stalled_since.unwrap_or(link.now));
        goes_on
    }

    /// Stores what the program has to send. `pass` may take bytes first, and gives those that are left.
    fn read<'a>(
        &mut self,
        from: &mut impl End,
        link: &mut Link<'_>,
        room: &'a mut [u8],
        pass: impl FnOnce(&mut Receiver, &'a [u8]) -> &'a [u8],
    ) {
        let allowed = link.outlooks[self.side].until_reset.unwrap_or(u64::MAX);
        let most = allowed.clamp(1, room.len() as u64) as usize;
        let (len, signal) = match from.read(&mut room[..most]) {
            Read::Nothing => return,
            Read::Finished if self.source == Source::Finished => return,
            Read::Finished => return self.end(Source::Finished, Signal::Finish),
            Read::Gone(close_reason) => return self.end(Source::Gone, Signal::Close(close_reason)),
            Read::Bytes(len) => (len, None),
            Read::Urgent => (1, Some(Signal::Urgent)),
        };
        link.rules.count_bytes(link.subject, self.side, len as u64);
        link.outlooks[self.side].until_reset = (allowed < u64::MAX).then(|| allowed.saturating_sub(len as u64));
        if allowed > 0 {
            let bytes = if signal.is_none() { pass(&mut self.receiver, &room[..len]) } else { &room[..len] };
            self.receiver.store(bytes, signal);
        }
        if len as u64 >= allowed {
            self.end(Source::Gone, Signal::Close(CloseReason::Reset));
        }
    }

    fn end(&mut self, source: Source, signal: Signal) {
        self.source = source;
        self.receiver.store(&[0], Some(signal));
    }

    fn take_packets(&mut self, link: &mut Link<'_>) {
        while let Some(Packet { serial, range }) = self.packets.take(link.now) {
            if self.is_refused {
                self.reset_due = self.reset_due.or(link.send(1 - self.side, Lane::Answers, 0).arrives);
                continue;
            }
            self.heard[1] = link.now;
            self.receiver.arrive(serial, range);
            self.acknowledge(link);
        }
    }

    fn acknowledge(&mut self, link: &mut Link<'_>) {
        let ack = self.receiver.ack();
        self.advertised = ack.edge;
        self.acks.put(link.send(1 - self.side, Lane::Answers, 0).arrives, ack);
    }

    fn take_acks(&mut self, link: &mut Link<'_>) {
        // The program has read, so the receiver tells of the room that it has now.
        if !self.is_refused && self.receiver.ack().edge >= self.advertised + 2 * SEGMENT {
            self.acknowledge(link);
        }
        while let Some(ack) = self.acks.take(link.now) {
            let heard = self.sender.hear(ack, |range| self.receiver.has(range), (link.now, link.round_trip()));
            self.heard[0] = link.now;
            self.unanswered_since = None;
            self.stalled_since.take_if(|_| heard.progress);
            if heard.begins_recovery {
                self.send_lost(link);
            }
        }
    }

    /// Sends an empty packet, which the receiver answers.
    pub fn probe(&mut self, link: &mut Link<'_>) {
        let trip = link.send(self.side, Lane::Data, 0);
        self.packets.put(trip.arrives, Packet { serial: self.sender.transmit(0..0, trip.leaves), range: 0..0 });
        if let Some(due) = trip.arrives {
            link.wake_at(due);
        }
    }

    fn transmit(&mut self, range: Range<u64>, link: &mut Link<'_>) {
        let trip = link.send(self.side, Lane::Data, range.end - range.start);
        self.paced_until = self.paced_until.max(trip.leaves);
        self.unanswered_since.get_or_insert(link.now);
        self.packets.put(trip.arrives, Packet { serial: self.sender.transmit(range.clone(), trip.leaves), range });
    }

    fn send_lost(&mut self, link: &mut Link<'_>) {
        let most = link.outlooks[self.side].packet_size().min(self.sender.allowance().max(SEGMENT));
        if let Some(range) = self.sender.take_lost(most, |range| self.receiver.has(range)) {
            self.transmit(range, link);
        }
    }

    fn may_transmit(&mut self, link: &mut Link<'_>) -> bool {
        self.sender.fills_window = self.sender.allowance() == 0;
        !self.sender.fills_window && link.has_reached(self.paced_until.saturating_sub(AHEAD))
    }

    /// One step on a link with faults: what was lost goes first, and then something new. Tells whether to go on.
    fn send(&mut self, from: &mut impl End, link: &mut Link<'_>, scratch: &mut [u8]) -> bool {
        while self.sender.has_lost() && self.may_transmit(link) {
            self.send_lost(link);
        }
        let goes_on = self.may_transmit(link) && self.has_news(from) && self.sender.room() > 0;
        if goes_on {
            let outlook = link.outlooks[self.side];
            let most = self.sender.allowance().min(self.sender.room()).min(outlook.step()).min(scratch.len() as u64);
            self.read(from, link, &mut scratch[..most as usize], |_, bytes| bytes);
            let new = self.receiver.end() - self.sender.next();
            let range = self.sender.extend(new, link.now, link.round_trip());
            for start in range.clone().step_by(outlook.packet_size() as usize) {
                self.transmit(start..range.end.min(start + outlook.packet_size()), link);
            }
        }
        let waits = self.sender.unacknowledged() > 0 || self.sender.room() == 0 && self.has_news(from);
        self.stalled_since = waits.then(|| self.stalled_since.unwrap_or(link.now));
        let times_out = waits && !goes_on && link.has_reached(self.sender.deadline(link.round_trip()));
        if times_out {
            let range = self.sender.time_out(link.now);
            self.transmit(range, link);
        }
        goes_on || times_out
    }
}
