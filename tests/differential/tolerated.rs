//! The differences from Linux that the test accepts. `doc/differences.md` has the same table, with the reasons.

use libc::*;

use crate::Difference;
use crate::calls::{Call, Port, Step, Target};

type Rule = fn(&Difference) -> bool;

/// Each rule is asked about a sequence that has been shrunk, so every call in it is needed for the difference.
pub const TOLERATED: &[(&str, Rule)] = &[
    ("early refusal", |case| {
        let (step, kernel) = case.last();
        case.is(SOCK_DGRAM)
            && sends(&step.call)
            && kernel.starts_with("ok")
            && case.ours == format!("errno {ECONNREFUSED}")
    }),
    ("self-connect", |case| {
        let owned = |call: &Call| {
            matches!(call, Call::Bind(_) | Call::Listen | Call::Connect { to: Target::At(_, _, Port::Of(_)), .. })
        };
        let opened = case.steps.iter().filter(|(step, _)| {
            step.call == Call::Open { family: AF_INET, kind: SOCK_STREAM }
                || step.call == Call::Open { family: AF_INET6, kind: SOCK_STREAM }
        });
        opened.count() == 1 && case.has(owned) && case.has(connects)
    }),
    ("data after SHUT_RD", |case| {
        case.then(|call| matches!(call, Call::Shutdown(SHUT_RD | SHUT_RDWR)), sends) && case.ends(reads)
    }),
    ("shutdown without a connection", |case| {
        let idle = |(step, kernel): &(Step, String)| {
            matches!(step.call, Call::Shutdown(_)) && *kernel == format!("errno {ENOTCONN}")
        };
        let stopped =
            !case.has(connects) && case.then(|call| *call == Call::Listen, |call| matches!(call, Call::Shutdown(_)));
        case.is(SOCK_STREAM) && (case.earlier().iter().any(idle) || stopped && case.ends(|call| *call == Call::Poll))
    }),
    ("no reset", |case| case.is(SOCK_STREAM) && case.then(connects, disconnects) && case.has(|call| *call == Call::Listen)),
    ("reuse after the end", |case| match case.is(SOCK_STREAM) {
        true => case.then(connects, |call| matches!(call, Call::Bind(_))) && case.has(|call| *call == Call::Listen),
        false => case.then(connects, connects) || case.then(disconnects, |call| sends(call) || connects(call)),
    }),
    ("restart in another process", |case| {
        let restarts = |step: &Step| {
            step.forked && matches!(step.call, Call::Bind(_) | Call::Listen | Call::Connect { .. } | Call::Disconnect)
        };
        let used = |call: &Call| connects(call) || matches!(call, Call::Listen | Call::Disconnect);
        let later = case.steps.iter().map(|(step, _)| step).skip_while(|step| !used(&step.call)).skip(1);
        { later }.any(|step| restarts(step) && (case.is(SOCK_STREAM) || matches!(step.call, Call::Bind(_))))
    }),
    ("packet info asked late", |case| {
        let asks = |call: &Call| matches!(call, Call::Set { name: IP_PKTINFO | IPV6_RECVPKTINFO, .. });
        case.then(sends, asks) && case.ends(reads)
    }),
];

fn sends(call: &Call) -> bool {
    matches!(call, Call::Write(_) | Call::Send { .. } | Call::SendTo { .. })
}

fn reads(call: &Call) -> bool {
    matches!(call, Call::Read(_) | Call::Receive { .. } | Call::Unread)
}

fn connects(call: &Call) -> bool {
    matches!(call, Call::Connect { .. })
}

fn disconnects(call: &Call) -> bool {
    *call == Call::Disconnect
}

impl Difference {
    /// All steps but the one that differs.
    fn earlier(&self) -> &[(Step, String)] {
        &self.steps[..self.steps.len() - 1]
    }

    fn has(&self, wanted: impl Fn(&Call) -> bool) -> bool {
        self.steps.iter().any(|(step, _)| wanted(&step.call))
    }

    fn ends(&self, wanted: impl Fn(&Call) -> bool) -> bool {
        wanted(&self.last().0.call)
    }

    /// Whether a call of the `first` kind comes before one of the `second`.
    fn then(&self, first: impl Fn(&Call) -> bool, second: impl Fn(&Call) -> bool) -> bool {
        self.steps.iter().map(|(step, _)| &step.call).skip_while(|call| !first(call)).skip(1).any(second)
    }

    fn is(&self, wanted: c_int) -> bool {
        self.has(|call| matches!(call, Call::Open { kind, .. } if *kind == wanted))
    }
}
