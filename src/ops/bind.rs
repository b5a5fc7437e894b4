//! `bind`, `bindresvport` and `listen`.

use wire::annex::Key;
use wire::sockaddr::{self, AF_INET, AF_INET6, AF_UNSPEC, Sockaddr};
use wire::tag::{Far, Flags, Kind, Near, Phase};
use wire::{Address, Family};

use super::{open, options};
use crate::capture::Capture;
use crate::log::{Outcome, log};
use crate::socket::Socket;
use crate::sys::errno::{EADDRINUSE, EADDRNOTAVAIL, EAFNOSUPPORT, EINVAL, EOPNOTSUPP};
use crate::sys::{Result, process};

pub fn bind(socket: &mut Socket, given: &[u8]) -> Result<()> {
    let address = sockaddr::read(given, socket.tag.family).ok_or(EINVAL)?;
    match (socket.tag.family, sockaddr::family_field(given)) {
        (Family::V4, Some(AF_INET)) | (Family::V6, Some(AF_INET6)) => {}
        (Family::V4, Some(AF_UNSPEC)) if address.ip.is_unspecified() => {}
        _ => return Err(EAFNOSUPPORT),
    }
    let outcome = bind_address(socket, address);
    log!(DEBUG, "bind", "descriptor {} to {address}, as {}: {}", socket.fd.0, socket.local(), Outcome(&outcome));
    outcome
}

fn bind_address(socket: &mut Socket, address: Address) -> Result<()> {
    let taken = socket.tag.holds_port() || socket.tag.is_connected();
    let mapped = socket.tag.family == Family::V6 && address.ip.is_ipv4();
    if !taken {
        open::refresh_settings(socket)?;
    }
    let group = address.ip.is_ipv6() && address.ip.is_multicast();
    if socket.tag.family == Family::V6 && taken
        || mapped && socket.tag.has(Flags::V6_ONLY)
        || group && socket.tag.kind != Kind::Udp
    {
        return Err(EINVAL);
    }
    if !socket.network().has(address.ip) && !options::binds_freely(socket) {
        return Err(EADDRNOTAVAIL);
    }
    if taken {
        return Err(EINVAL);
    }
    let name = socket.name().filter(|_| socket.tag.kind == Kind::Udp);
    if name.is_some_and(|name| Address { ip: socket.bound_ip(Some(name)), port: name.port } == address) {
        // It asks for the port that it seemed to give back, as Java does after a disconnect.
        socket.tag.flags = (socket.tag.flags - Flags::PORT_RELEASED) | Flags::PORT_CHOSEN;
        return socket.save();
    }
    claim(socket, address, address.port != 0)
}

/// Gives a socket that holds no port the address asked for.
fn claim(socket: &mut Socket, address: Address, port_chosen: bool) -> Result<()> {
    if socket.tag.has(Flags::FILED | Flags::LABELLED | Flags::ACCEPTED) {
        open::renew(socket)?;
    }
    socket.tag.far = Far::None;
    let mut bound = *socket;
    bound.tag.flags.set(Flags::PORT_CHOSEN, port_chosen);
    if bound.tag.phase == Phase::Stopped {
        bound.tag.phase = Phase::Idle;
    }
    let datagrams = bound.tag.kind == Kind::Udp;
    let capture = if datagrams { Capture::last_id(bound.settings) } else { 0 };
    let wanted = bound.member_at(bound.name_for(address), address.ip);
    let claimed = bound.network().claim(bound.fd, wanted, capture);
    // `EINVAL` means that the name is the work of another thread or process.
    if claimed.is_err_and(|errno| errno != EINVAL) && socket.fd.unix_name().is_ok_and(|name| !name.is_empty()) {
        let _ = open::renew(socket);
    } else if claimed == Err(EADDRINUSE) && socket.tag.phase == Phase::Failed {
        socket.save()?;
    }
    let name = claimed?;
    bound.set_bound_ip(name, address.ip)?;
    bound.tag.flags |= Flags::FILED;
    if address.ip.is_ipv6() && !address.ip.is_unspecified() {
        bound.tag.flags |= Flags::V6_ONLY;
    }
    *socket = bound;
    socket.save_as(Some(name))?;
    // Another thread may have set an option meanwhile.
    let changed = socket.member_at(wanted.name, address.ip) != wanted;
    if changed || socket.annex().get(Key::MEMBERSHIP).is_some() { socket.publish() } else { Ok(()) }
}

