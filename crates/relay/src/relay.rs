//! The relay as the lab sees it, and the requests that come to it from programs.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use faults::rules::Rules;
use mio::event::Event;
use mio::{Registry, Token};
use stack::net::relay::{self, Presence as Announced};
use unix::{Call, Desk, Socket};
use wire::Flow;
use wire::relay::{Answer, GATEWAY, Request, Topic};

use crate::datagrams::{Datagram, Datagrams, Way};
use crate::news::{News, Process};
use crate::presence::Presence;
use crate::switch::Switch;
use crate::topology::Topology;

/// The first tokens of the two desks. Lower ones are the connections'.
const CONTROL_TOKENS: usize = 1 << 40;
const GATEWAY_TOKENS: usize = CONTROL_TOKENS + Desk::TOKENS;
/// The longest request, which is a datagram's.
const LONGEST: usize = 66 << 10;
/// For so long the name of the last caller's process is taken to be unchanged.
const NAME_LIFE: Duration = Duration::from_millis(5);

pub struct Relay {
    switch: Switch,
    datagrams: Datagrams,
    /// Without this, the relay carries only the traffic of the lab's own ports.
    presence: Option<Presence>,
    gateway: Option<Desk>,
    room: Vec<u8>,
    /// The faults' epoch when the network was last told whether datagrams can be struck.
    announced: Option<u64>,
    last_caller: Option<(Process, Duration)>,
}

impl Relay {
    /// The relay's tokens are all below this.
    pub const TOKENS: usize = GATEWAY_TOKENS + Desk::TOKENS;

    pub fn new(network: &Path, registry: Registry) -> io::Result<Self> {
        let switch = Switch::new(Topology::new(network)?, registry);
        let (datagrams, presence, gateway, announced, last_caller) = Default::default();
        Ok(Self { switch, datagrams, presence, gateway, room: vec![0; LONGEST], announced, last_caller })
    }

    /// From now on, all of the network's traffic is subject to the faults.
    pub fn take_traffic(&mut self) -> io::Result<()> {
        if self.presence.is_none() {
            self.presence =
                Some(Presence::new(&self.switch.topology.directory, &self.switch.registry, CONTROL_TOKENS)?);
            self.announce();
        }
        Ok(())
    }

    pub fn has_traffic(&self) -> bool {
        self.presence.is_some()
    }

    /// From now on the network is a LAN, whose lab answers DNS at these addresses too.
    pub fn serve_lan(&mut self, name_servers: Vec<IpAddr>) -> io::Result<()> {
        let listener = self.switch.topology.directory.listen(GATEWAY, libc::SOCK_SEQPACKET | libc::SOCK_NONBLOCK)?;
        self.gateway = Some(Desk::new(listener, &self.switch.registry, GATEWAY_TOKENS)?);
        self.switch.topology.name_servers = Some(name_servers);
        Ok(())
    }

    /// After a change, `catch_up` makes the faults hold.
    pub fn rules(&mut self) -> &mut Rules {
        &mut self.switch.rules
    }

    fn announce(&mut self) {
        let presence =
            if self.switch.rules.threatens_datagrams() { Announced::AllTraffic } else { Announced::StreamsOnly };
        relay::announce(self.switch.topology.network().directory(), presence);
        self.announced = Some(self.switch.rules.epoch());
    }

    /// Makes the senders in the network of a relay that has died ask it, so that their datagrams fail too.
    pub fn mourn(network: &Path) {
        if let (true, Ok(topology)) = (network.join(wire::relay::CONTROL).exists(), Topology::new(network)) {
            relay::announce(topology.network().directory(), Announced::AllTraffic);
        }
    }

    /// Whether the event is a connection's. Those of one round go first: a request may give a connection's token to
    /// another, and expects the traffic from before it to be dealt with.
    pub fn is_traffic(event: &Event) -> bool {
        event.token().0 < CONTROL_TOKENS
    }

    pub fn on_event(&mut self, event: &Event, now: Duration) {
        if Self::is_traffic(event) { self.switch.on_event(event, now) } else { self.on_call(event.token(), now) }
    }

