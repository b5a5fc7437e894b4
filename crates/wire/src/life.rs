//! A socket's life cycle: the steps that lead from one phase to the next. `doc/architecture.md` has the picture.

use crate::tag::{Flags, Kind, Local, Peer, Pending, Phase, Tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It got a file in the directory, on a port that the program `chose` or an ephemeral one.
    Bind {
        chose: bool,
    },
    /// It uses again the ephemeral port that it seemed to give back.
    RetakePort,
    Listen,
    /// A listener is shut down.
    Stop,
    /// A connect cannot be finished yet.
    Wait,
    /// A connection is made. The program has been `told` so, or else only that it is in progress.
    Establish {
        told: bool,
    },
    /// The program learns that the connection in progress is made.
    Confirm,
    /// A connect ends with this error.
    Fail(Pending),
    /// The connection is over, and the next call reports this.
    Reset(Pending),
    Shut(Flags),
    /// `connect` with `AF_UNSPEC`, or the report of a failed one.
    Dissolve,
    /// A new, nameless Unix socket takes the place of the old one.
    Renew,
    /// The same, and it forgets its role.
    Restart,
}

pub const SHUT: Flags = Flags::SHUT_READ.union(Flags::SHUT_WRITE);

impl Tag {
    pub fn step(&mut self, step: Step) {
        match step {
            Step::Bind { chose } => {
                self.peer = Peer::None;
                self.flags = (self.flags - Flags::PORT_RELEASED) | Flags::FILED;
                self.flags.set(Flags::PORT_CHOSEN, chose);
                if self.phase == Phase::Stopped {
                    self.phase = Phase::Idle;
                }
            }
            Step::RetakePort => self.flags -= Flags::PORT_RELEASED,
            Step::Listen => {
                self.phase = Phase::Listening;
                self.flags -= SHUT;
            }
            Step::Stop => self.leave(Phase::Stopped),
            Step::Wait => self.enter(Phase::SynSent),
            Step::Establish { .. } if self.kind == Kind::Udp => self.phase = Phase::Connected,
            Step::Establish { told } => self.enter(if told { Phase::Connected } else { Phase::Connecting }),
            Step::Confirm if self.phase == Phase::Connecting => self.phase = Phase::Connected,
            Step::Confirm => {}
            Step::Fail(error) => {
                self.leave(Phase::Failed);
                self.pending = error;
            }
            Step::Reset(error) => {
                self.flags |= Flags::RESET;
                self.pending = error;
            }
            Step::Shut(sides) => self.flags |= sides & SHUT,
            Step::Dissolve if self.kind == Kind::Udp => self.leave(Phase::Idle),
            Step::Dissolve => {
                if self.phase != Phase::Fresh {
                    self.leave(Phase::Idle);
                }
                self.flags -= SHUT;
            }
            Step::Renew => {
                if self.has(Flags::ACCEPTED) {
                    self.flags -= Flags::ADDRESS_CHOSEN;
                }
                self.local = Local::Unbound;
                self.flags -= Flags::FILED | Flags::LABELLED | Flags::ACCEPTED | Flags::PORT_RELEASED | Flags::RESET;
            }
            Step::Restart => {
                self.step(Step::Renew);
                (self.phase, self.peer) = (Phase::Idle, Peer::None);
            }
        }
    }

    fn enter(&mut self, phase: Phase) {
        (self.phase, self.pending) = (phase, Pending::None);
        self.flags -= SHUT | Flags::PORT_RELEASED;
    }

    /// Ends a connection or an attempt at one.
    fn leave(&mut self, phase: Phase) {
        self.phase = phase;
        self.flags.set(Flags::PORT_RELEASED, self.local != Local::Unbound && !self.has(Flags::PORT_CHOSEN));
        if phase != Phase::Failed {
            self.peer = Peer::None;
        }
    }
}
