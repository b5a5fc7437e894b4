//! What the library and the relay of `swrap run --faults` say to each other: one request and one answer on a
//! connection to `CONTROL`.

use crate::bytes::Reader;
use crate::label::Header;
use crate::{Buffer, Name};

/// While this socket file exists, the network's traffic goes through the relay. The dot spares it `rm $dir/*`.
pub const CONTROL: &str = ".swrap.relay";
/// The shared state file, its length, and where it says that there is a relay. The generations of the ports come first.
pub const SHARED_STATE: &str = "swrap.hints";
pub const SHARED_STATE_LEN: usize = 1_880_064;
pub const RELAYED_AT: usize = 1_613_828;
pub const GENERATIONS_LEN: usize = 4 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// Connect the socket that comes with the request. It is asked again while the answer is `Wait`.
    Dial = 1,
    /// The payload follows.
    Datagram,
    /// This end of a connection has set its time limits.
    Timeouts,
    /// Why has this end's connection hung up?
    CloseReason,
}

/// How long one end of a connection bears silence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timeouts {
    /// Seconds before the first keepalive probe, or 0 for none; seconds between probes; and their number.
    pub keepalive: [u32; 3],
    /// `TCP_USER_TIMEOUT`, in milliseconds.
    pub user_timeout: u32,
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
    pub timeouts: Timeouts,
}

impl Request {
    pub fn encode(&self) -> Buffer<128> {
        let mut out = Buffer::of(&[self.topic as u8]);
        self.header.write(&mut out);
        let target = self.target.map(Name::file).unwrap_or_default();
        out.put(&self.hosts).put(&[target.len() as u8]).put(&target);
        for number in self.timeouts.keepalive.into_iter().chain([self.timeouts.user_timeout]) {
            out.put(&number.to_le_bytes());
        }
        out
    }

    /// The request, and the payload after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let mut fields = Reader(bytes);
        let topics = [Topic::Dial, Topic::Datagram, Topic::Timeouts, Topic::CloseReason];
        let topic = *topics.get(usize::from(fields.u8()?).checked_sub(1)?)?;
        let header = Header::read(&mut fields)?;
        let hosts = fields.array()?;
        let len = fields.u8()?;
        let target = if len == 0 { None } else { Some(Name::parse(fields.take(len.into())?)?) };
        let timeouts =
            Timeouts { keepalive: [fields.u32()?, fields.u32()?, fields.u32()?], user_timeout: fields.u32()? };
        Some((Self { topic, header, hosts, target, timeouts }, fields.0))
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
    /// The request is malformed, or the relay is out of descriptors.
    Failed,
    Ended(CloseReason),
}

const ANSWERS: [Answer; 9] = [
    Answer::Failed,
    Answer::Pass,
    Answer::Taken,
    Answer::Wait,
    Answer::Refused,
    Answer::Ended(CloseReason::Closed),
    Answer::Ended(CloseReason::Broken),
    Answer::Ended(CloseReason::Reset),
    Answer::Ended(CloseReason::TimedOut),
];

impl Answer {
    pub fn encode(self) -> u8 {
        ANSWERS.iter().position(|&answer| answer == self).unwrap_or(0) as u8
    }

    pub fn decode(byte: u8) -> Self {
        ANSWERS.get(usize::from(byte)).copied().unwrap_or(Self::Failed)
    }
}
