//! What a socket knows beyond its tag: options, multicast memberships and unusual addresses, as a list of values.

use crate::Buffer;
use crate::bytes::Reader;

pub const CAPACITY: usize = 1024;

/// An option's level and name. Level 0xFFFF holds what is no option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u16, pub u16);

impl Key {
    pub const LOCAL_IP: Self = Self(0xffff, 1);
    pub const PEER_IP: Self = Self(0xffff, 2);
    /// Occurs once for each.
    pub const MEMBERSHIP: Self = Self(0xffff, 3);
    /// The port that a socket without a name shows after a connection or an attempt at one.
    pub const PORT: Self = Self(0xffff, 4);
    /// Occurs once for each entry of the error queue: a destination, then the start of the payload.
    pub const REFUSED: Self = Self(0xffff, 5);
    /// When a connect that is still pending gives up, in milliseconds of the monotonic clock.
    pub const DEADLINE: Self = Self(0xffff, 6);
    /// Present, and empty, on a socket that has listened and does so no longer.
    pub const LISTENED: Self = Self(0xffff, 7);
    /// The source that an IPv6 socket on a wildcard got from an earlier `connect`, and that Linux goes on showing.
    pub const SOURCE: Self = Self(0xffff, 8);
    /// Present, and empty, on an ICMP echo socket.
    pub const ECHO: Self = Self(0xffff, 9);

    pub const fn option(level: i32, name: i32) -> Self {
        Self(level as u16, name as u16)
    }
}

#[derive(Clone, Default)]
pub struct Values<const N: usize>(Buffer<N>);

pub type ExtendedState = Values<CAPACITY>;

impl<const N: usize> Values<N> {
    /// Takes the values from the front of `bytes`, up to padding or damage.
    pub fn decode(bytes: &[u8]) -> Self {
        Self(Buffer::of(bytes)).without(|_, _| false)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn entries(&self) -> impl Iterator<Item = (Key, &[u8])> + Clone {
        let mut fields = Reader(&self.0);
        core::iter::from_fn(move || {
            let key = Key(fields.u16()?, fields.u16()?);
            let len = fields.u8()?;
            Some((key, fields.take(len.into())?))
        })
    }

    pub fn get(&self, key: Key) -> Option<&[u8]> {
        self.entries().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn int(&self, key: Key) -> Option<i32> {
        Reader(self.get(key)?).int()
    }

    pub fn without(&self, unwanted: impl Fn(Key, &[u8]) -> bool) -> Self {
        let mut kept = Self::default();
        for (key, value) in self.entries().filter(|&(key, value)| !unwanted(key, value)) {
            kept.push(key, value);
        }
        kept
    }

    /// Replaces a value, or removes it. Returns false if there is no room.
    pub fn set(&mut self, key: Key, value: Option<&[u8]>) -> bool {
        if self.get(key) == value {
            return true;
        }
        *self = self.without(|old, _| old == key);
        value.is_none_or(|value| self.push(key, value))
    }

    /// Adds a value. Returns false, and changes nothing, if there is no room.
    pub fn push(&mut self, key: Key, value: &[u8]) -> bool {
        let fits = value.len() <= usize::from(u8::MAX) && self.0.len() + 5 + value.len() <= N;
        if fits {
            self.0.put(&key.0.to_le_bytes()).put(&key.1.to_le_bytes()).put(&[value.len() as u8]).put(value);
        }
        fits
    }
}
