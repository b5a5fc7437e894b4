//! The file that lists the sockets on a port for which a name and a mode do not say enough.
//!
//! Writers hold the file's lock. A reader takes it only to look again at a record that does not decode, which may be
//! half written. If it still does not, it is a free slot, so damage loses at most the sockets that it hits.

use wire::binding::{RECORD_LEN, Traits};
use wire::index::{Index, MOST_SLOTS, Question};
use wire::journal::Journal;
use wire::{Binding, Buffer, Name, Protocol};

use super::directory::{Access, Directory};
use crate::sys::errno::ENOBUFS;
use crate::sys::memory::Large;
use crate::sys::mutex::Mutex;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Fd, Lookup, Result, lock, time};

/// A port table with more slots is a crowd, and is read through an index.
pub const FEW: usize = 16;
/// For an answer with more records, reading all is as quick.
const MOST_CANDIDATES: usize = 64;

/// Whether a visitor saw every record that there is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// One of each class. If that one is dead, another may be alive.
    Leaders,
}

/// The indexes of the crowds that this process has met last, each with its journal's identity and changes.
type Indexes = [(Option<(u64, u32)>, Large<Index>); 4];

static INDEXES: Mutex<Indexes> = Mutex::new([const { (None, Large::new()) }; 4]);

type Visit<'a> = &'a mut dyn FnMut(u16, Option<Binding>) -> Result<()>;

struct PortTable {
    file: Fd,
    port: (Protocol, u16),
    slots: usize,
    locked: bool,
    journal: Option<Journal>,
}

impl PortTable {
    fn open(file: Fd, status: Status, port: (Protocol, u16), locked: bool) -> Result<Self> {
        let mut port_table =
            Self { file, port, slots: (status.size as usize / RECORD_LEN).min(MOST_SLOTS), locked, journal: None };
        if port_table.slots > FEW {
            port_table.journal = Journal::decode(port_table.read(0, &mut [0; RECORD_LEN])?);
        }
        Ok(port_table)
    }

    /// Reads from `slot` on, and no record that is half written.
    fn read<'a>(&self, slot: usize, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let is_sound =
            |record: &[u8]| wire::bytes::Reader::sealed(record).is_some() || record.iter().all(|&byte| byte == 0);
        let position = (slot * RECORD_LEN) as u64;
        let len = self.file.read_at(buffer, position)?.len();
        if self.locked || buffer.get(..len).unwrap_or_default().chunks(RECORD_LEN).all(is_sound) {
            return Ok(buffer.get(..len).unwrap_or_default());
        }
        let _held = lock::lock_file(self.file)?;
        self.file.read_at(buffer, position)
    }

    fn decode(&self, record: &[u8]) -> Option<Binding> {
        Binding::decode(record).filter(|binding| (binding.name.protocol, binding.name.port) == self.port)
    }

    fn record(&self, slot: u16) -> Lookup<Binding> {
        Ok(self.decode(self.read(slot.into(), &mut [0; RECORD_LEN])?))
    }

    /// Visits each slot, but for a first one that is free or the journal's.
    fn scan(&self, visit: Visit<'_>) -> Result<()> {
        const CHUNK: usize = 64;
        let mut buffer = [0; CHUNK * RECORD_LEN];
        for first in (0..MOST_SLOTS).step_by(CHUNK) {
            let chunk = self.read(first, &mut buffer)?;
            let records =
                (first..).zip(chunk.chunks_exact(RECORD_LEN)).map(|(slot, record)| (slot as u16, self.decode(record)));
            records
                .filter(|(slot, record)| *slot > 0 || record.is_some())
                .try_for_each(|(slot, record)| visit(slot, record))?;
            if chunk.len() < CHUNK * RECORD_LEN {
                break;
            }
        }
        Ok(())
    }

    /// Visits at least the slots that answer `question`.
    fn ask(&self, question: Option<Question>, visit: Visit<'_>) -> Result<Extent> {
        if let (Some(question), Some(journal)) = (question, &self.journal) {
            let mut found = [None; MOST_CANDIDATES];
            if INDEXES.with(|indexes| self.search(self.index(indexes, journal)?, question, &mut found))? {
                return found
                    .iter()
                    .flatten()
                    .try_for_each(|&(slot, record)| visit(slot, record))
                    .map(|()| Extent::Leaders);
            }
        }
        self.scan(visit).map(|()| Extent::Whole)
    }

    /// The index of this port table, brought up to date and made the first of `indexes`.
    fn index<'a>(&self, indexes: &'a mut Indexes, journal: &Journal) -> Result<&'a mut Index> {
        let own = indexes.iter().position(|(state, _)| state.is_some_and(|(identity, _)| identity == journal.identity));
        if let Some(recent) = indexes.get_mut(..=own.unwrap_or(3)) {
            recent.rotate_right(1);
        }
        let [(state, index), ..] = indexes;
        // Taken, in case this fails or a fork leaves it half done.
        let index = index.get()?;
        let changed = state.take().filter(|_| own.is_some()).and_then(|(_, changes)| journal.since(changes));
        match changed {
            Some(slots) => {
                for &slot in slots.iter().filter(|&&slot| slot != 0) {
                    index.update(slot, self.record(slot)?.as_ref());
                }
            }
            None => index.rebuild(|add| {
                self.scan(&mut |slot, record| {
                    add(slot, record.as_ref());
                    Ok(())
                })
            })?,
        }
        *state = Some((journal.identity, journal.changes));
        Ok(index)
    }

    /// Fills `found` with the slots that `index` names, and tells whether they all fit.
    fn search(
        &self,
        index: &mut Index,
        question: Question,
        found: &mut [Option<(u16, Option<Binding>)>],
    ) -> Result<bool> {
        loop {
            found.fill(None);
            let mut places = found.iter_mut();
            let mut fits = true;
            let mut stale = false;
            index.ask(question, |slot| places.next().map_or_else(|| fits = false, |place| *place = Some((slot, None))));
            for (slot, record) in found.iter_mut().flatten().take_while(|_| fits) {
                *record = self.record(*slot)?;
                // A process of format 1 clears dead sockets' records without a note in the journal.
                if record.is_none() != (question == Question::Free) {
                    index.update(*slot, record.as_ref());
                    stale = true;
                }
            }
            if !stale {
                return Ok(fits);
            }
        }
    }

    fn write(&mut self, slot: u16, record: Option<Binding>) -> Result<()> {
        if let Some(journal) = &mut self.journal {
            journal.note(slot);
            self.file.write_at(Data::of(&journal.encode()), 0)?;
        }
        let bytes = record.map_or(Buffer::of(&[0; RECORD_LEN]), |it| {
            Binding { traits: it.traits | Traits::JOURNALED, ..it }.encode()
        });
        self.file.write_at(Data::of(&bytes), u64::from(slot) * RECORD_LEN as u64)?;
        self.slots = self.slots.max(usize::from(slot) + 1);
        Ok(())
    }

    fn free_slot(&self) -> Result<u16> {
        let mut free = None;
        self.ask(Some(Question::Free), &mut |slot, record| {
            free = free.or(record.is_none().then_some(slot));
            Ok(())
        })?;
        free.or(self.slots.max(1).try_into().ok()).ok_or(ENOBUFS)
    }

    /// Makes `records` the only ones of the socket at `name`, and tells whether any socket is left.
    fn replace(&mut self, name: Name, mut records: impl Iterator<Item = Binding>) -> Result<bool> {
        let mut own = [None; MOST_CANDIDATES];
        let mut places = own.iter_mut();
        self.ask(Some(Question::Named(name)), &mut |slot, record| {
            if record.is_some_and(|record| record.name == name)
                && let Some(place) = places.next()
            {
                *place = Some(slot);
            }
            Ok(())
        })?;
        // The socket's own slots are used first, so that a reader never misses it.
        own.into_iter().flatten().try_for_each(|slot| self.write(slot, records.next()))?;
        records.try_for_each(|record| self.write(self.free_slot()?, Some(record)))?;

        let mut inhabited = false;
        let mut journaled = true;
        self.ask(Some(Question::Rivals), &mut |slot, record| {
            inhabited |= record.is_some();
            journaled &= record.is_none_or(|record| slot != 0 && record.traits.contains(Traits::JOURNALED));
            Ok(())
        })?;
        if inhabited && journaled && self.journal.is_none() && self.slots > FEW {
            self.file.write_at(Data::of(&Journal::new(time::random()).encode()), 0)?;
        }
        Ok(inhabited)
    }
}

