//! The file that lists the sockets on a port for which a name and a mode do not say enough.
//!
//! A record that does not decode is a free slot, so damage loses at most the sockets that it hits.

use wire::member::RECORD_LEN;
use wire::{Member, Name, Protocol};

use super::directory::{Directory, Lock};
use crate::sys::user::Data;
use crate::sys::{Fd, Result};

/// Bounds the work that a huge file can cause.
const MOST_RECORDS: u64 = 1 << 14;

/// Calls `visit` with the position and content of each slot, and returns the position after the last.
fn for_each_slot(file: Fd, mut visit: impl FnMut(u64, Option<Member>)) -> u64 {
    let (mut buffer, mut position) = ([0; 8 * RECORD_LEN], 0);
    while position < MOST_RECORDS * RECORD_LEN as u64 {
        let chunk = file.read_at(&mut buffer, position).unwrap_or_default();
        for record in chunk.chunks_exact(RECORD_LEN) {
            visit(position, Member::decode(record));
            position += RECORD_LEN as u64;
        }
        if chunk.len() < 8 * RECORD_LEN {
            break;
        }
    }
    position
}

impl Directory {
    pub fn has_roster(self, protocol: Protocol, port: u16) -> bool {
        self.status(&protocol.roster(port)).is_ok()
    }

    /// Calls `visit` with each record, memberships included.
    pub fn for_each_listed(self, protocol: Protocol, port: u16, mut visit: impl FnMut(Member)) {
        if let Ok((file, _)) = self.open_file(&protocol.roster(port), false) {
            let belongs = |member: &Member| (member.name.protocol, member.name.port) == (protocol, port);
            for_each_slot(*file, |_, member| member.filter(belongs).into_iter().for_each(&mut visit));
        }
    }

    /// The record of the socket at `name`.
    pub fn listed(self, name: Name) -> Option<Member> {
        let mut found = None;
        self.for_each_listed(name.protocol, name.port, |member| {
            found = found.or(Some(member).filter(|member| member.name == name && member.membership.is_none()));
        });
        found
    }

    /// Makes `records` the only ones of the socket at `name`.
    pub fn list(self, _: &Lock, name: Name, records: impl Iterator<Item = Member>) -> Result<()> {
        let (roster, mut records) = (name.protocol.roster(name.port), records.peekable());
        let (file, _) = self.open_file(&roster, records.peek().is_some())?;
        let (mut outcome, mut empty) = (Ok(()), records.peek().is_none());
        let mut write = |position, record: Option<Member>| {
            let bytes = record.map_or(wire::Buffer::of(&[0; RECORD_LEN]), |record| record.encode());
            outcome = outcome.and(file.write_at(Data::of(&bytes), position));
        };
        // The socket's own slots are used first, so that a reader never misses it.
        for_each_slot(*file, |position, old| match old {
            Some(old) if old.name == name => write(position, records.next()),
            other => empty &= other.is_none(),
        });
        if records.peek().is_some() {
            let end = for_each_slot(*file, |position, old| {
                if let Some(record) = records.next_if(|_| old.is_none()) {
                    write(position, Some(record));
                }
            });
            records.zip((end..).step_by(RECORD_LEN)).for_each(|(record, position)| write(position, Some(record)));
        }
        if empty || file.status()?.size == 0 {
            self.discard(&roster, *file);
        }
        outcome
    }
}
