//! An open connection: its two directions, and the ways in which it ends.

use std::time::Duration;

use wire::relay::{CloseReason, Timeouts};

use crate::direction::{Direction, End, Turn};
use crate::fault::Kind;
use crate::rules::{Rules, Subject};
use crate::timeouts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Move it on again when an end has news or room, when the faults change, and at this time.
    Open(Option<Duration>),
    /// Both ends are closed.
    Over,
}

/// Each pair has the client first.
#[derive(Default)]
pub struct Stream {
    pub timeouts: [Timeouts; 2],
    directions: [Direction; 2],
    timed_out: [bool; 2],
    epoch: u64,
    heard: Duration,
    /// Since when a fault has cut a direction, and since when each end has sent into that silence.
    cut: Option<Duration>,
    unanswered: [Option<Duration>; 2],
}

impl Stream {
    /// `scratch` is room for one read.
    pub fn advance<E: End>(
        &mut self,
        ends: &mut [E; 2],
        subject: &mut Subject,
        rules: &mut Rules,
        now: Duration,
        scratch: &mut [u8],
    ) -> Next {
        let threatened = |rules: &Rules, subject: &Subject, side, by: fn(Kind) -> bool| {
            rules.threats(subject, side).any(|(kind, _)| by(kind))
        };
        if std::mem::replace(&mut self.epoch, rules.epoch()) != rules.epoch() {
            if [0, 1].into_iter().any(|side| rules.hits(subject, side, |kind| kind == Kind::Reset)) {
                return close(ends, CloseReason::Reset);
            }
            for side in [0, 1].into_iter().filter(|&side| !threatened(rules, subject, side, Kind::slows)) {
                self.directions[side].hurry();
            }
        }
        let mut wake = None;
        for side in [0, 1].into_iter().filter(|&side| !self.timed_out[1 - side]) {
            let [from, to] = ends.get_disjoint_mut([side, 1 - side]).expect("the sides differ");
            let turn = &mut Turn { side, subject, rules, now, wake: &mut wake };
            if let Some(close_reason) = self.directions[side].run(from, to, turn, scratch) {
                let back = &self.directions[1 - side];
                let unheard =
                    close_reason == CloseReason::Closed && (back.bounced || back.has_bytes() || to.has_bytes());
                to.close(if unheard { CloseReason::Broken } else { close_reason });
                return close(ends, close_reason);
            }
        }
        let cuts = [0, 1].map(|side| threatened(rules, subject, side, Kind::cuts));
        // An end that only writes never gets to its peer's close, but TCP would reset it.
        if [0, 1].into_iter().any(|side| {
            self.directions[side].bounced
                && self.directions[1 - side].stuck
                && !cuts[1 - side]
                && ends[side].has_bytes()
        }) {
            return close(ends, CloseReason::Reset);
        }
        if cuts == [false; 2] {
            (self.heard, self.cut, self.unanswered) = (now, None, [None; 2]);
            return Next::Open(wake);
        }
        let deadline = [0, 1].into_iter().filter_map(|side| self.endure(side, &mut ends[side], now)).min();
        let waits_for_nobody = [0, 1].into_iter().all(|side| self.timed_out[side] || ends[side].is_gone());
        if waits_for_nobody {
            close(ends, CloseReason::Closed)
        } else {
            Next::Open(wake.into_iter().chain(deadline).min())
        }
    }

    /// Lets one end bear the silence, and tells when to look again.
    fn endure(&mut self, side: usize, end: &mut impl End, now: Duration) -> Option<Duration> {
        if self.timed_out[side] {
            return None;
        }
        if self.directions[side].took || self.directions[side].has_bytes() || end.has_bytes() {
            self.unanswered[side].get_or_insert(now);
        }
        let deadline =
            timeouts::deadline(self.timeouts[side], self.heard, *self.cut.get_or_insert(now), self.unanswered[side])?;
        if deadline <= now {
            end.close(CloseReason::TimedOut);
            // Its peer learns of that only when the way is open again.
            self.directions[side].abort();
            self.timed_out[side] = true;
        }
        Some(deadline)
    }
}

fn close(ends: &mut [impl End; 2], close_reason: CloseReason) -> Next {
    ends.iter_mut().for_each(|end| end.close(close_reason));
    Next::Over
}
