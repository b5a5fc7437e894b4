//! Building and reading byte strings on the stack.

use core::fmt;
use core::net::{IpAddr, Ipv6Addr};
use core::ops::Deref;

use crate::Address;
use crate::hash::hash;

/// Up to `N` bytes. What does not fit is cut off, and `overflowed` says so.
#[derive(Clone, Copy)]
pub struct Buffer<const N: usize> {
    bytes: [u8; N],
    wanted: usize,
}

impl<const N: usize> Buffer<N> {
    pub const fn new() -> Self {
        Self { bytes: [0; N], wanted: 0 }
    }

    pub fn of(bytes: &[u8]) -> Self {
        let mut buffer = Self::new();
        buffer.put(bytes);
        buffer
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        let room = self.bytes.get_mut(self.wanted..).unwrap_or_default();
        match room.get_mut(..bytes.len()) {
            Some(place) => place.copy_from_slice(bytes),
            None => room.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from),
        }
        self.wanted = self.wanted.saturating_add(bytes.len());
        self
    }

    /// The low `digits` digits of `value`, in upper-case hex.
    #[inline]
    pub fn put_hex(&mut self, value: u128, digits: u32) -> &mut Self {
        for position in (0..digits).rev() {
            let digit = (value >> (position * 4)) as u8 & 15;
            self.put(&[if digit < 10 { b'0' + digit } else { b'A' + digit - 10 }]);
        }
        self
    }

    /// Sixteen bytes; an IPv4 address is mapped.
    pub fn put_ip(&mut self, ip: IpAddr) -> &mut Self {
        self.put(&crate::address::mapped(ip).octets())
    }

    pub fn put_address(&mut self, address: Address) -> &mut Self {
        self.put_ip(address.ip).put(&address.port.to_le_bytes())
    }

    /// Ends a record with a checksum, which `Reader::sealed` demands.
    pub fn seal(&mut self) -> &mut Self {
        let sum = hash(SEAL, self) as u32;
        self.put(&sum.to_le_bytes())
    }

    pub fn overflowed(&self) -> bool {
        self.wanted > N
    }

    pub fn truncate(&mut self, len: usize) {
        self.wanted = self.wanted.min(len);
    }
}

impl<const N: usize> Default for Buffer<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> Deref for Buffer<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.get(..self.wanted).unwrap_or(&self.bytes)
    }
}

impl<const N: usize> fmt::Write for Buffer<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}

/// Shows bytes as text on one line: control characters and invalid UTF-8 are escaped.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character.is_control() {
                    true => write!(out, "{}", character.escape_default())?,
                    false => write!(out, "{character}")?,
                }
            }
            write!(out, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Takes fields from the front of a byte string. Stored numbers are little-endian.
#[derive(Clone)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads a record that `Buffer::seal` ended, if it is undamaged.
    pub fn sealed(record: &'a [u8]) -> Option<Self> {
        let (body, sum) = record.split_last_chunk()?;
        (hash(SEAL, body) as u32 == u32::from_le_bytes(*sum)).then_some(Self(body))
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let (front, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(front)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// A C `int`, in the machine's byte order.
    pub fn int(&mut self) -> Option<i32> {
        self.array().map(i32::from_ne_bytes)
    }

    pub fn ip(&mut self) -> Option<IpAddr> {
        self.array::<16>().map(|octets| Ipv6Addr::from(octets).to_canonical())
    }

    pub fn address(&mut self) -> Option<Address> {
        Some(Address { ip: self.ip()?, port: self.u16()? })
    }
}

/// The seed of record checksums. It is the format's version: records of another one read as damaged.
const SEAL: u64 = 1;
