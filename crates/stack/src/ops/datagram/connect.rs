//! `connect` on a UDP socket.
//!
//! The peer is kept in the tag and told to the network, where senders honour it. The Unix socket is not connected
//! unless it must be, because it would then admit neither a one-shot sender nor a restarted peer.

use wire::extended::{ExtendedState, Key};
use wire::life::Step;
use wire::tag::{Flags, Kind};
use wire::{Address, Buffer, Family, Flow, Protocol};

use crate::config;
use crate::log::{Shown, log};
use crate::net::find::{self, Care};
use crate::net::{bindings, relay};
use crate::ops::stream::dial::{self, Manner};
use crate::ops::{destination, lifecycle};
use crate::socket::{Change, Socket};
use crate::sys::errno::{ECONNREFUSED, ENOBUFS, EPROTOTYPE};
use crate::sys::{Result, signal_free, socket};

#[inline(never)]
pub fn connect(socket: &mut Socket, given: &[u8]) -> Result<()> {
    signal_free::run(|| {
        if socket.tag.kind == Kind::UdpOverQuic {
            lifecycle::restart(socket, Kind::Udp)?;
        }
        let to = destination::of_connect(socket, given);
        // Linux takes a port even if the address turns out to be bad.
        lifecycle::ensure_bound(socket)?;
        let to = to?;
        if to.ip.is_multicast() {
            destination::check_group_scope(socket.network(), to.ip, given)?;
        }
        let outcome = associate(socket, to);
        log!(DEBUG, "connect", "descriptor {} from {} to {to}: {}", socket.fd.0, socket.local(), Shown(&outcome));
        outcome
    })
}

fn associate(socket: &mut Socket, to: Address) -> Result<()> {
    let to = if socket.is_echo() { Address { port: 0, ..to } } else { to };
    let source = socket.local().ip;
    let flow = destination::route(socket.network(), &socket.tag, socket.name(), source, to)?;
    if may_fall_back() && is_quic(socket, flow)? {
        return fall_back(socket, flow.to);
    }
    let mut change = Change::of(socket);
    if socket.tag.is_connected() && source.is_ipv6() && flow.to.ip.is_ipv4() && socket.tag.family == Family::V6 {
        change.note(Key::SOURCE, Buffer::<16>::new().put_ip(source));
    }
    let committed = change.peer(flow).step(Step::Establish { told: true }).commit(socket);
    pin(socket);
    // If the network cannot be told, the socket still reaches its peer, and only hears strangers too.
    if socket.peer() == Some(flow.to) { Ok(()) } else { committed }
}

#[inline(never)]
pub fn disconnect(socket: &mut Socket) -> Result<()> {
    if socket.tag.kind == Kind::UdpOverQuic {
        return lifecycle::restart(socket, Kind::Udp);
    }
    let mut forget_source = |extended: &mut ExtendedState| extended.set(Key::SOURCE, None).then_some(()).ok_or(ENOBUFS);
    Change::of(socket).step(Step::Dissolve).commit_with(socket, &mut forget_source).map(|()| pin(socket))
}

/// Really connects a socket that may be written to unseen, or undoes that.
pub fn pin(socket: &Socket) {
    let network = socket.network();
    let follow_peer =
        || match socket.flow().map_or(Ok(None), |flow| find::receiver(network, Protocol::Udp, flow, Care::Sure))? {
            Some(peer) => network.directory().reach(socket.fd, &peer.binding.name.file(), socket::connect),
            None => socket::disconnect(socket.fd),
        };
    // That would go around a relay.
    if socket.tag.has(Flags::EXPOSED) && !relay::is_on(network) {
        let _ = signal_free::run(follow_peer);
    }
}

pub fn may_fall_back() -> bool {
    config::current().ok().flatten().is_some_and(|settings| settings.seqpacket_fallback)
}

fn is_quic(socket: &Socket, flow: Flow) -> Result<bool> {
    let peer = find::receiver(socket.network(), Protocol::Udp, flow, Care::Sure)?;
    Ok(peer
        .is_some_and(|peer| bindings::probe(socket.network(), peer.binding.name, libc::SOCK_DGRAM) == Err(EPROTOTYPE)))
}

/// Becomes a `SOCK_SEQPACKET` socket that is connected to the QUIC socket at `to`.
pub fn fall_back(socket: &mut Socket, to: Address) -> Result<()> {
    lifecycle::restart(socket, Kind::UdpOverQuic)?;
    dial::attempt(socket, to, Manner::Blocking)
        .or_else(|_| lifecycle::restart(socket, Kind::Udp).and(Err(ECONNREFUSED)))
}
