//! A set of descriptors that threads share without a lock, and that costs little to walk however sparse it is.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use super::column::SIZE;
use crate::sys::Fd;
use crate::sys::memory::LazyArray;

const WORDS: usize = SIZE / 64;
const SUMMARY: usize = WORDS / 64;

pub struct FdSet {
    /// A bit for each descriptor, after a summary with a bit for each word of those that may have one set.
    words: LazyArray<AtomicU64, { SUMMARY + WORDS }>,
    len: AtomicUsize,
    /// One more than the last word of the summary that was ever used.
    end: AtomicUsize,
}

/// The places of the bits that are set.
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}

impl FdSet {
    pub const fn new() -> Self {
        Self { words: LazyArray::new(), len: AtomicUsize::new(0), end: AtomicUsize::new(0) }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.words.get(index).map_or(0, |word| word.load(SeqCst))
    }

    #[inline]
    pub fn contains(&self, fd: Fd) -> bool {
        !self.is_empty() && self.word(SUMMARY + fd.0 as u32 as usize / 64) >> (fd.0 as u32 % 64) & 1 == 1
    }

    #[inline]
    pub fn insert(&self, fd: Fd) {
        let index = fd.0 as u32 as usize / 64;
        let bit = 1 << (fd.0 as u32 % 64);
        let Some(word) = (!self.contains(fd)).then(|| self.words.make(SUMMARY + index)).flatten() else { return };
        if word.fetch_or(bit, SeqCst) & bit == 0 {
            self.len.fetch_add(1, Relaxed);
            self.end.fetch_max(index / 64 + 1, Relaxed);
            self.summarise(index);
        }
    }

    fn summarise(&self, index: usize) {
        if let Some(summary) = self.words.get(index / 64) {
            summary.fetch_or(1 << (index % 64), SeqCst);
        }
    }

    #[inline]
    pub fn remove(&self, fd: Fd) {
        let index = fd.0 as u32 as usize / 64;
        let bit = 1 << (fd.0 as u32 % 64);
        let Some(word) = self.contains(fd).then(|| self.words.get(SUMMARY + index)).flatten() else { return };
        let before = word.fetch_and(!bit, SeqCst);
        if before & bit != 0 {
            self.len.fetch_sub(1, Relaxed);
        }
        if let Some(summary) = self.words.get(index / 64).filter(|_| before == bit) {
            summary.fetch_and(!(1 << (index % 64)), SeqCst);
            // Another thread may have added a neighbour meanwhile.
            if word.load(SeqCst) != 0 {
                self.summarise(index);
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Fd> {
        let words = (0..self.end.load(Relaxed)).flat_map(|high| bits(self.word(high)).map(move |low| high * 64 + low));
        words.flat_map(|index| bits(self.word(SUMMARY + index)).map(move |bit| Fd((index * 64 + bit) as i32)))
    }
}
