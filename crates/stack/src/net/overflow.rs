//! The overflow of a receiver: datagrams that wait in a file because its Unix queue is full.
//!
//! One-shot senders move them on as room appears, so a receive, `poll` and `FIONREAD` only ever deal with the Unix
//! queue.
//! A sender advances the generation and then tries that itself; the receiver looks at the generation after each
//! receive.
//! Whichever comes second finds the work to do, so an overflow never sits behind an empty queue.

use wire::Name;
use wire::label::Header;
use wire::queue::{self, ENTRY_LEN, HEADER_LEN, Ring};

use super::directory::Access;
use super::{Network, generation, one_shot, port_table, shared_state};
use crate::log::log;
use crate::sys::errno::{ECONNREFUSED, EINVAL, EMSGSIZE, ENOBUFS, ENOENT, EPERM, EPIPE};
use crate::sys::memory::Scratch;
use crate::sys::user::Data;
use crate::sys::{Fd, Lookup, OwnedFd, Result, limits, socket};

fn read_ring(file: Fd) -> Lookup<Ring> {
    Ok(Ring::decode(file.read_at(&mut [0; HEADER_LEN], 0)?).filter(|ring| ring.front().is_some()))
}

fn commit(file: Fd, ring: Ring) -> Result<()> {
    file.write_at(Data::of(&ring.encode()), 0)
}

pub fn exists(network: Network, name: Name) -> Result<bool> {
    Ok(network
        .directory()
        .status(&name.queue())?
        .is_some_and(|file| file.is_file() && file.links == 1 && file.size > 0))
}

/// Adds a datagram to the overflow of `name`, or drops it if Linux would. `ECONNREFUSED` if the socket is gone, and
/// `ENOBUFS`, with an error line, if the file cannot take it.
pub(super) fn spill(network: Network, name: Name, header: &Header, data: Data<'_>) -> Result<()> {
    let directory = network.directory();
    let append = |file: Fd, _| {
        let old = read_ring(file)?;
        let mut ring = old.map_or_else(|| capacity(network, name).map(Ring::new), Ok)?;
        let len = data.len().try_into().map_err(|_| EMSGSIZE)?;
        let mut write = || {
            let Some(position) = ring.push(len) else {
                return {
                    log!(WARN, "send", "dropped a datagram: {} reads too slowly", header.flow.to);
                    Ok(())
                };
            };
            file.write_at(Data::of(&queue::encode_entry(header, len)), position)?;
            file.write_at(data, position + ENTRY_LEN as u64).and_then(|()| commit(file, ring))
        };
        write().inspect_err(|_| _ = old.is_none().then(|| directory.discard(&name.queue(), file)))?;
        // The receiver may be of format 1, and have started after us.
        shared_state::join_format_1();
        generation::advance(directory, name.port);
        Ok(pump(network, name, file))
    };
    let outcome = directory.with_locked_file(&name.queue(), Access::Create, append).map_err(|errno| {
        directory.location.report(format_args!("cannot queue datagrams for {name}: {errno}"));
        ENOBUFS
    });
    outcome?.unwrap_or(Ok(()))
}

fn capacity(network: Network, name: Name) -> Result<u32> {
    match port_table::record(network.directory(), name)?.map_or(0, |binding| binding.buffer) {
        0 => limits::despite(None, || socket::number_option(*socket::helper(libc::SOCK_DGRAM)?, libc::SO_RCVBUF))
            .map(|size| size as u32),
        chosen => Ok(chosen),
    }
}

/// Moves datagrams from the overflow of `name` into its Unix queue.
#[inline(never)]
pub fn refill(network: Network, name: Name) {
    let directory = network.directory();
    if let Err(errno) =
        directory.with_locked_file(&name.queue(), Access::Write, |file, _| Ok(pump(network, name, file)))
    {
        directory.location.report(format_args!("cannot fetch the datagrams that wait for {name}: {errno}"));
    }
}

pub(super) fn discard(network: Network, name: Name) {
    let directory = network.directory();
    let queue = name.queue();
    let _ = directory.with_locked_file(&queue, Access::Write, |file, _| {
        directory.discard(&queue, file);
        Ok(())
    });
}

/// Forwards until the queue is full, and removes the file once nothing in it can be delivered any more.
fn pump(network: Network, name: Name, file: Fd) -> Result<()> {
    let outcome = limits::despite(Some(file), || forward(network, name, file));
    if let Ok(()) | Err(ECONNREFUSED | ENOENT | EPERM | EPIPE | EINVAL) = outcome {
        network.directory().discard(&name.queue(), file);
        generation::advance(network.directory(), name.port);
    }
    if let Err(ECONNREFUSED | ENOENT) = outcome { outcome } else { Ok(()) }
}

/// `EINVAL` if the file is damaged.
fn forward(network: Network, name: Name, file: Fd) -> Result<()> {
    let Some(mut ring) = read_ring(file)? else { return Ok(()) };
    // A header that could not be written after a datagram has gone would have it go again.
    commit(file, ring)?;
    let mut small = [0; 1536];
    let mut large = None;
    let mut carrier: Option<(Header, OwnedFd)> = None;
    while let Some(position) = ring.front() {
        let (header, len) = queue::decode_entry(file.read_at(&mut [0; ENTRY_LEN], position)?).ok_or(EINVAL)?;
        let buffer = match small.get_mut(..len.into()) {
            Some(buffer) => buffer,
            None => &mut **large.insert(Scratch::new(len.into())?),
        };
        let payload = Some(file.read_at(buffer, position + ENTRY_LEN as u64)?).filter(|read| read.len() == len.into());
        let send = |fd: OwnedFd| one_shot::send_from(network, *fd, Data::of(payload.ok_or(EINVAL)?), name).map(|()| fd);
        // One one-shot sender serves a run of small datagrams; large ones would fill its send buffer.
        let fd = match carrier.take().filter(|(carried, _)| *carried == header && len <= 1536) {
            Some((_, fd)) => send(fd)?,
            None => send(one_shot::open(&header, libc::SOCK_DGRAM)?)?,
        };
        carrier = Some((header, fd));
        ring.pop(len);
        commit(file, ring)?;
    }
    Ok(())
}
