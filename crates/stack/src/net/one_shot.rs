//! One-shot senders: short-lived sockets whose abstract name is the header of the datagrams that they carry.

use wire::Name;
use wire::label::{self, Header};

use super::Network;
use crate::sys::socket::{self, UnixAddress};
use crate::sys::user::Data;
use crate::sys::{Fd, OwnedFd, Result, limits, time};

/// A socket of this `kind` whose name tells its peer `header`. It does not block.
pub fn open(header: &Header, kind: i32) -> Result<OwnedFd> {
    let one_shot = socket::helper(kind)?;
    socket::bind(*one_shot, &UnixAddress::new(&label::one_shot(header, time::random()))).map(|()| one_shot)
}

/// Sends from any socket to the one at `to`, without waiting.
#[inline]
pub fn send_from(network: Network, from: Fd, data: Data<'_>, to: Name) -> Result<()> {
    network.directory().reach(from, &to.file(), |fd, address| socket::send_to(fd, data, address))
}

/// Sends one datagram by a one-shot sender of its own.
pub fn send(network: Network, header: &Header, data: Data<'_>, to: Name) -> Result<()> {
    limits::despite(None, || send_from(network, *open(header, libc::SOCK_DGRAM)?, data, to))
}
