//! What a LAN keeps in the network's directory, and what a sealed process asks the lab about its host.
//!
//! A question goes on a connection to `SERVICE`, and is followed by its body. The answer is an errno, or 0 and then the
//! result. The dot in each file's name spares it a harness's `rm $dir/*`.

use core::net::{IpAddr, Ipv4Addr};

use crate::bytes::Reader;
use crate::{Buffer, Host};

pub const SERVICE: &str = ".swrap.lan";
/// With a host's number after it, this is the link whose text is the host's name.
pub const NAME_OF_HOST: &str = ".swrap.host.";
/// With an address after it, this is the link whose text is the number of the host that has added that address.
pub const HOLDER_OF_ADDRESS: &str = ".swrap.address.";
/// The link to a folder that has one for each host, by its number, with the files that are that host's own.
pub const HOST_FILES: &str = ".swrap.files";
/// The lab's own address, to which the default route leads.
pub const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
pub const IFREQ_LEN: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// From now on the connection is a netlink socket of the protocol `number`. This gets no answer, and is sent again
    /// when the port or the groups change. It is shorter than any netlink message.
    Netlink = 1,
    /// The `ioctl` with the request `number`. The body and the result are its `ifreq`, or the list of them.
    Interface,
    /// The text of the file in `/proc/net` that the body names is to be written to the enclosed descriptor.
    ProcNet,
    /// The host runs something. `number` is 1 if it has been given a name.
    Join,
    /// The file whose path is the body is missing from the host's own.
    File,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    pub topic: Topic,
    pub host: Host,
    pub number: u32,
    /// Those of a netlink socket.
    pub port: u32,
    pub groups: u32,
}

impl Question {
    pub const LEN: usize = 14;

    pub fn new(topic: Topic, host: Host, number: u32) -> Self {
        Self { topic, host, number, port: 0, groups: 0 }
    }

    pub fn encode(&self) -> Buffer<{ Self::LEN }> {
        let mut out = Buffer::of(&[self.topic as u8, self.host.number()]);
        for number in [self.number, self.port, self.groups] {
            out.put(&number.to_le_bytes());
        }
        out
    }

    /// The question, and the body after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        const TOPICS: [Topic; 5] = [Topic::Netlink, Topic::Interface, Topic::ProcNet, Topic::Join, Topic::File];
        let mut fields = Reader(bytes);
        let [topic, host] = fields.array()?;
        let topic = TOPICS.into_iter().find(|&it| it as u8 == topic)?;
        let [number, port, groups] = [fields.u32()?, fields.u32()?, fields.u32()?];
        Some((Self { topic, host: Host::new(host)?, number, port, groups }, fields.0))
    }
}
