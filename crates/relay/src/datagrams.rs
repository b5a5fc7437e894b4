//! The datagrams that faults hold up, and their arrival. The stack's own code delivers them.

use std::time::Duration;

use faults::post::{Passage, Post};
use faults::rules::Rules;
use faults::selector::{Path, Traffic};
use stack::net::deliver::{self, Delivery};
use stack::sys::user::Data;
use wire::label::Header;
use wire::relay::{Answer, Request, Topic};
use wire::{Name, Scope};

use crate::topology::{self, Topology};

/// As much of a refused datagram as goes back to its sender.
const QUOTED: usize = 96;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    /// It goes to the socket that has its port when it arrives.
    Unicast,
    /// It is one receiver's copy of a broadcast or multicast.
    Copy(Name),
    ForLab,
    /// A fault refuses it when it arrives.
    Refused,
    /// It is the word of a refusal, on its way back.
    Refusal,
}

#[derive(Clone)]
pub struct Datagram {
    pub header: Header,
    pub payload: Vec<u8>,
    path: Path,
    errand: Errand,
    /// Its sender wants to hear of a refusal.
    is_watched: bool,
}

impl Datagram {
    /// One that the lab sends from the gateway to `host`.
    pub fn from_gateway(header: Header, host: u8, payload: Vec<u8>) -> Self {
        let path = topology::path(Traffic::Udp, header.flow, [0, host], false);
        Self { header, payload, path, errand: Errand::Unicast, is_watched: false }
    }

    /// One that goes back the way that this one came.
    pub fn reply(&self, payload: Vec<u8>) -> Self {
        let header = Header::plain(self.header.flow.reversed(), 0);
        Self { header, payload, path: self.path.of_side(1), errand: Errand::Unicast, is_watched: false }
    }

    /// The word that this one was refused, if its sender wants to hear that.
    pub fn refusal(&self) -> Option<Self> {
        let quoted = self.payload[..self.payload.len().min(QUOTED)].into();
        self.is_watched.then(|| Self { errand: Errand::Refusal, ..self.reply(quoted) })
    }

    pub fn is_for_dns(&self) -> bool {
        self.path.is_labs_dns
    }

    pub fn sender(&self) -> u8 {
        self.path.hosts[0]
    }
}

#[derive(Default)]
pub struct Datagrams {
    post: Post<Datagram>,
    /// Those that have arrived for the lab itself.
    pub for_lab: Vec<Datagram>,
}

/// What datagrams are judged and delivered with.
pub struct Way<'a> {
    pub topology: &'a mut Topology,
    pub rules: &'a mut Rules,
    pub now: Duration,
}

impl Datagrams {
    /// Answers a sender. It delivers the datagram itself if no fault touches that, or its refusal.
    pub fn offer(&mut self, request: &Request, payload: &[u8], is_for_lab: bool, way: &mut Way<'_>) -> Answer {
        let Request { header, hosts, target, .. } = *request;
        let flow = header.flow;
        let traffic = if flow.to.port == 0 { Traffic::Ping } else { Traffic::Udp };
        let path = topology::path(traffic, flow, hosts, is_for_lab && way.topology.leads_to_dns(flow));
        let scope = way.topology.view(flow, hosts[0]).subnet.scope(flow.to.ip);
        let errand = match target {
            _ if is_for_lab => Errand::ForLab,
            Some(name) if matches!(scope, Scope::Broadcast | Scope::Multicast) => Errand::Copy(name),
            _ => Errand::Unicast,
        };
        let is_watched = request.topic == Topic::WatchedDatagram && !matches!(errand, Errand::Copy(_));
        let copy = |is_refused| {
            let errand = if is_refused { Errand::Refused } else { errand };
            Datagram { header, payload: payload.into(), path, errand, is_watched }
        };
        let Passage::ArrivesNow { is_refused } = self.post.offer(way.rules, path, payload.len(), way.now, copy) else {
            return Answer::Taken;
        };
        let comes_back_late = (is_refused || target.is_none()) && way.rules.hinders(path.of_side(1));
        if is_for_lab || comes_back_late {
            self.arrive(copy(is_refused), way);
            return Answer::Taken;
        }
        if is_refused { Answer::Refused } else { Answer::Pass }
    }

    /// Sends a datagram that the lab or the relay has made.
    pub fn send(&mut self, datagram: Datagram, way: &mut Way<'_>) {
        // Nothing refuses a refusal.
        let copy = |is_refused: bool| match datagram.errand {
            Errand::Unicast if is_refused => Datagram { errand: Errand::Refused, ..datagram.clone() },
            _ => datagram.clone(),
        };
        let passage = self.post.offer(way.rules, datagram.path, datagram.payload.len(), way.now, copy);
        if let Passage::ArrivesNow { is_refused } = passage {
            self.arrive(copy(is_refused), way);
        }
    }

    fn arrive(&mut self, datagram: Datagram, way: &mut Way<'_>) {
        let Datagram { header, path, errand, .. } = datagram;
        let network = way.topology.view(header.flow, path.hosts[1]);
        let data = Data::of(&datagram.payload);
        let delivery = match errand {
            _ if way.rules.is_off(path.hosts[1]) => return,
            Errand::Unicast => deliver::arrive(network, &header, data, None),
            Errand::Copy(name) => deliver::arrive(network, &header, data, Some(name)),
            Errand::ForLab => return self.for_lab.push(datagram),
            Errand::Refused => Ok(Delivery::Refused),
            Errand::Refusal => return deliver::report_refusal(network, header.flow.reversed(), data),
        };
        if let Some(refusal) = (delivery == Ok(Delivery::Refused)).then(|| datagram.refusal()).flatten() {
            self.send(refusal, way);
        }
    }

    /// Delivers what is due, and tells when there is more.
    pub fn catch_up(&mut self, way: &mut Way<'_>) -> Option<Duration> {
        while let Some(datagram) = self.post.take_due(way.now) {
            self.arrive(datagram, way);
        }
        self.post.next_due()
    }

    pub fn is_empty(&self) -> bool {
        self.post.next_due().is_none()
    }
}
