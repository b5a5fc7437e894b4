//! `connect`, for each kind of socket.

use wire::sockaddr::{self, AF_UNSPEC};
use wire::tag::Kind;

use super::{datagram, stream};
use crate::socket::Socket;
use crate::sys::errno::EINVAL;
use crate::sys::{Result, call};

#[inline]
pub fn connect(socket: &mut Socket, given: &[u8]) -> Result<()> {
    call::allow_cancellation();
    let dissolve = sockaddr::family_field(given).ok_or(EINVAL)? == AF_UNSPEC;
    match socket.tag.kind {
        Kind::Udp | Kind::UdpOverQuic if dissolve => datagram::connect::disconnect(socket),
        Kind::Udp | Kind::UdpOverQuic => datagram::connect::connect(socket, given),
        _ if dissolve => stream::dial::dissolve(socket),
        _ => stream::connect::connect(socket, given),
    }
}
