//! An index of a crowded port table, which finds the few records that can answer a question.
//!
//! Sockets that differ only in their slot and age form a *class*, and Linux's rules treat them alike. So one record
//! of each class is enough to judge a `bind` or to find a receiver. The index is a sorted list of keys, each made of
//! a topic, a class, the socket's age and its slot in the port table.

use crate::binding::Traits;
use crate::hash::{hash, mix};
use crate::{Address, Binding, Name};

/// The most records that a port table has.
pub const MOST_SLOTS: usize = 1 << 16;
const KEYS_PER_SLOT: usize = 3;
/// The bit of a class that says that traffic is spread over its sockets.
const SPREAD: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// Every record of this socket.
    Named(Name),
    /// The newest socket of each class.
    Rivals,
    /// Of each class, the socket that would get traffic from this address.
    Receivers(Address),
    /// A slot that holds no record.
    Free,
}

/// All zeros is an empty index.
#[repr(C)]
pub struct Index {
    len: usize,
    keys: [u128; MOST_SLOTS * KEYS_PER_SLOT],
    /// The keys of each slot; 0 is none.
    owned: [[u128; KEYS_PER_SLOT]; MOST_SLOTS],
    /// One more than the highest slot that has keys.
    end: usize,
}

const FREE: u64 = 1;
const RIVALS: u64 = 2;
const UNCONNECTED: u64 = 3;

fn named(name: Name) -> u64 {
    hash(0, &name.file()) >> 32 | 4
}

fn connected_to(peer: Address) -> u64 {
    peer.hash(0) >> 32 | 4
}

fn key(topic: u64, class: u64, order: u32, slot: u16) -> u128 {
    u128::from(topic) << 96 | u128::from(class & 0xffff_ffff_ffff) << 48 | u128::from(order) << 16 | u128::from(slot)
}

fn keys_of(slot: u16, record: Option<&Binding>) -> [u128; KEYS_PER_SLOT] {
    let Some(binding) = record else { return [key(FREE, 0, 0, slot), 0, 0] };
    let own = key(named(binding.name), u64::from(slot) << 1, 0, slot);
    if binding.membership.is_some() {
        return [own, 0, 0];
    }
    // All that `Binding::local_ip` asks of a peer.
    let peer = binding.peer.map_or(0, |peer| 1 + u64::from(peer.ip.is_ipv6()) + 2 * u64::from(peer.ip.is_loopback()));
    let place = hash(mix(peer, binding.traits.bits().into()), &Name { slot: 0, ..binding.name }.file());
    let class = Address { ip: binding.ip, port: 0 }.hash(place) & !SPREAD;
    let spread = u64::from(binding.traits.contains(Traits::REUSE_PORT) && binding.peer.is_none());
    let receiver = key(binding.peer.map_or(UNCONNECTED, connected_to), class | spread, binding.order, slot);
    [own, key(RIVALS, class, binding.order, slot), receiver]
}

impl Index {
    fn keys(&self) -> &[u128] {
        self.keys.get(..self.len).unwrap_or_default()
    }

    /// Starts over with what `fill` hands in: each slot but the journal's once, with its record if it has one.
    pub fn rebuild<E>(
        &mut self,
        fill: impl FnOnce(&mut dyn FnMut(u16, Option<&Binding>)) -> Result<(), E>,
    ) -> Result<(), E> {
        self.owned.iter_mut().take(self.end).for_each(|keys| *keys = [0; KEYS_PER_SLOT]);
        (self.len, self.end) = (0, 0);
        let outcome = fill(&mut |slot, record| {
            let keys = keys_of(slot, record);
            self.own(slot, keys);
            for key in keys.into_iter().filter(|&key| key != 0) {
                if let Some(place) = self.keys.get_mut(self.len) {
                    *place = key;
                }
                self.len += 1;
            }
        });
        self.keys.get_mut(..self.len).unwrap_or_default().sort_unstable();
        outcome
    }

    fn own(&mut self, slot: u16, keys: [u128; KEYS_PER_SLOT]) -> [u128; KEYS_PER_SLOT] {
        self.end = self.end.max(usize::from(slot) + 1);
        self.owned.get_mut(usize::from(slot)).map_or(keys, |owned| core::mem::replace(owned, keys))
    }

    /// Notes what a slot holds now.
    pub fn update(&mut self, slot: u16, record: Option<&Binding>) {
        let new = keys_of(slot, record);
        for (old, new) in self.own(slot, new).into_iter().zip(new).filter(|(old, new)| old != new) {
            if let Ok(at) = self.keys().binary_search(&old) {
                self.keys.copy_within(at + 1..self.len, at);
                self.len -= 1;
            }
            if let (Err(at), true) = (self.keys().binary_search(&new), new != 0 && self.len < self.keys.len()) {
                self.keys.copy_within(at..self.len, at + 1);
                if let Some(place) = self.keys.get_mut(at) {
                    *place = new;
                }
                self.len += 1;
            }
        }
    }

    /// Calls `visit` with slots among which the answer lies. Hashes may bring in others too.
    pub fn ask(&self, question: Question, mut visit: impl FnMut(u16)) {
        match question {
            Question::Named(name) => self.one_of_each_class(named(name), 0, &mut visit),
            Question::Rivals => self.one_of_each_class(RIVALS, 0, &mut visit),
            Question::Free => self.one_of_each_class(FREE, 0, &mut visit),
            Question::Receivers(from) => {
                for topic in [UNCONNECTED, connected_to(from), connected_to(Address { port: 0, ..from })] {
                    self.one_of_each_class(topic, from.hash(0) as usize, &mut visit);
                }
            }
        }
    }

    fn one_of_each_class(&self, topic: u64, flow: usize, visit: &mut impl FnMut(u16)) {
        let keys = self.keys();
        let mut rest = keys.get(keys.partition_point(|key| key >> 96 < topic.into())..).unwrap_or_default();
        while let Some(first) = rest.first().filter(|&first| first >> 96 == topic.into()) {
            let class;
            (class, rest) = rest.split_at(rest.partition_point(|key| key >> 48 == first >> 48));
            let chosen = if (first >> 48) as u64 & SPREAD == 0 { class.last() } else { class.get(flow % class.len()) };
            if let Some(&key) = chosen {
                visit(key as u16);
            }
        }
    }
}
