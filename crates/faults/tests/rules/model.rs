//! Programs, faults and a clock, for the rules to work on.

use std::collections::VecDeque;
use std::time::Duration;

use faults::fault::{Fault, Kind};
use faults::rules::{Rules, Subject};
use faults::selector::{Hosts, Path, Selector, Span, Traffic};
use faults::stream::{Next, Stream};
use faults::{End, Read, Written};
use testkit::Random;
use wire::relay::{CloseReason, Congestion};

pub const TCP: Path = Path { traffic: Traffic::Tcp, is_labs_dns: false, hosts: [20, 10], ports: [40_000, 80] };
pub const UDP: Path = Path { traffic: Traffic::Udp, ..TCP };

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn fault(kind: Kind) -> Fault {
    Fault { kind, selector: Selector::default(), lasts: None, count: None, share: None, seed: 1 }
}

/// A fault on what the client sends, or on what the server sends.
pub fn one_way(side: usize, kind: Kind) -> Fault {
    let span = Span::OneWay(Some(Hosts([TCP.hosts[side]].into())), None);
    Fault { selector: Selector { span, ..Selector::default() }, ..fault(kind) }
}

pub fn delay(time: u64, jitter: u64) -> Kind {
    Kind::Delay { time: ms(time), jitter: ms(jitter) }
}

pub fn rules(faults: impl IntoIterator<Item = Fault>) -> Rules {
    let mut rules = Rules::default();
    faults.into_iter().for_each(|fault| _ = rules.add(fault, Duration::ZERO));
    rules
}

pub fn any_fault(random: &mut Random) -> Fault {
    let (share, size) = (random.pick(&[0.0, 0.1, 0.5, 1.0]), random.below(3000) as u64);
    let kinds = [
        delay(size / 10, random.below(200) as u64),
        Kind::Rate(80_000 + 1000 * size),
        Kind::Loss(share),
        Kind::Duplicate(share),
        Kind::Reorder(share),
        Kind::Slice(1 + size),
        Kind::Drop,
        Kind::Refuse,
    ];
    let kind =
        if random.one_in(12) { random.pick(&[Kind::Reset, Kind::ResetAfter(size)]) } else { random.pick(&kinds) };
    let hosts = Hosts([random.pick(&[10, 20, 30])].into());
    let span = random.pick(&[Span::All, Span::OneWay(Some(hosts.clone()), None), Span::Around(hosts)]);
    Fault {
        kind,
        selector: Selector { span, ..Selector::default() },
        lasts: random.one_in(2).then(|| ms(random.below(500) as u64)),
        count: random.one_in(5).then_some(1),
        share: random.one_in(5).then_some(0.5),
        seed: random.word(),
    }
}

/// A program's socket.
#[derive(Default)]
pub struct Program {
    pub outbox: VecDeque<u8>,
    pub has_shut_down: bool,
    told_of_shutdown: bool,
    /// All that has arrived, and how much of that the program has read.
    pub inbox: Vec<u8>,
    pub taken: usize,
    pub longest_read: usize,
    pub at_end: bool,
    pub close_reason: Option<CloseReason>,
}

impl Program {
    const BUFFER: usize = 16 << 10;

    pub fn read_all(&mut self) -> bool {
        let len = self.inbox.len() - std::mem::replace(&mut self.taken, self.inbox.len());
        self.longest_read = self.longest_read.max(len);
        len > 0
    }
}

impl End for Program {
    fn has_news(&self) -> bool {
        !self.is_gone() && (self.unread() > 0 || self.has_shut_down && !self.told_of_shutdown)
    }

    fn unread(&self) -> usize {
        self.outbox.len()
    }

    fn is_gone(&self) -> bool {
        self.close_reason.is_some()
    }

    fn is_drained(&mut self) -> bool {
        self.taken == self.inbox.len()
    }

    fn read(&mut self, room: &mut [u8]) -> Read {
        match std::io::Read::read(&mut self.outbox, room).unwrap() {
            0 if self.has_shut_down => {
                self.told_of_shutdown = true;
                Read::Finished
            }
            0 => Read::Nothing,
            len => Read::Bytes(len),
        }
    }

    fn write(&mut self, bytes: &[u8], _urgent: bool) -> Written {
        if self.is_gone() {
            return Written::Deaf;
        }
        assert!(!self.at_end, "bytes came after the end");
        let len = bytes.len().min(Self::BUFFER - (self.inbox.len() - self.taken));
        self.inbox.extend(&bytes[..len]);
        Written::Took(len)
    }

    fn finish(&mut self) {
        self.at_end |= !self.is_gone();
    }

    fn close(&mut self, close_reason: CloseReason) {
        self.close_reason.get_or_insert(close_reason);
    }
}

/// A connection between two programs, of which the first is the client.
pub struct Link {
    pub ends: [Program; 2],
    pub stream: Stream,
    pub rules: Rules,
    pub now: Duration,
    subject: Subject,
}

impl Link {
    pub fn new(faults: impl IntoIterator<Item = Fault>) -> Self {
        let (ends, stream) = (Default::default(), Stream::new(Congestion::Cubic));
        Self { ends, stream, rules: rules(faults), now: Duration::ZERO, subject: Subject::new(TCP) }
    }

    /// Lets time pass until `limit`, or until nothing is left to happen. The stream is moved on only when it asks for
    /// that or a program reads, so that a forgotten wake-up shows.
    pub fn run(&mut self, limit: Duration, readers: [bool; 2]) {
        while self.ends.iter().any(|end| end.close_reason.is_none()) {
            let ending = self.rules.expire(self.now);
            let next =
                self.stream.advance(&mut self.ends, &mut self.subject, &mut self.rules, self.now, &mut [0; 4096]);
            let Next::Open(wake) = next else { return };
            if [0, 1].map(|side| readers[side] && self.ends[side].read_all()).contains(&true) {
                continue;
            }
            match wake.into_iter().chain(ending).min() {
                Some(time) if time <= limit => self.now = self.now.max(time),
                _ => return,
            }
        }
    }

    /// Like `run`, and the clock then stands at `limit`.
    pub fn run_until(&mut self, limit: Duration) {
        self.run(limit, [true; 2]);
        self.now = limit;
    }

    pub fn run_out(&mut self) {
        self.run(Duration::MAX, [true; 2]);
    }
}
