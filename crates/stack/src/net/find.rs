//! Finding the sockets that traffic is for.

use core::time::Duration;

use wire::binding::Traits;
use wire::index::Question;
use wire::{Address, Binding, Family, Flow, Host, Name, Place, Protocol, Scope, Subnet};

use super::bindings::{self, Plain, is_alive};
use super::directory::Lock;
use super::generation::Generation;
use super::port_table::{self, Extent};
use super::{Network, release};
use crate::sys::seqcell::SeqCell;
use crate::sys::{Lookup, Result, signal_free, time};

#[derive(Clone, Copy)]
pub struct Found {
    pub binding: Binding,
    /// Another source might have reached another socket.
    pub by_source: bool,
}

/// How sure an answer must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Care {
    /// The socket may turn out to be dead, and one that is just changing may be missed.
    Quick,
    Sure,
}

/// Unicast traffic, and the host that has its destination address.
#[derive(Clone, Copy)]
struct Traffic {
    protocol: Protocol,
    flow: Flow,
    host: Option<Host>,
}

fn at_plain_name(network: Network, Traffic { protocol, flow, host }: Traffic) -> Lookup<Plain> {
    let plain = |host| Name { protocol, place: Place::Host(host, flow.to.family()), port: flow.to.port, slot: 0 };
    host.map_or(Ok(None), |host| bindings::plain(network, plain(host)))
}

/// Like `receiver` with `Care::Quick`, for a client that calls one listener again and again. An answer is kept only
/// within one tick of the clock, since the C original takes a dead listener's name over without a word in the shared
/// state.
#[inline]
pub fn listener(network: Network, protocol: Protocol, flow: Flow) -> Lookup<Found> {
    type Key = (usize, Subnet, Protocol, Address, Duration);
    static LAST: SeqCell<(Key, Generation, Found)> = SeqCell::new();
    let key =
        (core::ptr::from_ref(network.settings.directory).addr(), network.subnet, protocol, flow.to, time::coarse());
    if let Some((.., found)) = LAST.get().filter(|(last, generation, _)| *last == key && generation.is_current()) {
        return Ok(Some(found));
    }
    let generation = Generation::known(network.directory(), flow.to.port);
    let found = receiver(network, protocol, flow, Care::Quick)?;
    if let (Some(generation), Some(found)) = (generation, found.filter(|found| !found.by_source)) {
        LAST.set((key, generation, found));
    }
    Ok(found)
}

/// The socket that unicast `flow` reaches.
#[inline]
pub fn receiver(network: Network, protocol: Protocol, flow: Flow, care: Care) -> Lookup<Found> {
    let traffic = Traffic { protocol, flow, host: network.subnet.owner(flow.to.ip) };
    match receiver_on_host(network, traffic, care) {
        Ok(None) if let host @ Some(_) = network.holder(flow.to.ip) => {
            receiver_on_host(network, Traffic { host, ..traffic }, care)
        }
        outcome => outcome,
    }
}

#[inline(never)]
fn receiver_on_host(network: Network, traffic @ Traffic { protocol, flow, .. }: Traffic, care: Care) -> Lookup<Found> {
    let plain = at_plain_name(network, traffic)?;
    // No listener can stand beside one of these at a host's own address.
    let unrivalled = |binding: &Binding| {
        let exact = matches!(network.subnet.scope(flow.to.ip), Scope::Host(_));
        care == Care::Quick && exact && protocol == Protocol::Tcp && binding.traits.contains(Traits::LISTENING)
    };
    if let Some(binding) = plain.and_then(Plain::binding).filter(unrivalled) {
        return Ok(Some(Found { binding, by_source: false }));
    }
    signal_free::run(|| {
        let search = search(network, traffic, plain, care, Some(Question::Receivers(flow.from)))?;
        // A socket moves between its mode and the port table under the lock, and could be missed in both.
        let doubtful = search.dead_leader.is_some() || search.best.is_none() && plain.is_some();
        match care {
            Care::Sure if doubtful => {
                let name = Name { protocol, place: Place::Other(flow.to.ip), port: flow.to.port, slot: 0 };
                network.directory().locked(name, |lock| search_and_sweep(network, lock, traffic))
            }
            _ => Ok(search.best),
        }
    })
}

struct Search {
    best: Option<Found>,
    /// A dead socket that may have hidden others of its class.
    dead_leader: Option<Name>,
}

