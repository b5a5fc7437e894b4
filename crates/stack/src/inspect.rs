//! Looking at a network from outside, for those who list its sockets.

use core::net::IpAddr;

use wire::binding::Traits;
use wire::tag::{Flags, Kind, Local};
use wire::{Address, Binding, Family, Name, Protocol};

use crate::net::bindings::{self, Plain};
use crate::net::{Network, port_table};
use crate::ops::stream::state::{self, State};
use crate::socket::Socket;
use crate::sys::{Lookup, signal_free};

/// A socket that is bound or connected.
#[derive(Clone, Copy)]
pub struct Description {
    pub tcp: bool,
    pub family: Family,
    /// Linux gives UDP sockets the states of TCP too: `Established` or `Close`.
    pub state: State,
    pub local: Address,
    pub peer: Option<Address>,
    pub v6_only: bool,
}

/// What the directory says of the socket at `name`.
pub fn binding(network: Network, name: Name) -> Lookup<Binding> {
    match port_table::record(network.directory(), name)? {
        None => Ok(bindings::plain(network, name)?.and_then(Plain::binding)),
        listed => Ok(listed),
    }
}

/// What the socket at `network.fd` says of itself. Nothing about it is changed or remembered.
pub fn describe(network: Network) -> Option<Description> {
    let socket = &Socket::read(network.fd, network.settings)?;
    let tcp = socket.tag.kind == Kind::Tcp;
    let peer = socket.peer();
    let state = match peer {
        _ if tcp => Some(state::of(socket)).filter(|&state| state != State::Close)?,
        Some(_) => State::Established,
        None => Some(State::Close).filter(|_| socket.tag.local != Local::Unbound)?,
    };
    let v6_only = socket.tag.has(Flags::V6_ONLY);
    Some(Description { tcp, family: socket.tag.family, state, local: socket.local(), peer, v6_only })
}

impl Description {
    /// Its own address and its peer's, as its family spells them.
    pub fn ends(&self) -> [Address; 2] {
        let shown = |ip: IpAddr| if self.family == Family::V6 { wire::address::mapped(ip).into() } else { ip };
        let peer = self.peer.unwrap_or(Address { ip: self.family.wildcard(), port: 0 });
        [self.local, peer].map(|address| Address { ip: shown(address.ip), ..address })
    }
}

/// Whether the socket at `name` is alive and open to callers: a listener, or a UDP socket that has no peer.
pub fn is_open(network: Network, name: Name) -> bool {
    let serves = |binding: Binding| match name.protocol {
        Protocol::Tcp => binding.traits.contains(Traits::LISTENING),
        Protocol::Udp => binding.peer.is_none(),
    };
    signal_free::run(|| {
        binding(network, name).is_ok_and(|found| found.is_some_and(serves))
            && bindings::is_alive(network, name) == Ok(true)
    })
}
