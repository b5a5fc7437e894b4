//! Couriers: short-lived sockets whose abstract name is the envelope of the datagrams that they carry.

use wire::Name;
use wire::label::{self, Envelope};

use super::Network;
use crate::sys::socket::{self, UnixAddress};
use crate::sys::user::Data;
use crate::sys::{Fd, OwnedFd, Result, limits, time};

pub fn hire(envelope: &Envelope) -> Result<OwnedFd> {
    let courier = socket::helper(libc::SOCK_DGRAM)?;
    socket::bind(*courier, &UnixAddress::new(&label::courier(envelope, time::random()))).map(|()| courier)
}

/// Sends from any socket to the one at `to`, without waiting.
#[inline]
pub fn send_from(network: Network, from: Fd, data: Data<'_>, to: Name) -> Result<()> {
    network.directory().reach(from, &to.file(), |fd, address| socket::send_to(fd, data, address))
}

/// Sends one datagram by a courier of its own.
pub fn send(network: Network, envelope: &Envelope, data: Data<'_>, to: Name) -> Result<()> {
    limits::despite(None, || send_from(network, *hire(envelope)?, data, to))
}
