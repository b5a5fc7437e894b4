//! `accept`.

use core::ffi::c_int;

use wire::binding::Reach;
use wire::label::Label;
use wire::life::Step;
use wire::sockaddr::{self, Sockaddr};
use wire::tag::{Flags, Kind, Phase, Tag};
use wire::{Address, Flow, Name};

use super::wait::{self, Next};
use super::{defer, pending, reset, tuning};
use crate::config;
use crate::log::log;
use crate::net::port_table;
use crate::ops::open;
use crate::socket::{Change, Socket, buffers, inherit};
use crate::sys::errno::{EAGAIN, EINVAL, EOPNOTSUPP};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::{Fd, Result, limits, poll, signal_free};
use crate::table::entry;

/// The new socket and its peer's address.
pub fn accept(listener: &Socket, flags: c_int) -> Result<(Fd, Sockaddr)> {
    let outcome = take_connection(listener, flags);
    match outcome {
        Ok((fd, flow)) => log!(DEBUG, "accept", "descriptor {} from {} to {}: ok", fd.0, flow.from, flow.to),
        Err(EAGAIN) => {}
        Err(errno) => log!(DEBUG, "accept", "on descriptor {}: {errno}", listener.fd.0),
    }
    outcome.map(|(fd, flow)| (fd, sockaddr::write(flow.from, listener.tag.family)))
}

fn take_connection(listener: &Socket, flags: c_int) -> Result<(Fd, Flow)> {
    match listener.tag.kind {
        _ if flags & !open::SOCKET_FLAGS != 0 => return Err(EINVAL),
        Kind::Udp | Kind::UdpOverQuic => return Err(EOPNOTSUPP),
        _ => open::check_room(listener.settings())?,
    }
    let listening = listener.tag.phase == Phase::Listening;
    let name = listening.then(|| entry::listener_name(listener.fd, || listener.name())).flatten().ok_or(EINVAL)?;
    let reach = listener.binding_at(name, listener.bound_ip(Some(name))).reach();
    if pending::exist() && poll::events(listener.fd) & libc::POLLIN == 0 {
        // The connection that this call would wait for may be the process's own.
        pending::retry_all();
    }
    if let Some(period) = defer::period(listener) {
        await_speaker(listener, period)?;
    }
    let mut client = UnixAddress::room();
    let fd = socket::accept(listener.fd, &mut client, flags)?;
    let flow = addresses(listener, reach, &client);
    adopt(listener, *fd, reach, flow).map(|_| (fd.release(), flow))
}

/// Resets the connections that wait at `listener`, which has just been shut down. A Unix socket would keep them until
/// its last copy is closed. It takes no new ones any more, so none of these accepts can block.
#[cold]
pub fn reset_waiting(listener: &Socket) {
    let Some(name) = listener.name() else { return };
    let reach = listener.binding_at(name, listener.bound_ip(Some(name))).reach();
    let reset_one = || {
        let mut client = UnixAddress::room();
        let fd = socket::accept_at_once(listener.fd, &mut client)?;
        if let Ok(socket) = &mut adopt(listener, *fd, reach, addresses(listener, reach, &client)) {
            let _ = reset::abort(socket);
        }
        entry::forget(*fd);
        Ok(())
    };
    signal_free::run(|| while limits::lifting(reset_one).is_ok() {});
}

#[cold]
fn await_speaker(listener: &Socket, period: core::time::Duration) -> Result<()> {
    let waits = !listener.fd.is_nonblocking();
    wait::until(listener.fd, libc::SO_RCVTIMEO, || match (poll::events(listener.fd) != 0, waits) {
        (true, _) if !defer::holds_back(listener, period) => Ok(Next::Done),
        (_, false) => Err(EAGAIN),
        (true, true) => Ok(Next::Soon),
        (false, true) => Ok(Next::WhenReadable),
    })
}

/// Makes the accepted Unix socket `fd` a wrapped one.
#[inline(never)]
fn adopt(listener: &Socket, fd: Fd, reach: Reach, flow: Flow) -> Result<Socket> {
    let same_network = |now: &&config::Settings| now.directory.path == listener.settings().directory.path;
    let settings = config::current().ok().flatten().filter(same_network).unwrap_or(listener.settings());
    let mut change = Change::fresh(Tag::new(listener.tag.kind, listener.tag.family, listener.tag.subnet), settings);
    change.flag(listener.tag.flags & inherit::FLAGS | Flags::ACCEPTED, true).step(Step::Establish { told: true });
    match listener.tag.kind {
        Kind::Tcp => change.flag(
            Flags::PARTICULAR,
            listener.tag.has(Flags::PARTICULAR) && inherit::has_particular_connections(listener),
        ),
        _ => change.flag(Flags::AWAITS_FIRST, true),
    };
    let socket = inherit::install(
        listener,
        change
            .flag(Flags::ADDRESS_CHOSEN, !reach.wildcard || reach.name.family() != listener.tag.family)
            .local(reach.name, flow.to.ip)
            .peer(flow.reversed()),
        fd,
    )?;
    buffers::fit_when_needed(&socket);
    if let Some(conversation) = socket.conversation() {
        conversation.opened();
    }
    tuning::tell(&socket);
    Ok(socket)
}

/// The addresses of a connection from the Unix address `client`.
#[inline(never)]
fn addresses(listener: &Socket, reach: Reach, client: &UnixAddress) -> Flow {
    let network = listener.network();
    match Label::parse(client.path()) {
        Some(Label::OneShot(header)) => header.flow,
        Some(Label::Client(name) | Label::File { name, capture: None }) => reach.assume(network.subnet, name),
        Some(Label::File { name, .. }) => {
            // A connection is worth more than the one address that its client's record might correct.
            let record =
                port_table::record(network.directory(), name).map_err(|errno| network.directory().blame(errno));
            let noted = record.ok().flatten().and_then(|client| {
                let from = Address { ip: client.local_ip(network.subnet), port: name.port };
                client.peer.filter(|to| to.port == reach.name.port).map(|to| Flow { from, to })
            });
            noted.unwrap_or_else(|| reach.assume(network.subnet, name))
        }
        // A program that is not under the library connected to the file.
        None => reach.assume(network.subnet, Name { port: 0, ..reach.name }),
    }
}
