//! Asking the kernel about other Unix sockets, which only `sock_diag` shows.

use wire::Buffer;
use wire::bytes::Reader;

use super::errno::{ENOENT, Result};
use super::fd::{Fd, OwnedFd};
use super::{call::raw, socket};

const SHOW_PEER: u32 = 4;
const SHOW_WAITING: u32 = 8;
const SHOW_QUEUES: u32 = 16;
const PEER: u16 = 2;
const WAITING: u16 = 3;
const QUEUES: u16 = 4;
const SHUTDOWN: u16 = 6;

/// What is known of the connections that wait at a listener.
pub enum Waiting {
    /// There are none, or one of them has sent something or finished.
    Spoken,
    /// None has; the oldest is known by this number.
    Silent(u32),
}

/// The attributes of the Unix socket with this inode.
fn ask(channel: Fd, inode: u32, show: u32, reply: &mut [u8]) -> Result<impl Iterator<Item = (u16, &[u8])>> {
    const BY_FAMILY: u32 = 20;
    let mut request = Buffer::<40>::new();
    let kind = BY_FAMILY | (libc::NLM_F_REQUEST as u32) << 16;
    for word in [40, kind, 0, 0, libc::AF_UNIX as u32, u32::MAX, inode, show, u32::MAX, u32::MAX] {
        request.put(&word.to_ne_bytes());
    }
    channel.write(&request)?;
    // SAFETY: `reply` is writable.
    let len = unsafe { raw!(SYS_read, channel.0, reply.as_mut_ptr(), reply.len()) }?;
    let mut fields = Reader(reply.get(..len).unwrap_or_default());
    fields
        .take(4)
        .and_then(|_| fields.u16())
        .filter(|&kind| u32::from(kind) == BY_FAMILY)
        .and_then(|_| fields.take(26))
        .ok_or(ENOENT)?;
    Ok(core::iter::from_fn(move || {
        let len = usize::from(fields.u16()?).checked_sub(4)?;
        let kind = fields.u16()?;
        Some((kind, fields.take(len.next_multiple_of(4))?.get(..len)?))
    }))
}

fn open_channel() -> Result<OwnedFd> {
    socket::open(libc::AF_NETLINK, libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK, libc::NETLINK_SOCK_DIAG)
}

/// The bytes that the peer of the stream `fd` has yet to read. Fails for a peer that has not been accepted.
pub fn unread_by_peer(fd: Fd) -> Result<usize> {
    let channel = open_channel()?;
    let number = |inode, show, wanted| {
        let mut reply = [0; 256];
        let found = ask(*channel, inode, show, &mut reply)?.find(|&(kind, _)| kind == wanted);
        found.and_then(|(_, value)| Reader(value).u32()).ok_or(ENOENT)
    };
    let peer = number(fd.inode()? as u32, SHOW_PEER, PEER)?;
    number(peer, SHOW_QUEUES, QUEUES).map(|unread| unread as usize)
}

/// Needs the stack of a signal-free scope. Fails where the kernel does not tell, as of a client in another network
/// namespace.
pub fn waiting_at(listener: Fd) -> Result<Waiting> {
    let channel = open_channel()?;
    let mut listing = [0; 4096];
    let mut details = [0; 256];
    let mut attributes = ask(*channel, listener.inode()? as u32, SHOW_WAITING, &mut listing)?;
    let (clients, _) = attributes.find(|&(kind, _)| kind == WAITING).ok_or(ENOENT)?.1.as_chunks();
    for client in clients {
        let speaks = |(kind, value): (u16, &[u8])| match (kind, value) {
            (QUEUES, [_, _, _, _, written @ ..]) => Reader(written).u32().is_some_and(|charge| charge > 1),
            (SHUTDOWN, [sides]) => *sides != 0,
            _ => false,
        };
        if ask(*channel, u32::from_ne_bytes(*client), SHOW_QUEUES, &mut details)?.any(speaks) {
            return Ok(Waiting::Spoken);
        }
    }
    Ok(clients.first().map_or(Waiting::Spoken, |&oldest| Waiting::Silent(u32::from_ne_bytes(oldest))))
}
