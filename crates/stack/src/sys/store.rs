//! Keeping the tag and the extended state in the socket itself.
//!
//! They lie in two options that do nothing on a Unix socket. Where those are missing, as under qemu-user, they are the
//! lengths of locks on the socket's open file. `wire::kernel` has the assumptions.

use core::ffi::c_int;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use libc::{F_GETLK, F_OFD_SETLK, F_UNLCK, F_WRLCK, SOL_SOCKET, socklen_t};
use wire::Buffer;
use wire::extended::{self, ExtendedState};
use wire::seccomp::{Instruction, RETURN, statement};
use wire::tag::Tag;

use super::call::raw;
use super::errno::{EACCES, EBADF, ENOPROTOOPT, ENOSYS, ENOTSOCK, EPERM, Lookup, Result};
use super::fd::Fd;
use super::{lock, socket};

const TAG_OPTION: c_int = libc::SO_MAX_PACING_RATE;
const ACCEPT: Instruction = statement(RETURN, u32::MAX);
const EXTENDED_INSTRUCTIONS: usize = extended::CAPACITY / 4 + 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Store {
    Options,
    Locks,
}

/// What this process has learnt of the options.
static OPTIONS: AtomicU8 = AtomicU8::new(UNTRIED);
const UNTRIED: u8 = 0;
const WORKING: u8 = 1;
const MISSING: u8 = 2;

/// A number of so many bits, kept as the length of the lock that begins at `start`.
#[derive(Clone, Copy)]
struct Cell {
    start: i64,
    bits: u32,
}

/// The tag's top five bits never change.
const TAG_CELL: Cell = Cell { start: 1 << 61, bits: 59 };
const EXTENDED_CELL_BYTES: usize = 6;

impl Cell {
    /// Cell 0 has the extended state's length, and the others its bytes.
    fn of_extended(index: usize) -> Self {
        Self { start: (1 << 62) + ((index as i64) << 49), bits: 8 * EXTENDED_CELL_BYTES as u32 }
    }

    fn read(self, fd: Fd) -> Lookup<u64> {
        let found = lock::range(fd, F_GETLK, F_WRLCK, self.start, 1)?;
        Ok((found.l_type != F_UNLCK as i16 && found.l_start == self.start && found.l_len > 0)
            .then(|| found.l_len as u64 - 1))
    }

    /// One call can only lengthen the lock and the other only shorten it, so a reader sees the old number or the new.
    fn write(self, fd: Fd, number: u64) -> Result<()> {
        let len = (number & ((1 << self.bits) - 1)) as i64 + 1;
        lock::range(fd, F_OFD_SETLK, F_WRLCK, self.start, len)?;
        lock::range(fd, F_OFD_SETLK, F_UNLCK, self.start + len, (1 << self.bits) + 1 - len).map(drop)
    }
}

#[cold]
fn read_locked_tag(fd: Fd) -> Option<(Tag, Store)> {
    let tag = Tag::decode(TAG_CELL.read(fd).ok()?? | wire::tag::MAGIC << TAG_CELL.bits)?;
    Some((tag, Store::Locks))
}

/// The tag of `fd`, which is absent on anything that is not ours. `thorough` also finds one that an emulated process
/// has stored. Fails with `EBADF`, or where a filter that is not ours to change hides the option.
#[inline]
pub fn read_tag(fd: Fd, thorough: bool) -> Lookup<(Tag, Store)> {
    if let Some(found) = (OPTIONS.load(Relaxed) == MISSING).then(|| read_locked_tag(fd)).flatten() {
        return Ok(Some(found));
    }
    let mut word = [0; 8];
    match socket::option(fd, TAG_OPTION, &mut word) {
        Ok(len) => Ok(match Tag::decode(u64::from_ne_bytes(word)) {
            Some(tag) => Some((tag, Store::Options)),
            None => (thorough || len < word.len()).then(|| read_locked_tag(fd)).flatten(),
        }),
        Err(ENOTSOCK) => Ok(None),
        Err(EBADF) => Err(EBADF),
        Err(errno) => read_locked_tag(fd)
            .map_or(if errno == ENOPROTOOPT { Ok(None) } else { Err(errno) }, |found| Ok(Some(found))),
    }
}

/// Stores the tag where it is, or for a new socket wherever it can be, and tells where that is.
#[inline]
pub fn write_tag(fd: Fd, store: Option<Store>, tag: &Tag) -> Result<Store> {
    let word = tag.encode();
    let known = OPTIONS.load(Relaxed);
    if store.map_or(known != MISSING, |store| store == Store::Options) {
        match socket::set_option(fd, TAG_OPTION, &word.to_ne_bytes()) {
            Ok(()) if known == WORKING || store.is_some() => return Ok(Store::Options),
            // Before Linux 5.1 it keeps half of the word.
            Ok(()) if socket::number_option(fd, TAG_OPTION) == Ok(word) => {
                OPTIONS.store(WORKING, Relaxed);
                return Ok(Store::Options);
            }
            Ok(()) | Err(ENOPROTOOPT | EPERM | EACCES | ENOSYS) => OPTIONS.store(MISSING, Relaxed),
            Err(errno) => return Err(errno),
        }
    }
    TAG_CELL.write(fd, word).map(|()| Store::Locks)
}

/// Needs the stack of a signal-free scope.
pub fn write_extended(fd: Fd, store: Store, extended: &ExtendedState) -> Result<()> {
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
    if store == Store::Locks {
        let mut pieces = (1..).zip(extended.bytes().chunks(EXTENDED_CELL_BYTES));
        pieces.try_for_each(|(index, piece)| Cell::of_extended(index).write(fd, number(piece)))?;
        return Cell::of_extended(0).write(fd, extended.bytes().len() as u64);
    }
    let mut program = [ACCEPT; EXTENDED_INSTRUCTIONS];
    let words = extended.bytes().chunks(4);
    let len = words.len() as u16 + 2;
    program.iter_mut().skip(1).zip(words).for_each(|(instruction, word)| instruction.constant = number(word) as u32);
    let filter = libc::sock_fprog { len, filter: program.as_mut_ptr().cast() };
    // SAFETY: `filter` and its program are readable.
    unsafe { raw!(SYS_setsockopt, fd.0, SOL_SOCKET, libc::SO_ATTACH_FILTER, &raw const filter, 16) }.map(drop)
}

/// Needs the stack of a signal-free scope.
pub fn read_extended(fd: Fd, store: Store) -> Result<ExtendedState> {
    let mut bytes = Buffer::<{ extended::CAPACITY }>::new();
    if store == Store::Locks {
        let len = Cell::of_extended(0).read(fd)?.unwrap_or(0).min(extended::CAPACITY as u64) as usize;
        for index in 1..=len.div_ceil(EXTENDED_CELL_BYTES) {
            let [piece @ .., _, _] = Cell::of_extended(index).read(fd)?.unwrap_or(0).to_le_bytes();
            bytes.put(&piece);
        }
        bytes.truncate(len);
    } else {
        let mut program = [ACCEPT; EXTENDED_INSTRUCTIONS];
        let mut len = EXTENDED_INSTRUCTIONS as socklen_t;
        // SAFETY: `program` has room for `len` instructions.
        unsafe { raw!(SYS_getsockopt, fd.0, SOL_SOCKET, libc::SO_GET_FILTER, program.as_mut_ptr(), &raw mut len) }?;
        for instruction in program.get(1..(len as usize).saturating_sub(1)).unwrap_or_default() {
            bytes.put(&instruction.constant.to_le_bytes());
        }
    }
    Ok(ExtendedState::decode(&bytes))
}
