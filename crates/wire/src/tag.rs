//! The 64 bits that a wrapped socket carries in the kernel. With its name, they say what it is.

use bitflags::bitflags;

use crate::{Family, Host, Protocol, Subnet};

/// The top five bits. As a pacing rate, which is where the tag is kept, no program would ask for that much.
pub const MAGIC: u64 = 0b1_0100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Udp,
    /// Samba's QUIC emulation, reporting `SOCK_STREAM`.
    QuicStream,
    /// The same, reporting `SOCK_DGRAM`.
    QuicDatagram,
    /// A UDP socket that has connected to a QUIC one.
    UdpOverQuic,
}

impl Kind {
    /// The protocol under which the socket is named and captured.
    pub fn protocol(self) -> Protocol {
        if self == Self::Tcp { Protocol::Tcp } else { Protocol::Udp }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Fresh,
    Listening,
    /// Connected, but `connect` has so far only said `EINPROGRESS`.
    Connecting,
    Connected,
    /// Not connected, but `connect` has so far only said `EINPROGRESS`.
    Failed,
    /// Ready to start again after a failed or dissolved connection.
    Idle,
    /// A listener that was shut down.
    Stopped,
    /// A `connect` is pending, as behind a full backlog.
    SynSent,
}

/// The address that the socket is bound to, told relative to its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    Unbound,
    AsNamed,
    Wildcard,
    /// The named host's address in the other family.
    OtherFamily,
    LoopbackV6,
    Extended,
    /// 127.0.0.1 on a LAN.
    LoopbackV4,
}

/// The peer's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    None,
    Host(Host, Family),
    LoopbackV6,
    Extended,
    /// 127.0.0.1 on a LAN.
    LoopbackV4,
}

/// The error that the next call, or `SO_ERROR`, reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pending {
    None,
    Refused,
    TimedOut,
    BrokenPipe,
    Reset,
}

