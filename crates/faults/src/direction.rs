//! One direction of a connection: bytes are taken from one end, wait for their time, and go to the other.

use std::collections::VecDeque;
use std::time::Duration;

use wire::relay::CloseReason;

use crate::fault::Kind;
use crate::rules::{Rules, Subject};

/// The most that is in flight, like TCP's largest window. Each piece counts a little more than its bytes.
const WINDOW: usize = 4 << 20;
const PIECE: usize = 64;
/// A paced direction books the link this far ahead, in steps of this length.
const AHEAD: Duration = Duration::from_millis(20);
const STEPS_PER_SECOND: u64 = 200;
const SEGMENT: usize = 1448;
/// Linux's least and greatest time before a retransmission.
const RETRANSMISSION: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(120)];
/// Lets the read that took one slice return before the next comes.
const SLICE_GAP: Duration = Duration::from_micros(50);
/// So many reads, and then other connections have their turn.
const TURN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    Bytes(usize),
    /// One byte that was sent with `MSG_OOB`.
    Urgent,
    Nothing,
    /// The program sends no more.
    Finished,
    /// It has closed, perhaps with data unread.
    Gone(CloseReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Took(usize),
    /// The program reads no more.
    Deaf,
}

/// The socket that leads to one program. No call waits, and after one that finds nothing or no room, the connection is
/// moved on again when that changes.
pub trait End {
    /// Whether a read may give something other than `Nothing`, or `Finished` again.
    fn has_news(&self) -> bool;
    fn has_bytes(&self) -> bool;
    fn is_gone(&self) -> bool;
    /// Whether the program has read all that was written.
    fn is_drained(&mut self) -> bool;
    fn read(&mut self, room: &mut [u8]) -> Read;
    fn write(&mut self, bytes: &[u8], urgent: bool) -> Written;
    fn finish(&mut self);
    /// Only the first call counts.
    fn close(&mut self, close_reason: CloseReason);
}

enum Segment {
    /// With the number that have been delivered.
    Bytes(Vec<u8>, usize),
    Urgent(u8),
    Finish,
    Close(CloseReason),
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    #[default]
    Open,
    Finished,
    Gone,
}

#[derive(Default)]
pub struct Direction {
    queue: VecDeque<(Duration, Segment)>,
    held: usize,
    source: Source,
    paced_until: Duration,
    next_slice: Option<Duration>,
    /// The receiver has not taken what is due.
    pub stuck: bool,
    /// Bytes have gone to a receiver that had closed.
    pub bounced: bool,
    /// Bytes were taken in the last turn.
    pub took: bool,
}

/// What a direction works with during one turn.
pub struct Turn<'a> {
    pub side: usize,
    pub subject: &'a mut Subject,
    pub rules: &'a mut Rules,
    pub now: Duration,
    /// The earliest time at which there is more to do.
    pub wake: &'a mut Option<Duration>,
}

impl Turn<'_> {
    pub fn wake_at(&mut self, time: Duration) {
        *self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    fn least(&self, of: impl Fn(Kind, u64) -> Option<u64>) -> Option<usize> {
        self.rules
            .threats(self.subject, self.side)
            .filter_map(|(kind, passed)| of(kind, passed))
            .min()
            .map(|least| least as usize)
    }

    fn slice(&self) -> Option<usize> {
        self.least(|kind, _| if let Kind::Slice(bytes) = kind { Some(bytes) } else { None })
    }

    fn until_reset(&self) -> Option<usize> {
        self.least(
            |kind, passed| if let Kind::ResetAfter(bytes) = kind { Some(bytes.saturating_sub(passed)) } else { None },
        )
    }
}

impl Direction {
    pub fn has_bytes(&self) -> bool {
        self.held > 0
    }

    /// Replaces all that is in flight with a reset.
    pub fn abort(&mut self) {
        *self = Self {
            queue: [(Duration::ZERO, Segment::Close(CloseReason::Reset))].into(),
            source: Source::Gone,
            ..Self::default()
        };
    }

    /// What was held up by faults that are gone is due now.
    pub fn hurry(&mut self) {
        self.paced_until = Duration::ZERO;
        self.queue.iter_mut().for_each(|(due, _)| *due = Duration::ZERO);
    }

    /// Moves what can be moved. Gives the close reason of the connection once its end has arrived.
    pub fn run(
        &mut self,
        from: &mut impl End,
        to: &mut impl End,
        turn: &mut Turn<'_>,
        scratch: &mut [u8],
    ) -> Option<CloseReason> {
        self.took = false;
        let has_news = |direction: &Self, from: &dyn End| direction.source != Source::Gone && from.has_news();
        if self.queue.is_empty() && !has_news(self, from) || turn.rules.hits(turn.subject, turn.side, Kind::cuts) {
            return None;
        }
        for _ in 0..TURN {
            if let Some(close_reason) = self.deliver(to, turn) {
                return Some(close_reason);
            }
            if self.stuck || self.held >= WINDOW || !has_news(self, from) {
                return None;
            }
            if self.paced_until > turn.now + AHEAD {
                turn.wake_at(self.paced_until - AHEAD);
                return None;
            }
            self.take(from, to, turn, scratch);
        }
        turn.wake_at(turn.now);
        None
    }

