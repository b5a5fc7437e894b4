//! The differences from Linux that the test accepts. `doc/differences.md` has the same table, with the reasons.

use libc::*;

use crate::Difference;
use crate::calls::{Call, Step, Target};

pub struct Tolerance {
    pub name: &'static str,
    /// Whether the kernel's and the library's last results differ in the way that the manual describes.
    results: fn([&str; 2]) -> bool,
    /// Whether the calls lead there. The sequence has been shrunk, so every call in it is needed for the difference.
    calls: fn(&Difference) -> bool,
}

impl Tolerance {
    pub fn covers(&self, case: &Difference) -> bool {
        (self.calls)(case) && (self.results)([&case.last().1, &case.ours])
    }
}

pub const TOLERATED: &[Tolerance] = &[
    Tolerance {
        name: OLDER_LINUX,
        results: |both| fail_only_with(both, &[EINVAL, EADDRINUSE, EALREADY, EINPROGRESS, ECONNREFUSED, EAGAIN]),
        calls: |case| {
            let refused = |(step, kernel): &(Step, String)| listens(&step.call) && *kernel == errno(EINVAL);
            linux_is_before([7, 3]) && case.then(connects, listens) && case.earlier().iter().any(refused)
                || linux_is_before([6, 18])
                    && case.has(|call| *call == Call::Open { family: AF_INET6, kind: SOCK_STREAM })
                    && case.has(|call| matches!(call, Call::Bind(to) | Call::Connect { to, .. } if is_mapped(to)))
        },
    },
    Tolerance {
        name: "early refusal",
        results: |both| both[0].starts_with("ok") && both[1] == errno(ECONNREFUSED),
        calls: |case| case.is(SOCK_DGRAM) && case.ends(sends),
    },
    Tolerance {
        name: "broadcast",
        results: |both| both[1].starts_with("ok") && fail_only_with(both, &[EAGAIN]),
        calls: |case| {
            case.has(
            |call| matches!(call, Call::Bind(to) | Call::SendTo { to, .. } | Call::Connect { to, .. } if is_broadcast(to)),
        ) && case.ends(reads)
        },
    },
    Tolerance {
        name: "stream bound to broadcast",
        results: |both| {
            both[0] == errno(EADDRNOTAVAIL) && fail_only_with(both, &[EADDRNOTAVAIL, EINPROGRESS, ECONNREFUSED])
        },
        calls: |case| {
            case.has(|call| matches!(call, Call::Bind(to) if is_broadcast(to)))
                && case.has(listens)
                && case.ends(connects)
        },
    },
    Tolerance {
        name: "bound to a mapped address",
        results: |both| fail_only_with(both, &[EADDRINUSE, EAGAIN]),
        calls: |case| {
            let is_v6 = |slot| {
                case.steps.iter().any(|(step, _)| {
                    step.slot == slot && step.call == Call::Open { family: AF_INET6, kind: SOCK_DGRAM }
                })
            };
            let mapped = |step: &Step| matches!(&step.call, Call::Bind(to) if is_mapped(to)) && is_v6(step.slot);
            let shares = case.steps.iter().filter(|(step, _)| binds(&step.call)).count() > 1
                && case.has(|call| matches!(call, Call::Set { name: SO_REUSEADDR, .. }))
                || case.has(connects) && case.ends(binds);
            case.steps.iter().any(|(step, _)| mapped(step)) && (shares || case.has(disconnects))
        },
    },
    Tolerance {
        name: "choice within a group",
        results: |both| fail_only_with(both, &[EAGAIN, ECONNREFUSED]),
        calls: |case| {
            let joins = case.steps.iter().filter(|(step, _)| matches!(step.call, Call::Set { name: SO_REUSEPORT, .. }));
            let shares = case.has(|call| matches!(call, Call::Set { name: SO_REUSEADDR | SO_REUSEPORT, .. }))
                && case.steps.iter().filter(|(step, _)| binds(&step.call)).count() > 1;
            joins.count() > 1 && case.ends(|call| reads(call) || matches!(call, Call::Accept { .. }))
                || shares
                    && case.is(SOCK_DGRAM)
                    && (case.last().1 == errno(ECONNREFUSED) || case.has(connects) && case.ends(is_ready))
        },
    },
    Tolerance {
        name: "client gone before accept",
        results: |both| fail_only_with(both, &[]),
        calls: |case| {
            let bound_client = case.steps.iter().filter(|(step, _)| binds(&step.call)).count() > 1;
            let looks = case.ends(|call| matches!(call, Call::Accept { .. } | Call::Local | Call::Peer));
            bound_client
                && looks
                && case.then(connects, |call| matches!(call, Call::Close | Call::Dup { .. } | Call::Open { .. }))
        },
    },
    Tolerance {
        name: "after SHUT_RD",
        results: |both| {
            fail_only_with(both, &[EAGAIN, EADDRINUSE, EISCONN, EINVAL, EPIPE, ENOTCONN, ECONNRESET, ECONNABORTED])
        },
        calls: |case| {
            let shut = |call: &Call| matches!(call, Call::Shutdown(SHUT_RD | SHUT_RDWR));
            case.then(shut, sends) && case.ends(reads)
                || case.is(SOCK_STREAM) && case.then(connects, shut) && case.then(shut, |_| true)
        },
    },
    Tolerance {
        name: "shutdown without a connection",
        results: |both| fail_only_with(both, &[EINVAL, EPIPE, ECONNREFUSED, ECONNABORTED, EINPROGRESS, EAGAIN]),
        calls: |case| {
            let idle =
                |(step, kernel): &(Step, String)| matches!(step.call, Call::Shutdown(_)) && *kernel == errno(ENOTCONN);
            let stopped = case.then(listens, |call| matches!(call, Call::Shutdown(_)))
                && case.ends(|call| matches!(call, Call::Ready | Call::Unread));
            case.is(SOCK_STREAM) && (case.earlier().iter().any(idle) || stopped)
        },
    },
    Tolerance {
        name: "change of role",
        results: |both| both.contains(&&errno(EINVAL)[..]) || fail_only_with(both, &[]),
        calls: |case| {
            let changes = case.ends(listens) && case.has(connects) || case.ends(connects) && case.has(listens);
            let refused = case.earlier().iter().any(|(step, kernel)| connects(&step.call) && *kernel == errno(EINVAL));
            changes && [&case.last().1, &case.ours].contains(&&errno(EINVAL))
                || refused && case.has(listens) && case.ends(|call| *call == Call::Local)
        },
    },
    Tolerance {
        name: "ports of connections",
        results: |both| {
            fail_only_with(both, &[EADDRINUSE, EINVAL, EISCONN, ECONNABORTED, ECONNRESET, EPIPE]) && same_payload(both)
        },
        calls: |case| {
            let looks = |call: &Call| binds(call) || matches!(call, Call::Set { name: IPV6_V6ONLY, .. });
            let failed = case.earlier().iter().any(|(_, kernel)| *kernel == errno(ECONNREFUSED)) || !case.has(listens);
            let later = |call: &Call| looks(call) || failed && *call == Call::Local;
            let starts_over = case.then(|call| matches!(call, Call::Accept { .. }), disconnects)
                && case.ends(|call| listens(call) || connects(call) || matches!(call, Call::Local | Call::Get { .. }));
            let used_again =
                case.steps.iter().filter(|(step, _)| binds(&step.call)).count() > 1 && case.then(disconnects, connects);
            case.is(SOCK_STREAM)
                && (starts_over
                    || used_again
                    || case.then(|call| connects(call) || matches!(call, Call::Disconnect | Call::Shutdown(_)), later))
        },
    },
    Tolerance {
        name: "UDP starting over",
        results: |both| fail_only_with(both, &[EADDRINUSE, EINVAL, EAGAIN]) && same_payload(both),
        calls: |case| {
            case.is(SOCK_DGRAM)
                && (case.then(connects, connects)
                    || case.then(disconnects, |call| {
                        sends(call)
                            || connects(call)
                            || binds(call)
                            || matches!(call, Call::Set { name: IPV6_V6ONLY, .. })
                    }))
        },
    },
    Tolerance {
        name: "restart in another process",
        results: |both| fail_only_with(both, &[EADDRINUSE, EINVAL, ENOTCONN, EPIPE, EAGAIN]) && same_payload(both),
        calls: |case| {
            let restarts = |step: &Step| {
                step.forked
                    && matches!(step.call, Call::Bind(_) | Call::Listen | Call::Connect { .. } | Call::Disconnect)
            };
            let used = |call: &Call| connects(call) || matches!(call, Call::Listen | Call::Disconnect);
            let mut later = case.steps.iter().map(|(step, _)| step).skip_while(|step| !used(&step.call)).skip(1);
            later.any(|step| restarts(step) && (case.is(SOCK_STREAM) || matches!(step.call, Call::Bind(_))))
        },
    },
    Tolerance {
        name: "packet info asked late",
        results: |both| fail_only_with(both, &[]) && same_payload(both),
        calls: |case| {
            let asks = |call: &Call| matches!(call, Call::Set { name: IP_PKTINFO | IPV6_RECVPKTINFO, .. });
            case.then(sends, asks) && case.ends(reads)
        },
    },
    Tolerance {
        name: "hop limit of a stream",
        results: |both| fail_only_with(both, &[]),
        calls: |case| {
            case.is(SOCK_STREAM)
                && case.has(|call| matches!(call, Call::Set { name: IPV6_RECVHOPLIMIT, .. }))
                && case.ends(|call| matches!(call, Call::Get { name: IPV6_MULTICAST_HOPS, .. }))
        },
    },
];

