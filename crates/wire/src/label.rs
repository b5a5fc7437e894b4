//! The Unix address that a socket is bound to, which is all that its peer learns of it.
//!
//! Payload travels bare, so anything more that a receiver needs rides in the sender's address.

use crate::bytes::Reader;
use crate::hash::hash;
use crate::{Buffer, Flow, Name};

/// The `sun_path` of a Unix address.
pub type UnixPath = Buffer<108>;

pub const DEFAULT_HOPS: u8 = 64;
const CLIENT: &[u8] = b"\0swrap/";
const ONE_SHOT: &[u8] = b"\0swrap:";

/// Identifies a capture file among those of one network; 0 is none.
pub type CaptureId = u32;
pub const CAPTURE_ID_BITS: u32 = 20;

/// What an IP header would say of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flow: Flow,
    pub hops: u8,
    pub class: u8,
    /// The capture in which the sender recorded the packet.
    pub capture: CaptureId,
}

impl Header {
    pub const LEN: usize = 42;

    pub fn plain(flow: Flow, capture: CaptureId) -> Self {
        Self { flow, hops: DEFAULT_HOPS, class: 0, capture }
    }

    pub fn write<const N: usize>(&self, out: &mut Buffer<N>) {
        out.put_address(self.flow.from).put_address(self.flow.to);
        out.put(&[self.hops, self.class]).put(&self.capture.to_le_bytes());
    }

    pub fn read(fields: &mut Reader<'_>) -> Option<Self> {
        let flow = Flow { from: fields.address()?, to: fields.address()? };
        let header = Self { flow, hops: fields.u8()?, class: fields.u8()?, capture: fields.u32()? };
        Some(header).filter(|_| flow.from.family() == flow.to.family())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// A file in the network directory. The C original's files carry no capture.
    File { name: Name, capture: Option<CaptureId> },
    /// The abstract name of a stream that was not bound before it connected.
    Client(Name),
    /// An abstract name that states both addresses.
    OneShot(Header),
}

impl Label {
    #[inline]
    pub fn parse(path: &[u8]) -> Option<Self> {
        if let Some(rest) = path.strip_prefix(ONE_SHOT) {
            return Header::read(&mut Reader(rest)).map(Self::OneShot);
        }
        let path = path.strip_suffix(b"\0").unwrap_or(path);
        // A name is short, so a plain search from the end beats a vectorised one.
        let slash = path.iter().rposition(|&byte| byte == b'/')?;
        let folder = path.get(..slash)?;
        let name = Name::parse(path.get(slash + 1..)?)?;
        match path.first()? {
            0 => path.starts_with(CLIENT).then_some(Self::Client(name)),
            _ => Some(Self::File { name, capture: folder.strip_suffix(b"/").map(read_spelling) }),
        }
    }
}

/// The address of a stream client in the network with the identity `network`.
pub fn client(network: u64, name: Name) -> UnixPath {
    // The kernel sorts abstract names into 256 lists by their checksum. Hex digits alone would crowd a third of them.
    let file = name.file();
    let scattered = hash(network, &file).to_le_bytes().map(|byte| b'A' + byte % 62);
    *UnixPath::of(CLIENT).put(&scattered).put(b"/").put(&file)
}

/// The address of a stream client that must state both ends. Every format spells it alike, so that it holds its port.
pub fn stated(network: u64, flow: Flow) -> UnixPath {
    let mut path = one_shot(&Header::plain(flow, 0), network);
    path.truncate(path.len().saturating_sub(1));
    path
}

/// An address that carries `header`. `nonce` keeps it apart from others with the same one.
pub fn one_shot(header: &Header, nonce: u64) -> UnixPath {
    let mut path = UnixPath::of(ONE_SHOT);
    header.write(&mut path);
    *path.put(&nonce.to_le_bytes()).put(b"2")
}

/// Whether the owner of this address is known to tell of its doings in the directory's shared state. A file's path then
/// begins with two slashes, and a one-shot sender's name has one byte more than in format 1.
#[inline]
pub fn keeps_shared_state(path: &[u8]) -> bool {
    path.starts_with(b"//") || path.starts_with(ONE_SHOT) && path.len() > ONE_SHOT.len() + Header::LEN + 8
}

/// What follows the directory in the path that we bind: `capture` in binary, spelled with the components that
/// change nothing in a path, then a double slash that tells our sockets from the original's.
pub fn spelled(name: Name, capture: CaptureId) -> UnixPath {
    let mut path = UnixPath::new();
    for bit in (0..u32::BITS - capture.leading_zeros()).rev() {
        path.put(if capture >> bit & 1 == 1 { b"/." } else { b"/" });
    }
    name.write(path.put(b"//"));
    path
}

#[inline]
fn read_spelling(mut folder: &[u8]) -> CaptureId {
    let mut capture = 0;
    for bit in 0..CAPTURE_ID_BITS {
        (folder, capture) = match folder {
            [rest @ .., b'/', b'.'] => (rest, capture | 1 << bit),
            [rest @ .., b'/'] => (rest, capture),
            _ => break,
        };
    }
    capture
}
