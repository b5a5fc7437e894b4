//! An open connection: its two directions, and the ways in which it ends.

use std::time::Duration;

use wire::relay::{CloseReason, Congestion, Tuning};

use crate::direction::Direction;
use crate::end::End;
use crate::fault::Kind;
use crate::keepalive::{Keepalive, Step};
use crate::link::Link;
use crate::rules::{Rules, Subject};

/// What the fifteen retransmissions of `tcp_retries2` add up to.
const LONGEST_SILENCE: Duration = Duration::from_millis(924_600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Move it on again when an end has news or room, when the faults change, and at this time.
    Open(Option<Duration>),
    /// Both ends are closed.
    Over,
}

/// Each pair has the client first.
pub struct Stream {
    tunings: [Tuning; 2],
    directions: [Direction; 2],
    keepalives: [Keepalive; 2],
    epoch: u64,
    was_clear: bool,
    /// The first reason for which an end was closed.
    ending: Option<CloseReason>,
    /// Both ends are closed, and this side's last bytes have yet to be acknowledged.
    lingering: Option<usize>,
}

impl Stream {
    /// `control` is that of an end that chooses none.
    pub fn new(control: Congestion) -> Self {
        let mut directions = [0, 1].map(Direction::new);
        directions.iter_mut().for_each(|direction| direction.sender.control = control);
        let (tunings, keepalives, epoch, ending, lingering) = Default::default();
        Self { tunings, directions, keepalives, epoch, was_clear: true, ending, lingering }
    }

    pub fn tune(&mut self, side: usize, tuning: Tuning, now: Duration) {
        self.tunings[side] = tuning;
        self.keepalives[side].hear(now);
        if let Some(control) = tuning.congestion {
            self.directions[side].sender.control = control;
        }
    }

    /// What `side` has sent and has no acknowledgement for, apart from what its `End` still holds.
    pub fn unacknowledged(&self, side: usize) -> u64 {
        self.directions[side].sender.unacknowledged()
    }

    /// The bytes that have been handed to the peer of each side.
    pub fn carried(&self) -> [u64; 2] {
        self.directions.each_ref().map(|it| it.receiver.delivered() - u64::from(it.receiver.has_finished))
    }

    /// Whether `side` has been given all of its input, and the end of that.
    pub fn is_whole(&self, side: usize) -> bool {
        self.directions[1 - side].receiver.has_finished
    }

    pub fn ending(&self) -> Option<CloseReason> {
        self.ending
    }

    /// Closes one end without a word to its peer, which gets a reset if a later packet of its own arrives.
    pub fn cut_off(&mut self, side: usize, ends: &mut [impl End; 2], close_reason: CloseReason) {
        ends[side].close(close_reason);
        self.ending.get_or_insert(close_reason);
        self.directions[side].silence();
        self.directions[1 - side].is_refused = true;
    }

    /// Closes both ends. A reset that comes after the whole of an end's input breaks only its output.
    pub fn close(&mut self, ends: &mut [impl End; 2], close_reason: CloseReason) -> Next {
        for (side, end) in ends.iter_mut().enumerate() {
            let breaks = self.is_whole(side) && close_reason == CloseReason::Reset;
            end.close(if breaks { CloseReason::Broken } else { close_reason });
        }
        self.ending.get_or_insert(close_reason);
        Next::Over
    }

    /// `scratch` is room for one read.
    pub fn advance<E: End>(
        &mut self,
        ends: &mut [E; 2],
        subject: &mut Subject,
        rules: &mut Rules,
        now: Duration,
        scratch: &mut [u8],
    ) -> Next {
        let link = &mut Link::new(rules, subject, now);
        if std::mem::replace(&mut self.epoch, link.rules.epoch()) != link.rules.epoch() {
            if [0, 1].into_iter().any(|side| link.rules.hit(link.subject, side, Kind::Reset).is_some()) {
                return self.close(ends, CloseReason::Reset);
            }
            self.directions.iter_mut().for_each(|direction| direction.hurry(link));
        }
        for side in [0, 1] {
            if let Some(next) = self.run(side, ends, link, scratch) {
                return next;
            }
        }
        let is_clear = link.outlooks.iter().all(|it| it.is_clear()) && !self.directions.iter().any(|it| it.is_refused);
        for side in [0, 1] {
            if self.has_timed_out(side, &ends[side], link) || !is_clear && self.keep_alive(side, link) {
                self.cut_off(side, ends, CloseReason::TimedOut);
            }
        }
        self.was_clear = is_clear;
        let is_over = match self.lingering {
            Some(side) => self.unacknowledged(side) == 0,
            None => ends.iter().all(End::is_gone),
        };
        if is_over { self.close(ends, CloseReason::Closed) } else { Next::Open(link.wake) }
    }

    /// Runs the direction in which `side` sends. `Some` if that ends the connection.
    fn run<E: End>(&mut self, side: usize, ends: &mut [E; 2], link: &mut Link<'_>, scratch: &mut [u8]) -> Option<Next> {
        let [from, to] = ends.get_disjoint_mut([side, 1 - side]).ok()?;
        let [forth, back] = self.directions.get_disjoint_mut([side, 1 - side]).ok()?;
        let delivered = forth.receiver.delivered();
        let ending = forth.run((from, to), link, scratch);
        if self.was_clear && forth.receiver.delivered() > delivered {
            forth.heard = [link.now; 2];
        }
        // An end that only writes never gets to its peer's close, but TCP would reset it.
        let writes_in_vain = forth.receiver.bounced && back.receiver.is_stuck() && from.unread() > 0;
        if forth.is_reset(link) || writes_in_vain || ending == Some(CloseReason::Reset) {
            return Some(self.close(ends, CloseReason::Reset));
        }
        if ending.is_some() && self.lingering.is_none() {
            let unheard = back.receiver.bounced || back.receiver.holds_bytes() || to.unread() > 0;
            to.close(if unheard { CloseReason::Broken } else { CloseReason::Closed });
            back.silence();
            self.lingering = Some(side);
            self.close(ends, CloseReason::Closed);
        }
        None
    }

    /// Whether `side` gives up on bytes that get no further, by its `TCP_USER_TIMEOUT` or else by Linux's own limit.
    fn has_timed_out(&self, side: usize, end: &impl End, link: &mut Link<'_>) -> bool {
        let direction = &self.directions[side];
        let deadline = match self.tunings[side].user_timeout {
            0 => direction.unanswered_since.map(|since| since + LONGEST_SILENCE),
            limit => direction.stalled_since.map(|since| since + Duration::from_millis(limit.into())),
        };
        deadline.is_some_and(|time| link.has_reached(time)) && (self.unacknowledged(side) > 0 || end.unread() > 0)
    }

    /// Sends the keepalive probes that are due, and tells whether `side` gives up.
    fn keep_alive(&mut self, side: usize, link: &mut Link<'_>) -> bool {
        let tuning = self.tunings[side];
        let keepalive = &mut self.keepalives[side];
        keepalive.hear(self.directions[side].heard[0].max(self.directions[1 - side].heard[1]));
        if self.was_clear {
            keepalive.skip_answered(tuning, link.now);
        }
        let is_idle = self.directions[side].stalled_since.is_none() && !self.directions[1 - side].is_refused;
        while let Some((step, _)) = keepalive.next(tuning).filter(|&(_, time)| is_idle && link.has_reached(time)) {
            if step == Step::GiveUp {
                return true;
            }
            keepalive.count_probe();
            self.directions[side].probe(link);
        }
        false
    }
}
