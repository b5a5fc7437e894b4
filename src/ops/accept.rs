//! `accept`.

use core::ffi::c_int;

use wire::label::Label;
use wire::sockaddr::{self, Sockaddr};
use wire::tag::{Flags, Kind, Phase, Tag};
use wire::{Address, Flow, Member};

use super::{open, options, reset};
use crate::config;
use crate::log::log;
use crate::socket::Socket;
use crate::sys::errno::{EAGAIN, EINVAL, EOPNOTSUPP};
use crate::sys::socket::UnixAddress;
use crate::sys::{Fd, Result};
use crate::table;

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
        _ => open::check_room()?,
    }
    let listening = listener.tag.phase == Phase::Listening;
    let name = listening.then(|| table::listener_name(listener.fd, || listener.name())).flatten().ok_or(EINVAL)?;
    let member = listener.member_at(name, listener.bound_ip(Some(name)));
    let mut client = UnixAddress::room();
    let fd = listener.fd.accept(&mut client, flags)?;
    let flow = addresses(listener, &member, &client);

    let same_network = |now: &&config::Settings| now.directory.path == listener.settings.directory.path;
    let settings = config::current().ok().flatten().filter(same_network).unwrap_or(listener.settings);
    let tag = Tag::new(listener.tag.kind, listener.tag.family, listener.tag.subnet);
    let mut socket = Socket::new(*fd, Tag { phase: Phase::Connected, flags: Flags::ACCEPTED, ..tag }, settings);
    options::inherit(listener, &mut socket)?;
    socket.set_bound_ip(member.name, flow.to.ip)?;
    socket.set_peer(flow.from)?;
    socket.save()?;
    socket.remember();
    options::widen_send_buffer(&socket);
    reset::announce(&socket, flow.reversed());
    if let Some(conversation) = socket.conversation() {
        conversation.opened();
    }
    Ok((fd.release(), flow))
}

/// The addresses of a connection from the Unix address `client`.
fn addresses(listener: &Socket, member: &Member, client: &UnixAddress) -> Flow {
    let (network, reach) = (listener.network(), member.reach());
    match Label::parse(client.path()) {
        Some(Label::Courier(envelope)) => envelope.flow,
        Some(Label::Client(name) | Label::File { name, capture: None }) => reach.assume(network.subnet, name),
        Some(Label::File { name, .. }) => {
            let noted = network.directory().listed(name).and_then(|client| {
                let from = Address { ip: client.local_ip(network.subnet), port: name.port };
                client.peer.filter(|to| to.port == member.name.port).map(|to| Flow { from, to })
            });
            noted.unwrap_or_else(|| reach.assume(network.subnet, name))
        }
        // A program that is not under the library connected to the file.
        None => reach.assume(network.subnet, wire::Name { port: 0, ..member.name }),
    }
}
