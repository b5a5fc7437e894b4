//! The file that holds datagrams for which a receiver's Unix queue had no room: a header, then a ring of entries.
//!
//! Writing the header commits a change, so a process killed before that has changed nothing.

use crate::Buffer;
use crate::bytes::Reader;
use crate::label::Header;

pub const HEADER_LEN: usize = 24;
pub const ENTRY_LEN: usize = Header::LEN + 6;
/// The most that any receiver is given, whatever its `SO_RCVBUF`.
const MOST_CAPACITY: u32 = 64 << 20;
/// What a datagram costs beyond its payload. Linux charges more, so whatever it would queue fits here.
const OVERHEAD: u32 = 512;
const LARGEST_ENTRY: u32 = ENTRY_LEN as u32 + u16::MAX as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ring {
    capacity: u32,
    head: u32,
    tail: u32,
    charged: u32,
}

impl Ring {
    pub fn new(capacity: u32) -> Self {
        Self { capacity: capacity.min(MOST_CAPACITY), head: 0, tail: 0, charged: 0 }
    }

    /// The file position of the oldest entry, if there is one.
    pub fn front(&self) -> Option<u64> {
        (self.charged > 0).then_some(u64::from(self.head) + HEADER_LEN as u64)
    }

    /// Makes room for a payload of `len` bytes and gives the file position of its entry, unless the ring is full.
    pub fn push(&mut self, len: u16) -> Option<u64> {
        let position = (self.charged < self.capacity).then_some(u64::from(self.tail) + HEADER_LEN as u64)?;
        self.tail = self.after(self.tail, len);
        self.charged += u32::from(len) + OVERHEAD;
        Some(position)
    }

    /// Drops the oldest entry, whose payload has `len` bytes.
    pub fn pop(&mut self, len: u16) {
        self.head = self.after(self.head, len);
        self.charged = self.charged.saturating_sub(u32::from(len) + OVERHEAD);
    }

    /// An entry is never split: the last one may reach past the turning point.
    fn after(&self, position: u32, len: u16) -> u32 {
        Some(position + ENTRY_LEN as u32 + u32::from(len)).filter(|&end| end < self.turn()).unwrap_or(0)
    }

    fn turn(&self) -> u32 {
        self.capacity + LARGEST_ENTRY
    }

    pub fn encode(&self) -> Buffer<HEADER_LEN> {
        let mut header = Buffer::of(b"swrq");
        for field in [self.capacity, self.head, self.tail, self.charged] {
            header.put(&field.to_le_bytes());
        }
        *header.seal()
    }

    pub fn decode(header: &[u8]) -> Option<Self> {
        let mut fields = Reader::sealed(header)?;
        fields.take(4).filter(|magic| magic == b"swrq")?;
        let ring = Self { capacity: fields.u32()?, head: fields.u32()?, tail: fields.u32()?, charged: fields.u32()? };
        (ring.capacity <= MOST_CAPACITY && ring.head.max(ring.tail) < ring.turn()).then_some(ring)
    }
}

/// What precedes a payload of `len` bytes.
pub fn encode_entry(header: &Header, len: u16) -> Buffer<ENTRY_LEN> {
    let mut entry = Buffer::new();
    header.write(&mut entry);
    *entry.put(&len.to_le_bytes()).seal()
}

pub fn decode_entry(entry: &[u8]) -> Option<(Header, u16)> {
    let mut fields = Reader::sealed(entry)?;
    Some((Header::read(&mut fields)?, fields.u16()?))
}
