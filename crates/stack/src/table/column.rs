//! A cell for each descriptor, mapped a chunk at a time.

use crate::sys::Fd;
use crate::sys::memory::{LazyArray, Zeroed};

/// Linux's default ceiling on descriptor numbers. Those above it work, but are looked at on every call.
pub const SIZE: usize = 1 << 20;
const CHUNK: usize = 256;

/// The first chunk lies in the library's image, which spares most processes a mapping.
pub struct Column<T> {
    first: [T; CHUNK],
    rest: LazyArray<LazyArray<T, CHUNK>, { SIZE / CHUNK }>,
}

impl<T: Zeroed + Sync> Column<T> {
    pub const fn new() -> Self {
        Self { first: crate::sys::memory::zeroed(), rest: LazyArray::new() }
    }

    /// `None` if no cell near this one was ever made.
    #[inline(always)]
    pub fn get(&self, fd: Fd) -> Option<&T> {
        let index = fd.0 as usize;
        self.first.get(index).or_else(|| self.rest.get(index / CHUNK)?.get(index % CHUNK))
    }

    #[inline]
    pub fn make(&self, fd: Fd) -> Option<&T> {
        let index = fd.0 as usize;
        self.get(fd).or_else(|| self.rest.make(Some(index / CHUNK).filter(|_| index < SIZE)?)?.make(index % CHUNK))
    }
}
