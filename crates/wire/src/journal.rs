//! The first slot of a crowded port table, which names the slots that changed last. With it a process keeps its index
//! of the port table current without reading all of it.
//!
//! To format 1 this is a free slot, and the first that it fills. A port table that it has added to so has no journal.

use crate::Buffer;
use crate::binding::RECORD_LEN;
use crate::bytes::Reader;

const MAGIC: &[u8; 4] = b"\0swj";
const DEPTH: usize = 54;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Journal {
    /// Tells this journal from any earlier one.
    pub identity: u64,
    /// The number of changes so far.
    pub changes: u32,
    slots: [u16; DEPTH],
}

impl Journal {
    pub fn new(identity: u64) -> Self {
        Self { identity, changes: 0, slots: [0; DEPTH] }
    }

    /// Notes a slot that is about to be written.
    pub fn note(&mut self, slot: u16) {
        self.slots.copy_within(..DEPTH - 1, 1);
        self.slots[0] = slot;
        self.changes = self.changes.wrapping_add(1);
    }

    /// The slots to read again for one who last looked after so many `changes`, if the journal reaches back that far.
    /// They include the last of those changes, which may have been unfinished then.
    pub fn since(&self, changes: u32) -> Option<&[u16]> {
        self.slots.get(..=self.changes.wrapping_sub(changes) as usize)
    }

    pub fn encode(&self) -> Buffer<RECORD_LEN> {
        let mut record = Buffer::of(MAGIC);
        record.put(&self.identity.to_le_bytes()).put(&self.changes.to_le_bytes());
        self.slots.iter().for_each(|slot| _ = record.put(&slot.to_le_bytes()));
        *record.seal()
    }

    pub fn decode(record: &[u8]) -> Option<Self> {
        let mut fields = Reader(Reader::sealed(record)?.0.strip_prefix(MAGIC)?);
        let identity = u64::from_le_bytes(fields.array()?);
        let changes = fields.u32()?;
        Some(Self { identity, changes, slots: [(); DEPTH].map(|()| fields.u16().unwrap_or(0)) })
    }
}
