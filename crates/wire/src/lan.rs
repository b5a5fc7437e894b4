//! What a sealed process asks the lab about its host on a LAN, on a connection to `SERVICE`.
//!
//! A question is followed by its body. The answer is an errno, or 0 and then the result.

use crate::bytes::Reader;
use crate::{Buffer, Host};

/// The socket in the network's directory. The dot spares it `rm $dir/*`.
pub const SERVICE: &str = ".swrap.lan";
/// With a host's number after it, this is the link whose text is the host's name.
pub const NAME_OF_HOST: &str = ".swrap.host.";
pub const IFREQ_LEN: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// From now on the connection is a netlink socket of the protocol `number`. This gets no answer, and is sent again
    /// when the port changes. It is shorter than any netlink message.
    Netlink = 1,
    /// The `ioctl` with the request `number`. The body and the result are its `ifreq`, or the list of them.
    Interface,
    /// The text of the file in `/proc/net` that the body names is to be written to the enclosed descriptor.
    ProcNet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    pub topic: Topic,
    pub host: Host,
    pub number: u32,
    pub port: u32,
}

impl Question {
    pub const LEN: usize = 10;

    pub fn encode(&self) -> Buffer<{ Self::LEN }> {
        *Buffer::of(&[self.topic as u8, self.host.number()])
            .put(&self.number.to_le_bytes())
            .put(&self.port.to_le_bytes())
    }

    /// The question, and the body after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let mut fields = Reader(bytes);
        let topic = fields.u8()?;
        let topic = [Topic::Netlink, Topic::Interface, Topic::ProcNet].into_iter().find(|&it| it as u8 == topic)?;
        let question = Self { topic, host: Host::new(fields.u8()?)?, number: fields.u32()?, port: fields.u32()? };
        Some((question, fields.0))
    }
}
