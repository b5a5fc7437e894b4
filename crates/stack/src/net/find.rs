//! Finding the sockets that traffic is for.

use core::time::Duration;

use wire::index::Question;
use wire::member::Traits;
use wire::{Address, Family, Flow, Host, Member, Name, Place, Protocol, Scope, Subnet};

use super::directory::Lock;
use super::generation::Generation;
use super::members::{self, Plain, is_alive};
use super::roster::{self, Extent};
use super::{Network, release};
use crate::sys::seqcell::SeqCell;
use crate::sys::{Lookup, Result, section, time};

#[derive(Clone, Copy)]
pub struct Found {
    pub member: Member,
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

fn at_plain_name(network: Network, protocol: Protocol, flow: Flow) -> Lookup<Plain> {
    let plain = |host| Name { protocol, place: Place::Host(host, flow.to.family()), port: flow.to.port, slot: 0 };
    network.subnet.owner(flow.to.ip).map_or(Ok(None), |host| members::plain(network, plain(host)))
}

/// Like `receiver` with `Care::Quick`, for a client that calls one listener again and again. An answer is kept only
/// within one tick of the clock, since the C original takes a dead listener's name over without a word in the hints.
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
#[inline(never)]
pub fn receiver(network: Network, protocol: Protocol, flow: Flow, care: Care) -> Lookup<Found> {
    let plain = at_plain_name(network, protocol, flow)?;
    // No listener can stand beside one of these at a host's own address.
    let unrivalled = |member: &Member| {
        let exact = matches!(network.subnet.scope(flow.to.ip), Scope::Host(_));
        care == Care::Quick && exact && protocol == Protocol::Tcp && member.traits.contains(Traits::LISTENING)
    };
    if let Some(member) = plain.and_then(Plain::member).filter(unrivalled) {
        return Ok(Some(Found { member, by_source: false }));
    }
    section::run(|| {
        let search = search(network, protocol, flow, plain, care, Some(Question::Receivers(flow.from)))?;
        // A socket moves between its mode and the roster under the lock, and could be missed in both.
        let doubtful = search.dead_leader.is_some() || search.best.is_none() && plain.is_some();
        match care {
            Care::Sure if doubtful => {
                let name = Name { protocol, place: Place::Other(flow.to.ip), port: flow.to.port, slot: 0 };
                network.directory().locked(name, |lock| search_and_sweep(network, lock, protocol, flow))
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
    protocol: Protocol,
    flow: Flow,
    plain: Option<Plain>,
    care: Care,
    question: Option<Question>,
) -> Result<Search> {
    let (mut best, mut by_source, mut dead) = (None::<((u8, u64), Member)>, false, None);
    let extent =
        members::ask(network, (protocol, flow.to.port), question, [plain.and_then(Plain::member), None], |member| {
            by_source |= member.peer.is_some() || member.traits.contains(Traits::REUSE_PORT);
            match member.claim(network.subnet, flow).filter(|&claim| best.is_none_or(|(best, _)| claim > best)) {
                Some(claim) if care == Care::Quick || is_alive(network, member.name)? => best = Some((claim, member)),
                Some(_) => dead = Some(member.name),
                None => {}
            }
            Ok(())
        })?;
    let crowd = extent == Extent::Leaders;
    Ok(Search {
        best: best.map(|(_, member)| Found { member, by_source: by_source || crowd }),
        dead_leader: dead.filter(|_| crowd),
    })
}

fn search_and_sweep(network: Network, lock: &Lock, protocol: Protocol, flow: Flow) -> Lookup<Found> {
    let (mut question, mut swept) = (Some(Question::Receivers(flow.from)), None);
    loop {
        let search = search(network, protocol, flow, at_plain_name(network, protocol, flow)?, Care::Sure, question)?;
        let Some(dead) = search.dead_leader else { return Ok(search.best) };
        if swept.replace(dead) == Some(dead) || release::sweep(network, lock, dead).is_err() {
            question = None;
        }
    }
}

/// Calls `deliver` with each socket that joined the group of multicast `flow`.
pub(super) fn for_each_joined(network: Network, flow: Flow, mut deliver: impl FnMut(Member)) -> Result<()> {
    let visit = |member: Member| {
        let joined = member.membership.is_some_and(|joined| {
            joined.group == flow.to.ip && joined.source.is_none_or(|source| source == flow.from.ip)
        });
        let bound = member.ip == flow.to.ip || member.takes_any(network.subnet, flow.to.family());
        if joined && bound && member.hears(flow.from) {
            deliver(member);
        }
        Ok(())
    };
    roster::ask(network.directory(), (Protocol::Udp, flow.to.port), None, visit).map(drop)
}

/// Calls `deliver`, which tells whether the socket was alive, with each socket that broadcast `flow` reaches.
pub(super) fn for_each_hearing(network: Network, flow: Flow, mut deliver: impl FnMut(Member) -> bool) -> Result<()> {
    let (port, subnet, mut hosts) = (flow.to.port, network.subnet, [false; 256]);
    let mut note = |name: Name| {
        let host = name.host().filter(|_| (name.protocol, name.port) == (Protocol::Udp, port));
        host.and_then(|host| hosts.get_mut(usize::from(host.number()))).into_iter().for_each(|seen| *seen = true);
    };
    if network.directory().for_each_entry(|file| Name::parse(file).into_iter().for_each(&mut note)).is_err() {
        hosts.fill(true);
    }
    for host in (0..=u8::MAX).zip(hosts).filter_map(|(number, seen)| Host::new(number).filter(|_| seen)) {
        let plain = Name { protocol: Protocol::Udp, place: Place::Host(host, Family::V4), port, slot: 0 };
        let (alone, mut heard) = (members::plain(network, plain)?.and_then(Plain::member), false);
        members::ask(network, (Protocol::Udp, port), None, [alone, None], |member| {
            let open = member.takes_any(subnet, Family::V4) || subnet.scope(member.ip) == Scope::Broadcast;
            let _: () = heard |= member.name.host() == Some(host) && open && member.hears(flow.from) && deliver(member);
            Ok(())
        })?;
        let direct = Flow { to: plain.address(subnet), ..flow };
        if !heard && let Some(found) = receiver(network, Protocol::Udp, direct, Care::Sure)? {
            deliver(found.member);
        }
    }
    Ok(())
}
