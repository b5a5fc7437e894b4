//! `connect` on a UDP socket.
//!
//! The peer is kept in the tag and told to the network, where senders honour it. The Unix socket is not connected
//! unless it must be, because it would then admit neither a courier nor a restarted peer.

use wire::sockaddr::{self, AF_UNSPEC};
use wire::tag::{Flags, Kind, Phase};
use wire::{Address, Flow, Protocol};

use crate::config;
use crate::log::{Outcome, log};
use crate::ops::{bind, connect, descriptor, destination};
use crate::socket::Socket;
use crate::sys::Result;
use crate::sys::errno::{ECONNREFUSED, ENOENT, EPROTOTYPE};

pub fn connect(socket: &mut Socket, given: &[u8]) -> Result<()> {
    if socket.tag.kind == Kind::UdpOverQuic {
        socket.tag.kind = Kind::Udp;
        bind::restart(socket)?;
        if sockaddr::family_field(given) == Some(AF_UNSPEC) {
            return Ok(());
        }
    }
    let mut tag = socket.tag;
    let to = destination::of_connect(&mut tag, given);
    socket.tag.family = tag.family;
    // Linux takes a port even if the address turns out to be bad.
    bind::ensure_bound(socket)?;
    let to = to?;
    let outcome = associate(socket, to);
    log!(DEBUG, "connect", "descriptor {} from {} to {to}: {}", socket.fd.0, socket.local(), Outcome(&outcome));
    outcome
}

fn associate(socket: &mut Socket, to: Address) -> Result<()> {
    let name = socket.name();
    let flow = destination::route(socket.network(), &socket.tag, name, socket.local().ip, to)?;
    if config::allows_seqpacket_fallback() && is_quic(socket, flow) {
        return fall_back(socket, flow.to);
    }
    socket.set_peer(flow.to)?;
    socket.tag.phase = Phase::Connected;
    if descriptor::is_output(socket.fd) {
        socket.tag.flags |= Flags::EXPOSED;
    }
    announce(socket)
}

pub fn disconnect(socket: &mut Socket) -> Result<()> {
    socket.tag.leave(Phase::Idle);
    announce(socket)
}

fn announce(socket: &mut Socket) -> Result<()> {
    socket.save()?;
    pin(socket);
    // If the network cannot be told, the socket still reaches its peer, and only hears strangers too.
    socket.publish().or(Ok(()))
}

/// Really connects a socket that stdio may write to, or undoes that.
pub fn pin(socket: &Socket) {
    if !socket.tag.has(Flags::EXPOSED) {
        return;
    }
    let network = socket.network();
    let peer = socket.flow().and_then(|flow| network.find(Protocol::Udp, flow, true));
    let connected = peer.ok_or(ENOENT).and_then(|peer| {
        network.directory().entry(&peer.member.name.file())?.reach(|address| socket.fd.connect(address))
    });
    if connected.is_err() {
        let _ = socket.fd.disconnect();
    }
}

fn is_quic(socket: &Socket, flow: Flow) -> bool {
    let network = socket.network();
    let peer = network.find(Protocol::Udp, flow, true);
    peer.is_some_and(|peer| network.probe(peer.member.name, libc::SOCK_DGRAM) == Err(EPROTOTYPE))
}

/// Becomes a `SOCK_SEQPACKET` socket that is connected to the QUIC socket at `to`.
pub fn fall_back(socket: &mut Socket, to: Address) -> Result<()> {
    socket.tag.kind = Kind::UdpOverQuic;
    bind::restart(socket)?;
    connect::establish(socket, to, false).or_else(|_| {
        socket.tag.kind = Kind::Udp;
        bind::restart(socket).and(Err(ECONNREFUSED))
    })
}
