//! Remembering which socket a destination's datagrams go to, so that a send needs no look at the directory.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use wire::binding::{Reach, Traits};
use wire::{Binding, Flow, Name, Place, Protocol};

use super::Network;
use super::generation::Generation;
use crate::sys::memory::LazyArray;

#[derive(Clone, Copy)]
pub struct Route {
    pub reach: Reach,
    /// The receiver runs under the C original.
    pub original: bool,
}

impl Route {
    pub fn to(binding: &Binding) -> Self {
        Self { reach: binding.reach(), original: binding.traits.contains(Traits::ORIGINAL) }
    }
}

/// One word for each destination port: a hash of what it is valid for, then the bits below, then the name's slot.
static ROUTES: LazyArray<AtomicU64, { 1 << 16 }> = LazyArray::new();
const WILDCARD: u64 = 1 << 16;
const DUAL: u64 = 1 << 17;
const ORIGINAL: u64 = 1 << 18;
const BY_SOURCE: u64 = 1 << 19;
const HASH: u64 = !0 << 20;

/// The place and the hash of the route for `flow` in this generation of its port.
#[inline]
fn key(network: Network, flow: Flow, generation: &Generation) -> (usize, u64) {
    let host = if let wire::Subnet::Lan(own) = network.subnet { own.number().into() } else { 0 };
    let machine =
        wire::Address { port: host, ..flow.to }.hash(core::ptr::from_ref(network.settings.directory).addr() as u64);
    (usize::from(flow.to.port ^ machine as u16), generation.hash(machine))
}

#[inline]
pub fn remembered(network: Network, flow: Flow, generation: &Generation) -> Option<Route> {
    let (index, hash) = key(network, flow, generation);
    let word = ROUTES.get(index)?.load(Relaxed);
    if word == 0 || (word ^ if word & BY_SOURCE == 0 { hash } else { flow.from.hash(hash) }) & HASH != 0 {
        return None;
    }
    let wildcard = word & WILDCARD != 0;
    let dual = word & DUAL != 0;
    let place = match network.subnet.owner(flow.to.ip) {
        Some(host) if wildcard => Place::Host(host, if dual { wire::Family::V6 } else { flow.to.family() }),
        _ => Place::of(network.subnet, flow.to.ip, network.settings.host),
    };
    let name = Name { protocol: Protocol::Udp, place, port: flow.to.port, slot: word as u16 };
    Some(Route { reach: Reach { name, wildcard, dual }, original: word & ORIGINAL != 0 })
}

pub fn remember(network: Network, flow: Flow, generation: &Generation, route: Route, by_source: bool) {
    let (index, hash) = key(network, flow, generation);
    let bits = [
        (route.reach.wildcard, WILDCARD),
        (route.reach.dual, DUAL),
        (route.original, ORIGINAL),
        (by_source, BY_SOURCE),
    ];
    let bits: u64 = bits.iter().filter(|(set, _)| *set).map(|(_, bit)| bit).sum();
    let hash = if by_source { flow.from.hash(hash) } else { hash };
    if let Some(word) = ROUTES.make(index) {
        word.store(hash & HASH | bits | u64::from(route.reach.name.slot), Relaxed);
    }
}