bitflags! {
    pub struct Flags: u32 {
        const V6_ONLY = 1;
        const REUSE_ADDRESS = 1 << 1;
        const REUSE_PORT = 1 << 2;
        const KEEP_ALIVE = 1 << 3;
        const BROADCAST = 1 << 4;
        const NO_DELAY = 1 << 5;
        const CORK = 1 << 6;
        const SHUT_READ = 1 << 7;
        const SHUT_WRITE = 1 << 8;
        /// The connection or the attempt is over, most often because TCP would have seen a reset by now.
        const RESET = 1 << 9;
        /// Handed to stdio or `splice`, which may move data without calling the library.
        const EXPOSED = 1 << 10;
        const HAS_EXTENDED = 1 << 11;
        /// An option that the Unix socket itself holds was set.
        const HAS_NATIVE_OPTIONS = 1 << 12;
        /// Owns a file in the network directory.
        const FILED = 1 << 13;
        /// Has an abstract name.
        const LABELLED = 1 << 14;
        /// Came from `accept`.
        const ACCEPTED = 1 << 15;
        const NO_QUICK_ACK = 1 << 16;
        /// Of a UDP socket: part of a datagram was sent with more to come.
        const HOLDS_PART = 1 << 17;
        /// Of an accepted QUIC socket: nothing has been received on it yet.
        const AWAITS_FIRST = 1 << 17;
        /// Of a TCP socket: `SO_RCVLOWAT`, `TCP_DEFER_ACCEPT` or a narrow send buffer was set.
        const PARTICULAR = 1 << 17;
        /// The program chose the port, and so keeps it when a connection ends.
        const PORT_CHOSEN = 1 << 18;
        /// Of an accepted socket: its listener was bound to one address, which it so keeps when the connection ends.
        const ADDRESS_CHOSEN = 1 << 18;
        /// Linux would have given the ephemeral port back. A Unix socket cannot unbind, so the name stays.
        const PORT_RELEASED = 1 << 19;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub kind: Kind,
    pub family: Family,
    pub subnet: Subnet,
    pub phase: Phase,
    pub local: Local,
    pub peer: Peer,
    pub peer_port: u16,
    pub pending: Pending,
    pub flags: Flags,
}

pub const KINDS: [Kind; 5] = [Kind::Tcp, Kind::Udp, Kind::QuicStream, Kind::QuicDatagram, Kind::UdpOverQuic];
pub const PHASES: [Phase; 8] = [
    Phase::Fresh,
    Phase::Listening,
    Phase::Connecting,
    Phase::Connected,
    Phase::Failed,
    Phase::Idle,
    Phase::Stopped,
    Phase::SynSent,
];
pub const LOCALS: [Local; 7] = [
    Local::Unbound,
    Local::AsNamed,
    Local::Wildcard,
    Local::OtherFamily,
    Local::LoopbackV6,
    Local::Extended,
    Local::LoopbackV4,
];
pub const PENDINGS: [Pending; 5] =
    [Pending::None, Pending::Refused, Pending::TimedOut, Pending::BrokenPipe, Pending::Reset];

impl Tag {
    pub fn new(kind: Kind, family: Family, subnet: Subnet) -> Self {
        let phase = Phase::Fresh;
        let local = Local::Unbound;
        let peer = Peer::None;
        let pending = Pending::None;
        Self { kind, family, subnet, phase, local, peer, peer_port: 0, pending, flags: Flags::empty() }
    }

    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Connecting | Phase::Connected)
    }

    /// Whether a failed `connect` has used the Unix socket up, so that another attempt needs a new one.
    pub fn is_spent(&self) -> bool {
        self.has(Flags::RESET) && !self.is_connected()
    }

    pub fn holds_port(&self) -> bool {
        self.local != Local::Unbound && !self.has(Flags::PORT_RELEASED)
    }

    /// Carries the changes that made this tag from `old` over to `new`, which others have made from it.
    pub fn rebased(self, old: Self, new: Self) -> Self {
        fn pick<T: PartialEq>(ours: T, old: T, new: T) -> T {
            if ours == old { new } else { ours }
        }
        let (peer, peer_port) = pick((self.peer, self.peer_port), (old.peer, old.peer_port), (new.peer, new.peer_port));
        let changed = self.flags ^ old.flags;
        Self {
            kind: pick(self.kind, old.kind, new.kind),
            family: pick(self.family, old.family, new.family),
            subnet: pick(self.subnet, old.subnet, new.subnet),
            phase: pick(self.phase, old.phase, new.phase),
            local: pick(self.local, old.local, new.local),
            peer,
            peer_port,
            pending: pick(self.pending, old.pending, new.pending),
            flags: (self.flags & changed) | (new.flags - changed),
        }
    }

    pub fn encode(&self) -> u64 {
        let peer = match self.peer {
            Peer::None => 0,
            Peer::LoopbackV4 => 0xff,
            Peer::LoopbackV6 => 0x100,
            Peer::Extended => 0x1ff,
            Peer::Host(host, family) => (family as u64) << 8 | u64::from(host.number()),
        };
        let fields = [
            (self.flags.bits().into(), 20),
            (self.pending as u64, 3),
            (self.peer_port.into(), 16),
            (peer, 9),
            (self.local as u64, 3),
            (self.phase as u64, 3),
            ((self.subnet != Subnet::Loopback).into(), 1),
            (self.family as u64, 1),
            (self.kind as u64, 3),
        ];
        fields.iter().fold(MAGIC, |word, (field, width)| word << width | field)
    }

    pub fn decode(mut word: u64) -> Option<Self> {
        let mut take = |width: u32| {
            let field = word & ((1 << width) - 1);
            word >>= width;
            field as usize
        };
        let family = |bit| if bit == 0 { Family::V4 } else { Family::V6 };
        let tag = Self {
            kind: *KINDS.get(take(3))?,
            family: family(take(1)),
            subnet: if take(1) == 0 { Subnet::Loopback } else { Subnet::Ten },
            phase: *PHASES.get(take(3))?,
            local: *LOCALS.get(take(3))?,
            peer: match take(9) {
                0 => Peer::None,
                0xff => Peer::LoopbackV4,
                0x100 => Peer::LoopbackV6,
                0x1ff => Peer::Extended,
                code => Peer::Host(Host::new(code as u8)?, family(code >> 8)),
            },
            peer_port: take(16) as u16,
            pending: *PENDINGS.get(take(3))?,
            flags: Flags::from_bits_truncate(take(20) as u32),
        };
        (word == MAGIC).then_some(tag)
    }
}
