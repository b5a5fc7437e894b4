//! The last send and the last receive of a UDP socket, worked out to the byte. Most sockets repeat them.

use wire::label::Header;
use wire::sockaddr::Sockaddr;

use super::class::{Class, class};
use super::column::Column;
use crate::config::Settings;
use crate::net::deliver::Direct;
use crate::net::generation::Generation;
use crate::sys::Fd;
use crate::sys::seqcell::SeqCell;
use crate::sys::socket::UnixAddress;

/// How a message is to be sent.
#[derive(Clone, Copy)]
pub struct Plan {
    pub settings: &'static Settings,
    pub header: Header,
    /// The size of the datagrams into which it is cut, or 0.
    pub segment: u16,
    /// The way that takes one system call, if there is one.
    pub direct: Option<Direct>,
}

/// A plan with a direct way, and the messages for which it holds.
#[derive(Clone, Copy)]
pub struct LastSend {
    pub plan: Plan,
    /// That of the socket's own port.
    pub generation: Generation,
    /// The address that the program gave, if it gave one.
    pub given: Option<Sockaddr>,
    pub largest: u32,
}

#[derive(Clone, Copy)]
pub struct LastReceive {
    pub generation: Generation,
    pub sender: UnixAddress,
    pub from: Sockaddr,
}

type Cells = (SeqCell<Option<LastSend>>, SeqCell<Option<LastReceive>>);

static PLANS: Column<Cells> = Column::new();

#[inline(always)]
pub fn last_send(fd: Fd) -> Option<LastSend> {
    PLANS.get(fd).filter(|_| class(fd) == Class::Datagram)?.0.get()?
}

#[inline(always)]
pub fn last_receive(fd: Fd) -> Option<LastReceive> {
    PLANS.get(fd).filter(|_| class(fd) == Class::Datagram)?.1.get()?
}

/// `send` must follow from the snapshot that the table has of `fd`.
#[inline]
pub fn remember_send(fd: Fd, send: LastSend) {
    if let Some(cells) = PLANS.make(fd) {
        cells.0.set(Some(send));
    }
}

/// `receive` must follow from the snapshot that the table has of `fd`.
#[inline]
pub fn remember_receive(fd: Fd, receive: LastReceive) {
    if let Some(cells) = PLANS.make(fd) {
        cells.1.set(Some(receive));
    }
}

pub(super) fn forget(fd: Fd) {
    if let Some((send, receive)) = PLANS.get(fd) {
        send.clear();
        receive.clear();
    }
}
