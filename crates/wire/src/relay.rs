//! What the library and the relay of `swrap run --faults` say to each other: one request and one answer on a
//! connection to `CONTROL`.

use core::time::Duration;

use crate::bytes::Reader;
use crate::label::Header;
use crate::{Buffer, Name};

/// While this socket file exists, the network's traffic goes through the relay. The dot spares it `rm $dir/*`.
pub const CONTROL: &str = ".swrap.relay";
/// On a LAN, the datagrams for the lab itself are offered here, whether there is a relay or not.
pub const GATEWAY: &str = ".swrap.gateway";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// Connect the socket that comes with the request. It is asked again once the socket shows an event.
    Dial = 1,
    /// The payload follows.
    Datagram,
    /// This end of a connection has set options that the relay carries out.
    Tuning,
    /// Why has this end's connection hung up?
    CloseReason,
    /// Like `Datagram`, from a socket that wants to hear of a refusal.
    WatchedDatagram,
    /// How many of this end's bytes are unacknowledged? The number follows the answer `Taken`.
    Unacknowledged,
    /// The same, but 0 for as long as the program has another copy of the socket open.
    Lingering,
    /// This end's connect has run out of time.
    GaveUp,
}

const TOPICS: [Topic; 8] = [
    Topic::Dial,
    Topic::Datagram,
    Topic::Tuning,
    Topic::CloseReason,
    Topic::WatchedDatagram,
    Topic::Unacknowledged,
    Topic::Lingering,
    Topic::GaveUp,
];

/// How a sender responds to loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Congestion {
    #[default]
    Cubic = 1,
    Bbr,
}

impl Congestion {
    /// All of Linux's other algorithms shrink their window at a loss, much as CUBIC does.
    pub fn named(name: &[u8]) -> Self {
        if name.starts_with(b"bbr") { Self::Bbr } else { Self::Cubic }
    }
}

/// The options of one end of a connection that the relay carries out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tuning {
    /// Seconds before the first keepalive probe, or 0 for none; seconds between probes; and their number.
    pub keepalive: [u32; 3],
    /// `TCP_USER_TIMEOUT`, in milliseconds.
    pub user_timeout: u32,
    /// `TCP_CONGESTION`, if the program has set it.
    pub congestion: Option<Congestion>,
}

/// How long after the start of a connect Linux sends SYN number `index`: once a second at first, and then less often.
pub fn syn_time(index: u32) -> Duration {
    const LINEAR: u32 = 4;
    const LONGEST_PAUSE: u64 = 120;
    let pause = |earlier: u32| LONGEST_PAUSE.min(1 << earlier.saturating_sub(LINEAR).min(7));
    Duration::from_secs((0..index).map(pause).sum())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub topic: Topic,
    /// From the asker to its peer.
    pub header: Header,
    /// The hosts of the two, or 0 for an address that is no host's.
    pub hosts: [u8; 2],
    /// The socket that the traffic would reach, if there is one.
    pub target: Option<Name>,
    pub tuning: Tuning,
}

impl Request {
    pub fn encode(&self) -> Buffer<128> {
        let mut out = Buffer::of(&[self.topic as u8]);
        self.header.write(&mut out);
        let target = self.target.map(Name::file).unwrap_or_default();
        out.put(&self.hosts).put(&[target.len() as u8]).put(&target);
        let [idle, interval, count] = self.tuning.keepalive;
        let congestion = self.tuning.congestion.map_or(0, |it| it as u32);
        for number in [idle, interval, count & 0xffff | congestion << 16, self.tuning.user_timeout] {
            out.put(&number.to_le_bytes());
        }
        out
    }

    /// The request, and the payload after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let mut fields = Reader(bytes);
        let topic = *TOPICS.get(usize::from(fields.u8()?).checked_sub(1)?)?;
        let header = Header::read(&mut fields)?;
        let hosts = fields.array()?;
        let len = fields.u8()?;
        let target = if len == 0 { None } else { Some(Name::parse(fields.take(len.into())?)?) };
        let [idle, interval, count] = [fields.u32()?, fields.u32()?, fields.u32()?];
        let congestion = [Congestion::Cubic, Congestion::Bbr].into_iter().find(|&it| it as u32 == count >> 16);
        let tuning = Tuning { keepalive: [idle, interval, count & 0xffff], user_timeout: fields.u32()?, congestion };
        Some((Self { topic, header, hosts, target, tuning }, fields.0))
    }
}

/// How a connection has ended for one of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Closed,
    /// The peer closed, and answered later data with a reset.
    Broken,
    Reset,
    TimedOut,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// No fault touches the datagram, and the asker delivers it.
    Pass,
    /// The socket is connected, or the datagram is the relay's business now.
    Taken,
    Wait,
    Refused,
    /// The request is malformed.
    Failed,
    Ended(CloseReason),
    /// Like `Wait`, and one more SYN has gone unanswered. Only a client whose header names a capture is told so.
    SynLost,
}

const ANSWERS: [Answer; 10] = [
    Answer::Failed,
    Answer::Pass,
    Answer::Taken,
    Answer::Wait,
    Answer::Refused,
    Answer::Ended(CloseReason::Closed),
    Answer::Ended(CloseReason::Broken),
    Answer::Ended(CloseReason::Reset),
    Answer::Ended(CloseReason::TimedOut),
    Answer::SynLost,
];

impl Answer {
    pub fn encode(self) -> u8 {
        ANSWERS.iter().position(|&answer| answer == self).unwrap_or(0) as u8
    }

    pub fn decode(byte: u8) -> Self {
        ANSWERS.get(usize::from(byte)).copied().unwrap_or(Self::Failed)
    }
}