    fn take(&mut self, from: &mut impl End, to: &mut impl End, turn: &mut Turn<'_>, scratch: &mut [u8]) {
        let step =
            turn.least(|kind, _| if let Kind::Rate(bits) = kind { Some(bits / 8 / STEPS_PER_SECOND) } else { None });
        let allowed = turn.until_reset();
        let room = scratch.len();
        let read = from.read(&mut scratch[..step.into_iter().chain(allowed).fold(room, usize::min).max(1)]);
        match read {
            Read::Nothing => {}
            Read::Finished if self.source == Source::Finished => {}
            Read::Finished => self.end(Source::Finished, Segment::Finish, turn),
            Read::Gone(close_reason) => self.end(Source::Gone, Segment::Close(close_reason), turn),
            Read::Bytes(_) | Read::Urgent => {
                let len = if let Read::Bytes(len) = read { len } else { 1 };
                let due = self.schedule(len, turn);
                let bytes = &scratch[..len.min(allowed.unwrap_or(len))];
                let at_once =
                    read != Read::Urgent && self.queue.is_empty() && due <= turn.now && turn.slice().is_none();
                let rest = if at_once { &bytes[self.write(to, bytes, false)..] } else { bytes };
                if let [first, ..] = rest {
                    self.held += rest.len() + PIECE;
                    let segment =
                        if read == Read::Urgent { Segment::Urgent(*first) } else { Segment::Bytes(rest.to_vec(), 0) };
                    self.queue.push_back((due, segment));
                }
                self.took = true;
                if allowed.is_some_and(|allowed| len >= allowed) {
                    self.end(Source::Gone, Segment::Close(CloseReason::Reset), turn);
                }
            }
        }
    }

    fn end(&mut self, source: Source, segment: Segment, turn: &mut Turn<'_>) {
        let due = self.schedule(0, turn);
        self.source = source;
        self.queue.push_back((due, segment));
    }

    /// When `len` bytes that are sent now arrive, unless earlier ones hold them up.
    fn schedule(&mut self, len: usize, turn: &mut Turn<'_>) -> Duration {
        let now = turn.now;
        let mut at = turn.now;
        let wanted = |kind: Kind| kind.slows() || len > 0 && matches!(kind, Kind::Slice(_) | Kind::ResetAfter(_));
        turn.rules.strike(turn.subject, (turn.side, len), wanted, |mut strike| match strike.kind {
            Kind::Delay { time, jitter } => at += strike.spread(time, jitter),
            Kind::Rate(bits) => {
                self.paced_until = self.paced_until.max(strike.pace(bits, len, now));
                at += strike.free_at.saturating_sub(now);
            }
            Kind::Loss(share) => {
                // The segments of one burst are sent again side by side, each after twice as long as the last time.
                let losses =
                    (0..len.div_ceil(SEGMENT).max(1)).map(|_| (0..15).take_while(|_| strike.chance(share)).count());
                let [least, most] = RETRANSMISSION;
                at += (0..losses.max().unwrap_or(0)).map(|earlier| most.min(least * (1 << earlier))).sum();
            }
            _ => {}
        });
        at
    }

    /// Gives the number of bytes that are dealt with.
    fn write(&mut self, to: &mut impl End, bytes: &[u8], urgent: bool) -> usize {
        match to.write(bytes, urgent) {
            Written::Took(len) => len,
            Written::Deaf => {
                self.bounced |= to.is_gone();
                bytes.len()
            }
        }
    }

    /// Whether the next slice may go.
    fn has_read_slice(&mut self, to: &mut impl End, turn: &mut Turn<'_>) -> bool {
        if !to.is_gone() && !to.is_drained() {
            return false;
        }
        let due = *self.next_slice.get_or_insert(turn.now + SLICE_GAP);
        turn.wake_at(due);
        self.next_slice.take_if(|_| due <= turn.now).is_some()
    }

    fn deliver(&mut self, to: &mut impl End, turn: &mut Turn<'_>) -> Option<CloseReason> {
        self.stuck = false;
        while let Some((due, segment)) = self.queue.pop_front() {
            let (rest, len) = match segment {
                _ if due > turn.now => {
                    turn.wake_at(due);
                    self.queue.push_front((due, segment));
                    return None;
                }
                Segment::Close(close_reason) => return Some(close_reason),
                Segment::Finish => {
                    to.finish();
                    continue;
                }
                Segment::Urgent(byte) => ((self.write(to, &[byte], true) == 0).then_some(segment), 1),
                Segment::Bytes(bytes, mut done) => {
                    let len = bytes.len();
                    let slice = turn.slice();
                    if slice.is_none() || self.has_read_slice(to, turn) {
                        done += self.write(to, &bytes[done..len.min(done.saturating_add(slice.unwrap_or(len)))], false);
                    }
                    ((done < len).then_some(Segment::Bytes(bytes, done)), len)
                }
            };
            if let Some(rest) = rest {
                self.queue.push_front((due, rest));
                self.stuck = true;
                return None;
            }
            self.held -= len + PIECE;
        }
        self.queue.shrink_to(0);
        None
    }
}
