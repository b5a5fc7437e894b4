//! `getsockname` and `getpeername`.

use wire::sockaddr::{self, Sockaddr};
use wire::tag::Kind;

use super::stream::state::{self, State};
use crate::socket::Socket;
use crate::sys::Result;
use crate::sys::errno::ENOTCONN;

pub fn local(socket: &Socket) -> Sockaddr {
    sockaddr::write(socket.local(), socket.tag.family)
}

pub fn peer(socket: &Socket) -> Result<Sockaddr> {
    let connected = socket.tag.is_connected() && (socket.tag.kind != Kind::Tcp || state::of(socket) != State::Close);
    let peer = socket.peer().filter(|peer| connected && peer.port != 0).ok_or(ENOTCONN)?;
    Ok(sockaddr::write(peer, socket.tag.family))
}
