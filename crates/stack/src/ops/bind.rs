//! `bind`, `bindresvport` and `listen`.

use core::ffi::c_int;

use wire::life::Step;
use wire::sockaddr::{self, AF_INET, AF_INET6, AF_UNSPEC, Sockaddr};
use wire::tag::{Flags, Kind, Phase};
use wire::{Address, Family};

use super::lifecycle;
use super::stream::dial;
use crate::log::{Shown, log};
use crate::net::claim::{self, Port};
use crate::socket::{Change, Socket};
use crate::sys::errno::{EADDRINUSE, EADDRNOTAVAIL, EAFNOSUPPORT, EINVAL, EOPNOTSUPP};
use crate::sys::{Result, socket, time};

pub fn bind(socket: &mut Socket, given: &[u8]) -> Result<()> {
    let address = sockaddr::read(given, socket.tag.family).ok_or(EINVAL)?;
    match (socket.tag.family, sockaddr::family_field(given)) {
        (Family::V4, Some(AF_INET)) | (Family::V6, Some(AF_INET6)) => {}
        (Family::V4, Some(AF_UNSPEC)) if address.ip.is_unspecified() => {}
        _ => return Err(EAFNOSUPPORT),
    }
    let outcome = bind_address(socket, address);
    log!(DEBUG, "bind", "descriptor {} to {address}, as {}: {}", socket.fd.0, socket.local(), Shown(&outcome));
    outcome
}

fn bind_address(socket: &mut Socket, address: Address) -> Result<()> {
    if socket.tag.kind == Kind::Tcp && socket.tag.is_connected() {
        dial::give_back_port(socket)?;
    }
    let taken = socket.tag.holds_port() || socket.tag.is_connected() || socket.tag.phase == Phase::SynSent;
    let mapped = socket.tag.family == Family::V6 && address.ip.is_ipv4();
    if !taken {
        lifecycle::refresh_settings(socket)?;
    }
    let group = address.ip.is_ipv6() && address.ip.is_multicast();
    if socket.tag.family == Family::V6 && taken
        || mapped && socket.tag.has(Flags::V6_ONLY)
        || group && socket.tag.kind != Kind::Udp
    {
        return Err(EINVAL);
    }
    if !socket.network().is_local(address.ip) && !binds_freely(socket) {
        return Err(EADDRNOTAVAIL);
    }
    if taken {
        return Err(EINVAL);
    }
    let name = socket.name().filter(|_| socket.tag.kind == Kind::Udp);
    if name.is_some_and(|name| Address { ip: socket.bound_ip(Some(name)), port: name.port } == address) {
        // It asks for the port that it seemed to give back, as Java does after a disconnect.
        return Change::of(socket).step(Step::RetakePort).flag(Flags::PORT_CHOSEN, true).commit(socket);
    }
    lifecycle::claim(socket, address, if address.port == 0 { Port::Picked } else { Port::Chosen })
}

/// Whether the socket may bind an address that is not local.
#[cold]
fn binds_freely(socket: &Socket) -> bool {
    let v4 = libc::IPPROTO_IP;
    let v6 = libc::IPPROTO_IPV6;
    let options =
        [(v4, libc::IP_FREEBIND), (v4, libc::IP_TRANSPARENT), (v6, libc::IPV6_FREEBIND), (v6, libc::IPV6_TRANSPARENT)];
    options.into_iter().any(|(level, name)| socket.option(level, name).is_some())
}

/// Binds to a port below 1024, at the address in `given` or else the wildcard, and returns that address.
pub fn bind_reserved(socket: &mut Socket, given: Option<&[u8]>) -> Result<Sockaddr> {
    const PORTS: core::ops::Range<u16> = 600..1024;
    let family = socket.tag.family;
    let ip = match given {
        Some(given) if sockaddr::family_field(given) != Some(sockaddr::number(family)) => return Err(EINVAL),
        Some(given) => sockaddr::read(given, family).ok_or(EINVAL)?.ip,
        None => family.wildcard(),
    };
    for port in PORTS.cycle().skip(time::random() as usize % PORTS.len()).take(PORTS.len()).chain(512..PORTS.start) {
        match bind_address(socket, Address { ip, port }) {
            Err(EADDRINUSE) => {}
            outcome => return outcome.map(|()| sockaddr::write(Address { ip, port }, family)),
        }
    }
    Err(EADDRINUSE)
}

pub fn listen(socket: &mut Socket, backlog: c_int) -> Result<()> {
    // See `Assumption::BacklogHoldsOneMore`. A QUIC socket's connect must finish at once.
    let backlog = if socket.tag.kind == Kind::Tcp { backlog } else { c_int::MAX };
    match socket.tag.phase {
        _ if matches!(socket.tag.kind, Kind::Udp | Kind::UdpOverQuic) => return Err(EOPNOTSUPP),
        Phase::Listening => return socket::listen(socket.fd, backlog),
        Phase::SynSent | Phase::Connecting | Phase::Connected | Phase::Failed => return Err(EINVAL),
        Phase::Fresh | Phase::Idle | Phase::Stopped => {
            lifecycle::check_role(socket, true)?;
            lifecycle::revive(socket).and_then(|()| lifecycle::ensure_bound(socket))?
        }
    }
    let network = socket.network();
    let outcome = network.directory().locked(socket.name().ok_or(EINVAL)?, |lock| {
        // Another socket that shares the port may have got there first.
        let binding = socket.binding().ok_or(EINVAL)?;
        claim::admit(network, lock, binding, Some(binding.name))?;
        socket::listen(socket.fd, backlog)?;
        Change::of(socket).step(Step::Listen).commit_under(socket, lock)
    });
    log!(DEBUG, "listen", "descriptor {} on {}: {}", socket.fd.0, socket.local(), Shown(&outcome));
    outcome
}
