//! The socket calls that a sequence is made of, and the seeded generator of sequences.

use libc::*;
use testkit::Random;

/// A sequence keeps its sockets in this many slots, and has this many fixed ports.
pub const SLOTS: usize = 5;
pub const PORTS: u16 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Port {
    Zero,
    Fixed(u16),
    /// Whatever port the socket in this slot has.
    Of(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// An address of the socket's own family: the first for IPv4, the second for IPv6.
    At(&'static str, &'static str, Port),
    /// A valid address, cut to this many bytes.
    Short(usize),
    /// A valid address with this in its family field.
    Family(c_int),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    Open {
        family: c_int,
        kind: c_int,
    },
    Bind(Target),
    Listen,
    Connect {
        to: Target,
        blocking: bool,
    },
    Disconnect,
    Accept {
        into: usize,
    },
    Write(usize),
    Send {
        len: usize,
        flags: c_int,
    },
    SendTo {
        len: usize,
        to: Target,
    },
    Read(usize),
    Receive {
        room: usize,
        flags: c_int,
        control_room: usize,
    },
    Shutdown(c_int),
    Close,
    Dup {
        into: usize,
    },
    Local,
    Peer,
    /// What `poll`, `select` and `epoll` say of every socket.
    Ready,
    Unread,
    Set {
        level: c_int,
        name: c_int,
        value: c_int,
        len: usize,
    },
    Get {
        level: c_int,
        name: c_int,
        room: usize,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub slot: usize,
    pub call: Call,
    /// Made in a forked child.
    pub forked: bool,
}

const SWITCHES: [(c_int, c_int); 10] = [
    (SOL_SOCKET, SO_REUSEADDR),
    (SOL_SOCKET, SO_REUSEPORT),
    (SOL_SOCKET, SO_BROADCAST),
    (IPPROTO_IPV6, IPV6_V6ONLY),
    (IPPROTO_IP, IP_PKTINFO),
    (IPPROTO_IP, IP_RECVTTL),
    (IPPROTO_IP, IP_RECVTOS),
    (IPPROTO_IPV6, IPV6_RECVPKTINFO),
    (IPPROTO_IPV6, IPV6_RECVHOPLIMIT),
    (IPPROTO_IPV6, IPV6_RECVTCLASS),
];

const OPTIONS: [(c_int, c_int); 28] = [
    (SOL_SOCKET, SO_ERROR),
    (SOL_SOCKET, SO_TYPE),
    (SOL_SOCKET, SO_DOMAIN),
    (SOL_SOCKET, SO_PROTOCOL),
    (SOL_SOCKET, SO_ACCEPTCONN),
    (SOL_SOCKET, SO_KEEPALIVE),
    (SOL_SOCKET, SO_OOBINLINE),
    (SOL_SOCKET, 9999),
    (IPPROTO_IP, IP_TTL),
    (IPPROTO_IP, IP_TOS),
    (IPPROTO_IP, IP_MTU_DISCOVER),
    (IPPROTO_IP, IP_MULTICAST_TTL),
    (IPPROTO_IP, IP_MULTICAST_LOOP),
    (IPPROTO_IP, IP_RECVORIGDSTADDR),
    (IPPROTO_IP, 9999),
    (IPPROTO_IPV6, IPV6_UNICAST_HOPS),
    (IPPROTO_IPV6, IPV6_TCLASS),
    (IPPROTO_IPV6, IPV6_MULTICAST_HOPS),
    (IPPROTO_IPV6, IPV6_MULTICAST_LOOP),
    (IPPROTO_IPV6, 9999),
    (IPPROTO_TCP, TCP_KEEPINTVL),
    (IPPROTO_TCP, TCP_KEEPIDLE),
    (IPPROTO_TCP, TCP_KEEPCNT),
    (IPPROTO_TCP, TCP_SYNCNT),
    (IPPROTO_TCP, TCP_LINGER2),
    (IPPROTO_TCP, 9999),
    (IPPROTO_UDP, UDP_GRO),
    (9999, 1),
];

fn port(random: &mut Random) -> Port {
    match random.below(8) {
        0 => Port::Zero,
        1 | 2 => Port::Of(random.below(SLOTS)),
        _ => Port::Fixed(random.below(PORTS.into()) as u16),
    }
}

/// 127.0.0.2 and its like are missing on purpose: they are other hosts, which the kernel does not have.
fn usual(random: &mut Random, port: Port) -> Target {
    let v4 = random.pick(&["0.0.0.0", "127.0.0.1", "127.0.0.1", "127.0.1.1"]);
    let v6 = random.pick(&["::", "::", "::1", "::1", "::ffff:127.0.0.1", "::ffff:127.0.1.1", "::ffff:0.0.0.0"]);
    Target::At(v4, v6, port)
}

fn target(random: &mut Random) -> Target {
    let port = port(random);
    match random.below(24) {
        0 => Target::Short(random.pick(&[0, 1, 2, 8, 15, 20, 24])),
        1 => Target::Family(random.pick(&[AF_UNIX, AF_INET6, AF_APPLETALK])),
        2 => Target::At("192.0.2.1", "2001:db8::1", port),
        3 => Target::At("127.255.255.255", "::ffff:127.255.255.255", port),
        _ => usual(random, port),
    }
}

fn open(random: &mut Random, kind: c_int) -> Call {
    Call::Open { family: random.pick(&[AF_INET, AF_INET6]), kind }
}

fn switch_on(random: &mut Random) -> Call {
    let (level, name) = random.pick(&SWITCHES);
    Call::Set { level, name, value: 1, len: 4 }
}

/// Mostly on, and then with no time to linger, so that a close resets the connection.
fn linger(random: &mut Random) -> Call {
    Call::Set { level: SOL_SOCKET, name: SO_LINGER, value: random.pick(&[1, 1, 1, 0]), len: 8 }
}

fn call(random: &mut Random, kind: c_int) -> Call {
    let (len, room) = (random.pick(&[0, 1, 5, 5, 2000]), random.pick(&[1, 3, 4096, 4096]));
    let (level, name) = if random.one_in(3) { random.pick(&SWITCHES) } else { random.pick(&OPTIONS) };
    let option_len = random.pick(&[4, 4, 4, 4, 8, 1, 0]);
    match random.below(30) {
        0 | 1 => open(random, kind),
        2 => open(random, SOCK_STREAM + SOCK_DGRAM - kind),
        3 | 4 => Call::Bind(target(random)),
        5 => Call::Listen,
        6..=8 => Call::Connect { to: target(random), blocking: random.one_in(2) },
        9 if random.one_in(2) => Call::Disconnect,
        9 | 10 => Call::Accept { into: random.below(SLOTS) },
        11 => Call::Write(len),
        12 => Call::Send { len, flags: random.pick(&[0, MSG_DONTWAIT, MSG_NOSIGNAL]) },
        13..=15 => {
            Call::SendTo { len: if kind == SOCK_DGRAM && random.one_in(20) { 65_520 } else { len }, to: target(random) }
        }
        16 => Call::Read(room),
        17..=19 => {
            let flags = random.pick(&[0, 0, 0, MSG_PEEK, MSG_TRUNC, MSG_WAITALL, MSG_ERRQUEUE]);
            Call::Receive { room, flags, control_room: random.pick(&[256, 256, 0, 18, 40]) }
        }
        20 => Call::Shutdown(random.pick(&[SHUT_WR, SHUT_WR, SHUT_RD, SHUT_RDWR, 7])),
        21 if random.one_in(3) => linger(random),
        21 => Call::Close,
        22 => Call::Dup { into: random.below(SLOTS) },
        23 => Call::Local,
        24 => Call::Peer,
        25 => Call::Unread,
        26 => switch_on(random),
        27 => {
            Call::Set { level, name, value: random.pick(&[0, 1, 1, 2, 9, 200, 300, -1, -2, 40_000]), len: option_len }
        }
        28 => Call::Get { level, name, room: option_len },
        _ => Call::Get { level: SOL_SOCKET, name: SO_ERROR, room: 4 },
    }
}

/// Random calls seldom build a connection, so a sequence starts with calls that tend to, and ends by looking at
/// every socket. Readiness is compared after each call.
pub fn sequence(seed: u64) -> Vec<Step> {
    let random = &mut Random(seed);
    let kind = random.pick(&[SOCK_STREAM, SOCK_DGRAM]);
    let mut calls = Vec::new();
    for slot in 0..3 {
        calls.push((slot, open(random, kind)));
        calls.extend((0..random.below(3)).map(|_| (slot, switch_on(random))));
        calls.extend(random.one_in(5).then(|| (slot, linger(random))));
        if slot == 0 || random.one_in(3) {
            let port = if slot == 0 { Port::Fixed(0) } else { port(random) };
            calls.push((slot, Call::Bind(usual(random, port))));
        }
    }
    if !random.one_in(5) {
        let to = usual(random, Port::Fixed(0));
        let connect = Call::Connect { to, blocking: random.one_in(2) };
        match kind {
            SOCK_STREAM => calls.extend([(0, Call::Listen), (1, connect), (0, Call::Accept { into: 3 })]),
            _ => calls.extend([
                (1, Call::SendTo { len: 5, to }),
                (0, Call::SendTo { len: 5, to: usual(random, Port::Of(1)) }),
            ]),
        }
    }
    calls.extend((0..5 + random.below(25)).map(|_| (random.pick(&[0, 1, 1, 2, 3, 3, 4]), call(random, kind))));
    let receive = Call::Receive { room: 4096, flags: 0, control_room: 256 };
    calls.extend((0..SLOTS).flat_map(|slot| [Call::Local, Call::Peer, receive.clone()].map(|call| (slot, call))));
    let ready = Step { slot: 0, call: Call::Ready, forked: false };
    calls.into_iter().flat_map(|(slot, call)| [Step { slot, call, forked: random.one_in(40) }, ready.clone()]).collect()
}