    fn on_call(&mut self, token: Token, now: Duration) {
        let is_for_lab = token.0 >= GATEWAY_TOKENS;
        let desk = if is_for_lab { self.gateway.as_mut() } else { self.presence.as_mut().map(|it| &mut it.desk) };
        let mut room = std::mem::take(&mut self.room);
        if let Some(call) = desk.and_then(|desk| desk.take(token, &self.switch.registry, &mut room)) {
            self.catch_up(now);
            let (answer, number) = self.answer(&call, is_for_lab, now).unwrap_or((Answer::Failed, 0));
            let _ = call.caller.send(&[&[answer.encode()][..], &number.to_le_bytes()].concat(), 0);
        }
        self.room = room;
    }

    fn answer(&mut self, call: &Call<'_>, is_for_lab: bool, now: Duration) -> Option<(Answer, u32)> {
        let (request, payload) = Request::decode(call.message?)?;
        let answer = match request.topic {
            Topic::Datagram | Topic::WatchedDatagram => {
                // A harness has removed the shared state, and the new one does not say that datagrams may pass.
                if !is_for_lab && !self.switch.rules.threatens_datagrams() {
                    self.announce();
                }
                let way = &mut Way { topology: &mut self.switch.topology, rules: &mut self.switch.rules, now };
                self.datagrams.offer(&request, payload, is_for_lab, way)
            }
            Topic::Dial => {
                let process = || process_of(&call.caller, &mut self.last_caller, now);
                self.switch
                    .dial((&request, call.enclosed.as_ref()?), &self.presence.as_ref()?.inlet, process, now)
                    .ok()?
            }
            _ => return Some(self.switch.answer(&request, now)),
        };
        Some((answer, 0))
    }

    /// Does what is due, and what follows from a change of the faults. Tells when there is more.
    pub fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        let streams = self.switch.catch_up(now);
        if self.presence.is_some() && self.announced != Some(self.switch.rules.epoch()) {
            self.announce();
        }
        let way = &mut Way { topology: &mut self.switch.topology, rules: &mut self.switch.rules, now };
        self.datagrams.catch_up(way).into_iter().chain(streams).min()
    }

    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.switch.news)
    }

    /// The datagrams that have arrived for the lab itself.
    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        std::mem::take(&mut self.datagrams.for_lab)
    }

    pub fn send(&mut self, datagram: Datagram, now: Duration) {
        self.datagrams
            .send(datagram, &mut Way { topology: &mut self.switch.topology, rules: &mut self.switch.rules, now });
    }

    /// Connects the real socket of a published port's `caller` over `flow`, to `host`.
    pub fn lead_in(&mut self, caller: Socket, flow: Flow, host: u8, now: Duration) {
        self.switch.lead_in(caller, flow, host, now);
    }

    /// Copies between a connection that the lab has accepted over `flow` and a `real` socket. Without one, it is reset.
    pub fn lead_out(&mut self, accepted: Socket, flow: Flow, real: Option<Socket>, now: Duration) {
        self.switch.lead_out(accepted, flow, real, now);
    }

    pub fn has_flow(&self, flow: Flow) -> bool {
        self.switch.has_flow(flow)
    }

    /// Closes, with no word to their peers, the ends whose host and address are `chosen`.
    pub fn cut_off(&mut self, chosen: impl Fn(u8, IpAddr) -> bool, now: Duration) {
        self.switch.cut_off(chosen, now);
    }

    /// Whether something is on its way to a program that is still there.
    pub fn has_deliveries(&self) -> bool {
        self.switch.has_deliveries() || !self.datagrams.is_empty()
    }

    /// Leaves the network, whose traffic is direct from now on, and resets the connections that are still open.
    pub fn leave(&mut self) {
        let directory = &self.switch.topology.directory;
        if self.gateway.take().is_some() {
            let _ = std::fs::remove_file(directory.path(GATEWAY));
        }
        if self.presence.is_some() {
            self.switch.leave_close_flags();
            Presence::remove(&self.switch.topology.directory);
            relay::announce(self.switch.topology.network().directory(), Announced::Absent);
            self.presence = None;
        }
        self.switch.close_all();
    }
}

fn process_of(caller: &Socket, last: &mut Option<(Process, Duration)>, now: Duration) -> Option<Process> {
    let pid = caller.peer_credentials().ok()?.pid as u32;
    last.take_if(|(process, since)| process.pid != pid || *since + NAME_LIFE < now);
    Some(last.get_or_insert_with(|| (Process::new(pid), now)).0.clone())
}