fn search(
    network: Network,
    Traffic { protocol, flow, host }: Traffic,
    plain: Option<Plain>,
    care: Care,
    question: Option<Question>,
) -> Result<Search> {
    let mut best = None::<((u8, u64), Binding)>;
    let mut by_source = false;
    let mut dead = None;
    let extent = bindings::ask(
        network,
        (protocol, flow.to.port),
        question,
        [plain.and_then(Plain::binding), None],
        |binding| {
            by_source |= binding.peer.is_some() || binding.traits.contains(Traits::REUSE_PORT);
            match binding.claim(network.subnet, flow, host).filter(|&claim| best.is_none_or(|(best, _)| claim > best)) {
                Some(claim) if care == Care::Quick || is_alive(network, binding.name)? => best = Some((claim, binding)),
                Some(_) => dead = Some(binding.name),
                None => {}
            }
            Ok(())
        },
    )?;
    let crowd = extent == Extent::Leaders;
    Ok(Search {
        best: best.map(|(_, binding)| Found { binding, by_source: by_source || crowd }),
        dead_leader: dead.filter(|_| crowd),
    })
}

fn search_and_sweep(network: Network, lock: &Lock, traffic: Traffic) -> Lookup<Found> {
    let mut question = Some(Question::Receivers(traffic.flow.from));
    let mut swept = None;
    loop {
        let search = search(network, traffic, at_plain_name(network, traffic)?, Care::Sure, question)?;
        let Some(dead) = search.dead_leader else { return Ok(search.best) };
        if swept.replace(dead) == Some(dead) || release::sweep(network, lock, dead).is_err() {
            question = None;
        }
    }
}

/// On a LAN, broadcasts and multicasts travel on `eth0`.
fn is_on_ethernet(binding: &Binding) -> bool {
    !binding.traits.contains(Traits::ONLY_LOOPBACK)
}

/// Calls `deliver` with each socket that joined the group of multicast `flow`.
pub(super) fn for_each_joined(network: Network, flow: Flow, mut deliver: impl FnMut(Binding)) -> Result<()> {
    let visit = |binding: Binding| {
        let joined = binding.membership.is_some_and(|joined| {
            joined.group == flow.to.ip && joined.source.is_none_or(|source| source == flow.from.ip)
        });
        let bound = binding.ip == flow.to.ip || binding.takes_any(network.subnet, flow.to.family());
        if joined && bound && is_on_ethernet(&binding) && binding.hears(flow.from) {
            deliver(binding);
        }
        Ok(())
    };
    port_table::ask(network.directory(), (Protocol::Udp, flow.to.port), None, visit).map(drop)
}

/// Calls `deliver`, which tells whether the socket was alive, with each socket that broadcast `flow` reaches.
pub(super) fn for_each_hearing(network: Network, flow: Flow, mut deliver: impl FnMut(Binding) -> bool) -> Result<()> {
    let port = flow.to.port;
    let subnet = network.subnet;
    let mut hosts = [false; 256];
    let mut note = |name: Name| {
        let host = name.host().filter(|_| (name.protocol, name.port) == (Protocol::Udp, port));
        if let Some(seen) = host.and_then(|host| hosts.get_mut(usize::from(host.number()))) {
            *seen = true;
        }
    };
    if network.directory().for_each_entry(|file| Name::parse(file).map_or((), &mut note)).is_err() {
        hosts.fill(true);
    }
    for host in (0..=u8::MAX).zip(hosts).filter_map(|(number, seen)| Host::new(number).filter(|_| seen)) {
        let plain = Name { protocol: Protocol::Udp, place: Place::Host(host, Family::V4), port, slot: 0 };
        let alone = bindings::plain(network, plain)?.and_then(Plain::binding);
        let mut heard = false;
        bindings::ask(network, (Protocol::Udp, port), None, [alone, None], |binding| {
            let open = binding.takes_any(subnet, Family::V4) || subnet.scope(binding.ip) == Scope::Broadcast;
            let open = open && is_on_ethernet(&binding);
            heard |= binding.name.host() == Some(host) && open && binding.hears(flow.from) && deliver(binding);
            Ok(())
        })?;
        let direct = Flow { to: plain.address(subnet), ..flow };
        if !heard && let Some(found) = receiver(network, Protocol::Udp, direct, Care::Sure)? {
            deliver(found.binding);
        }
    }
    Ok(())
}