/// Here it is the kernel that differs from the Linux which the library follows.
pub const OLDER_LINUX: &str = "older Linux";

fn linux_is_before(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split(|c: char| !c.is_ascii_digit()).take(2).map(|part| part.parse::<u32>().unwrap()).lt(version)
}

fn errno(number: c_int) -> String {
    format!("errno {number}")
}

/// Whether each result is a success or one of these errors.
fn fail_only_with(results: [&str; 2], errors: &[c_int]) -> bool {
    let number = |result: &str| result.strip_prefix("errno ")?.split(' ').next()?.parse().ok();
    results.iter().all(|result| result.starts_with("ok") || number(result).is_some_and(|it| errors.contains(&it)))
}

/// Whether two receives that both have brought a message have brought the same bytes.
fn same_payload(results: [&str; 2]) -> bool {
    match results.map(|result| result.split_once(" flags ").and_then(|(front, _)| front.split(" from ").next())) {
        [Some(kernel), Some(ours)] => kernel == ours,
        _ => true,
    }
}

fn is_mapped(to: &Target) -> bool {
    matches!(to, Target::At(_, v6, _) if v6.contains('.'))
}

fn is_broadcast(to: &Target) -> bool {
    matches!(to, Target::At("127.255.255.255", ..))
}

fn binds(call: &Call) -> bool {
    matches!(call, Call::Bind(_))
}

fn listens(call: &Call) -> bool {
    *call == Call::Listen
}

fn sends(call: &Call) -> bool {
    matches!(call, Call::Write(_) | Call::Send { .. } | Call::SendTo { .. })
}

fn reads(call: &Call) -> bool {
    matches!(call, Call::Read(_) | Call::Receive { .. } | Call::Unread | Call::Ready)
}

fn is_ready(call: &Call) -> bool {
    *call == Call::Ready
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
