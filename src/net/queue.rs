//! The backlog of a receiver: datagrams that wait in a file because its Unix queue, of only 11, is full.
//!
//! Couriers move them on as room appears, so a receive, `poll` and `FIONREAD` only ever deal with the Unix queue.
//! A sender rings the bell and then tries that itself; the receiver looks at the bell after each receive. Whichever
//! comes second finds the work to do, so a backlog never sits behind an empty queue.

use wire::Name;
use wire::label::Envelope;
use wire::queue::{self, ENTRY_LEN, HEADER_LEN, Ring};

use super::deliver::courier;
use super::{Network, bell};
use crate::log::log;
use crate::sys::errno::{ECONNREFUSED, EINVAL, EMSGSIZE, ENOENT, EPERM, EPIPE};
use crate::sys::memory::Scratch;
use crate::sys::user::Data;
use crate::sys::{Fd, OwnedFd, Result, socket};

/// Linux's usual `rmem_default`.
const DEFAULT_BUFFER: u32 = 212_992;

fn read_ring(file: Fd) -> Option<Ring> {
    Ring::decode(file.read_at(&mut [0; HEADER_LEN], 0).ok()?).filter(|ring| ring.front().is_some())
}

fn commit(file: Fd, ring: Ring) -> Result<()> {
    file.write_at(Data::of(&ring.encode()), 0)
}

impl Network {
    pub fn has_backlog(self, name: Name) -> bool {
        self.directory().status(&name.queue()).is_ok_and(|file| file.is_file() && file.links == 1 && file.size > 0)
    }

    /// Adds a datagram to the backlog of `name`, or drops it if that is full. `ECONNREFUSED` if the socket is gone.
    pub(super) fn spill(self, name: Name, envelope: &Envelope, data: Data<'_>) -> Result<()> {
        let lost = |errno| self.settings.directory.report(format_args!("dropping datagrams for {name}: {errno}"));
        let Ok((file, _lock)) = self.directory().lock_file(&name.queue(), true).map_err(lost) else { return Ok(()) };
        let old = read_ring(file);
        let mut ring = old.unwrap_or_else(|| Ring::new(self.capacity(name)));
        let mut append = || {
            let (mut grown, len) = (ring, data.len().try_into().map_err(|_| EMSGSIZE)?);
            let Some(position) = grown.push(len) else {
                log!(WARN, "send", "dropped a datagram: {} reads too slowly", envelope.flow.to);
                return Ok(());
            };
            file.write_at(Data::of(&queue::encode_entry(envelope, len)), position)?;
            file.write_at(data, position + ENTRY_LEN as u64)?;
            commit(file, grown).map(|()| ring = grown)
        };
        append().unwrap_or_else(lost);
        bell::ring(name.port);
        self.pump(name, file, Some(ring))
    }

    fn capacity(self, name: Name) -> u32 {
        let default = || socket::helper(libc::SOCK_DGRAM)?.number_option(libc::SO_RCVBUF);
        let chosen = self.directory().listed(name).map(|member| member.buffer).filter(|&buffer| buffer != 0);
        chosen.unwrap_or_else(|| default().map_or(DEFAULT_BUFFER, |size| size as u32))
    }

    /// Moves datagrams from the backlog of `name` into its Unix queue.
    pub fn refill(self, name: Name) {
        if let Ok((file, _lock)) = self.directory().lock_file(&name.queue(), false) {
            let _ = self.pump(name, file, read_ring(file));
        }
    }

    pub(super) fn drop_backlog(self, name: Name) {
        if let Ok((file, _lock)) = self.directory().lock_file(&name.queue(), false) {
            self.directory().discard(&name.queue(), file);
        }
    }

    /// Forwards until the queue is full, and removes the file once nothing in it can be delivered any more.
    fn pump(self, name: Name, file: Fd, ring: Option<Ring>) -> Result<()> {
        let outcome = ring.map_or(Ok(()), |ring| self.forward(name, file, ring));
        if let Ok(()) | Err(ECONNREFUSED | ENOENT | EPERM | EPIPE | EINVAL) = outcome {
            self.directory().discard(&name.queue(), file);
            bell::ring(name.port);
        }
        if let Err(ECONNREFUSED | ENOENT) = outcome { outcome } else { Ok(()) }
    }

    /// `EINVAL` if the file is damaged.
    fn forward(self, name: Name, file: Fd, mut ring: Ring) -> Result<()> {
        let (mut small, mut large) = ([0; 1536], None);
        let mut carrier: Option<(Envelope, OwnedFd)> = None;
        while let Some(position) = ring.front() {
            let (envelope, len) = queue::decode_entry(file.read_at(&mut [0; ENTRY_LEN], position)?).ok_or(EINVAL)?;
            let buffer = match small.get_mut(..len.into()) {
                Some(buffer) => buffer,
                None => &mut **large.insert(Scratch::new(len.into())?),
            };
            let payload =
                Some(file.read_at(buffer, position + ENTRY_LEN as u64)?).filter(|read| read.len() == len.into());
            // One courier serves a run of small datagrams; large ones would fill its send buffer.
            let fd = match carrier.take().filter(|(carried, _)| *carried == envelope && len <= 1536) {
                Some((_, fd)) => fd,
                None => courier(&envelope)?,
            };
            self.send_to(*fd, Data::of(payload.ok_or(EINVAL)?), name)?;
            carrier = Some((envelope, fd));
            ring.pop(len);
            commit(file, ring)?;
        }
        Ok(())
    }
}