pub fn exists(directory: Directory, protocol: Protocol, port: u16) -> Result<bool> {
    Ok(directory.status(&protocol.port_table(port))?.is_some())
}

/// Calls `visit`, in a signal-free scope, with at least the records that answer `question`, or with all if there is
/// none.
pub fn ask(
    directory: Directory,
    port: (Protocol, u16),
    question: Option<Question>,
    mut visit: impl FnMut(Binding) -> Result<()>,
) -> Result<Extent> {
    let mut visit = |_, record: Option<Binding>| {
        record.map_or(Ok(()), |it| visit(Binding { traits: it.traits - Traits::JOURNALED, ..it }))
    };
    let read = |file, status| PortTable::open(file, status, port, false)?.ask(question, &mut visit);
    Ok(directory.with_file(&port.0.port_table(port.1), Access::Read, read)?.unwrap_or(Extent::Whole))
}

/// The record of the socket at `name`.
#[inline(never)]
pub fn record(directory: Directory, name: Name) -> Lookup<Binding> {
    let mut found = None;
    ask(directory, (name.protocol, name.port), Some(Question::Named(name)), |binding| {
        found = found.or(Some(binding).filter(|binding| binding.name == name && binding.membership.is_none()));
        Ok(())
    })?;
    Ok(found)
}

/// Makes `records` the only ones of the socket at `name`. Returns whether the port had a port table.
pub fn list(directory: Directory, name: Name, records: impl Iterator<Item = Binding> + Clone) -> Result<bool> {
    let file = name.protocol.port_table(name.port);
    let port = (name.protocol, name.port);
    let access = if records.clone().next().is_some() { Access::Create } else { Access::Write };
    let write = |fd, status: Status| {
        let inhabited = PortTable::open(fd, status, port, true)?.replace(name, records.clone());
        if inhabited == Ok(false) || inhabited.is_err() && fd.status()?.size == 0 {
            directory.discard(&file, fd);
        }
        inhabited
    };
    Ok(directory.with_locked_file(&file, access, write)?.is_some())
}
