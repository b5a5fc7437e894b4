//! The ways in and out of a network: real ports that lead to hosts, and hosts' ports that lead to real services.

use std::collections::HashMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use mio::Registry;
use mio::net::{TcpListener, TcpStream, UdpSocket};
use relay::{Datagram, Relay};
use unix::{Directory, Socket};
use wire::address::EPHEMERAL_PORTS;
use wire::binding::Traits;
use wire::label::{Header, Label};
use wire::lan::GATEWAY;
use wire::{Address, Binding, Family, Flow, Host, Name, Place, Protocol, Subnet};

use crate::protocol::Port;

enum Door {
    Published(TcpListener),
    PublishedUdp(UdpSocket),
    Forwarded(Socket, Binding),
}

pub struct Ports {
    registry: Registry,
    first_token: usize,
    doors: Vec<(Port, Door)>,
    /// The ports at the gateway from which callers come, in turn.
    gateway_ports: std::iter::Cycle<std::ops::RangeInclusive<u16>>,
    /// The real callers of published UDP ports, with their doors, by their ports at the gateway. And the other way round.
    callers: HashMap<u16, (usize, SocketAddr)>,
    ports_of_callers: HashMap<(usize, SocketAddr), u16>,
}

fn address(Port { host, port, .. }: Port) -> Address {
    Address { ip: Subnet::Ten.ip(Host::new(host).unwrap_or(Host::FIRST), Family::V4), port }
}

fn real_socket(stream: TcpStream) -> Socket {
    // The programs have decided when to send, and the relay must add no wait.
    let _ = stream.set_nodelay(true);
    OwnedFd::from(stream).into()
}

impl Ports {
    pub fn new(registry: Registry, first_token: usize) -> Self {
        let (doors, callers, ports_of_callers) = Default::default();
        Self { registry, first_token, doors, gateway_ports: EPHEMERAL_PORTS.cycle(), callers, ports_of_callers }
    }

    fn watch(&self, source: &impl std::os::fd::AsRawFd) -> io::Result<()> {
        unix::watch(&self.registry, source, self.first_token + self.doors.len())
    }

    pub fn publish(&mut self, port: Port) -> io::Result<SocketAddr> {
        let (real, door) = if port.udp {
            let socket = UdpSocket::bind(port.real)?;
            self.watch(&socket)?;
            (socket.local_addr()?, Door::PublishedUdp(socket))
        } else {
            let listener = TcpListener::bind(port.real)?;
            self.watch(&listener)?;
            (listener.local_addr()?, Door::Published(listener))
        };
        self.doors.push((Port { real, ..port }, door));
        Ok(real)
    }

    /// Listens at the host's port as a program would.
    pub fn forward(&mut self, port: Port, host: Host, directory: &Directory) -> io::Result<()> {
        let name = Name { protocol: Protocol::Tcp, place: Place::Host(host, Family::V4), port: port.port, slot: 0 };
        let binding = Binding::new(name, Family::V4.wildcard(), Traits::LISTENING);
        let mode = binding.mode(Subnet::Ten).ok_or(ErrorKind::InvalidInput)?;
        let listener = directory.listen_with_mode(&name.to_string(), libc::SOCK_STREAM | libc::SOCK_NONBLOCK, mode)?;
        self.watch(&listener)?;
        self.doors.push((port, Door::Forwarded(listener, binding)));
        Ok(())
    }

    pub fn forwards(&self, host: u8) -> bool {
        self.doors.iter().any(|(port, door)| port.host == host && matches!(door, Door::Forwarded(..)))
    }

    pub fn close(&mut self, directory: &Directory) {
        for (_, door) in self.doors.drain(..) {
            if let Door::Forwarded(_, binding) = door {
                let _ = fs::remove_file(directory.path(&binding.name.to_string()));
            }
        }
    }

    /// Takes one caller or datagram, and leaves the next for another round of the loop.
    pub fn on_event(&mut self, token: usize, relay: &mut Relay, now: Duration) -> Option<()> {
        let index = token - self.first_token;
        let (port, door) = self.doors.get(index)?;
        let from_gateway = |from: u16| Flow { from: Address { ip: GATEWAY, port: from }, to: address(*port) };
        match door {
            Door::Published(listener) => {
                let (caller, _) = listener.accept().ok()?;
                unix::watch_again(&self.registry, listener, token);
                let flows = self.gateway_ports.by_ref().take(EPHEMERAL_PORTS.len()).map(from_gateway);
                let flow = { flows }.find(|&flow| !relay.has_flow(flow))?;
                relay.lead_in(real_socket(caller), flow, port.host, now);
            }
            Door::PublishedUdp(socket) => {
                let mut payload = vec![0; wire::frame::largest_datagram(Family::V4)];
                let (len, sender) = socket.recv_from(&mut payload).ok()?;
                unix::watch_again(&self.registry, socket, token);
                let caller = (index, sender);
                let from = self.ports_of_callers.get(&caller).copied().or_else(|| self.gateway_ports.next())?;
                if let Some(old) = self.callers.insert(from, caller) {
                    self.ports_of_callers.remove(&old);
                }
                self.ports_of_callers.insert(caller, from);
                relay.send(
                    Datagram::from_gateway(Header::plain(from_gateway(from), 0), port.host, payload[..len].into()),
                    now,
                );
            }
            Door::Forwarded(listener, binding) => {
                let accepted = listener.accept(libc::SOCK_NONBLOCK).ok()?;
                unix::watch_again(&self.registry, listener, token);
                let flow = match Label::parse(accepted.peer_name().ok()?.path())? {
                    Label::OneShot(header) => header.flow,
                    Label::Client(name) | Label::File { name, .. } => binding.reach().assume(Subnet::Ten, name),
                };
                relay.lead_out(accepted, flow, TcpStream::connect(port.real).ok().map(real_socket), now);
            }
        }
        Some(())
    }

    /// Passes a host's datagram on to the real caller that it answers. `None` if there is no such caller.
    pub fn answer_caller(&self, datagram: &Datagram) -> Option<()> {
        let &(index, caller) = self.callers.get(&datagram.header.flow.to.port)?;
        let (port, Door::PublishedUdp(socket)) = self.doors.get(index)? else { return None };
        (port.host == datagram.sender()).then(|| drop(socket.send_to(&datagram.payload, caller)))
    }
}