/// Binds to the wildcard and an ephemeral port, unless the socket has an address.
pub fn ensure_bound(socket: &mut Socket) -> Result<()> {
    if socket.tag.has(Flags::PORT_RELEASED) {
        socket.tag.flags -= Flags::PORT_RELEASED;
        socket.save()?;
    }
    if socket.tag.near != Near::Unbound {
        return Ok(());
    }
    open::refresh_settings(socket)?;
    match claim(socket, Address { ip: socket.tag.family.wildcard(), port: 0 }, false) {
        Err(EINVAL) if await_name(socket)? && socket.tag.near != Near::Unbound => Ok(()),
        outcome => outcome,
    }
}

/// Waits for the tag from another thread or process that has just named the socket. Returns whether it came.
pub fn await_name(socket: &mut Socket) -> Result<bool> {
    let mut backoff = process::Backoff::new();
    while socket.name().is_none() && backoff.pause() < process::Backoff::PATIENCE {
        *socket = Socket::look(socket.fd)?;
    }
    Ok(socket.name().is_some())
}

/// Binds to a port below 1024, at the address in `given` or else the wildcard, and returns that address.
pub fn bind_reserved(socket: &mut Socket, given: Option<&[u8]>) -> Result<Sockaddr> {
    const PORTS: core::ops::Range<u16> = 600..1024;
    let family = socket.tag.family;
    let ip = match given {
        Some(given) if sockaddr::family_field(given) != Some(sockaddr::number(family)) => return Err(EAFNOSUPPORT),
        Some(given) => sockaddr::read(given, family).ok_or(EINVAL)?.ip,
        None => family.wildcard(),
    };
    for port in PORTS.cycle().skip(process::random() as usize % PORTS.len()).take(PORTS.len()).chain(512..PORTS.start) {
        match bind_address(socket, Address { ip, port }) {
            Err(EADDRINUSE) => {}
            outcome => return outcome.map(|()| sockaddr::write(Address { ip, port }, family)),
        }
    }
    Err(EADDRINUSE)
}

pub fn listen(socket: &mut Socket) -> Result<()> {
    match socket.tag.phase {
        _ if matches!(socket.tag.kind, Kind::Udp | Kind::UdpOverQuic) => return Err(EOPNOTSUPP),
        Phase::Listening => return Ok(()),
        Phase::Connecting | Phase::Connected | Phase::Failed => return Err(EINVAL),
        Phase::Fresh | Phase::Idle | Phase::Stopped => revive(socket).and_then(|()| ensure_bound(socket))?,
    }
    let mut listener = *socket;
    listener.tag.phase = Phase::Listening;
    let outcome = socket
        .member()
        .ok_or(EINVAL)
        .and_then(|member| socket.network().listen(member, || socket.fd.listen().and_then(|()| listener.save())));
    log!(DEBUG, "listen", "descriptor {} on {}: {}", socket.fd.0, socket.local(), Outcome(&outcome));
    outcome
}

/// Starts over if the Unix socket can no longer listen or connect.
pub fn revive(socket: &mut Socket) -> Result<()> {
    if socket.tag.phase == Phase::Stopped || socket.tag.is_spent() { restart(socket) } else { Ok(()) }
}

/// Starts over with a new Unix socket, at the address that this one was bound to, if any.
pub fn restart(socket: &mut Socket) -> Result<()> {
    let name = socket.name().filter(|_| socket.tag.near != Near::Unbound && !socket.tag.has(Flags::ACCEPTED));
    let address = name.map(|name| Address { ip: socket.bound_ip(Some(name)), port: name.port });
    let chosen = socket.tag.has(Flags::PORT_CHOSEN);
    (socket.tag.phase, socket.tag.far) = (Phase::Idle, Far::None);
    open::renew(socket)?;
    let Some(address) = address else { return Ok(()) };
    match claim(socket, address, chosen) {
        // A copy of the old socket in another process still has the name.
        Err(EADDRINUSE) if !chosen => claim(socket, Address { port: 0, ..address }, false),
        outcome => outcome,
    }
}
