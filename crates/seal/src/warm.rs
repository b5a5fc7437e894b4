//! Keeping what the library has learnt of a UDP socket from one call to the next.
//!
//! It remembers by descriptor number, and a copy that we kept open would hide the program's close. So each busy socket
//! has a number of its own, to which its copy is moved for the length of a call.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::process::{Resource, getrlimit};

use crate::library::Library;

const SLOTS: usize = 128;

pub struct Warm {
    first: i32,
    /// The inode and the profile that the library knows each number for.
    known: [(u64, usize); SLOTS],
}

impl Warm {
    pub fn new() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 14) as i32;
        Self { first: limit - SLOTS as i32, known: [(0, 0); SLOTS] }
    }

    /// Moves a copy of the socket `key` to its number, or if that is taken has the library forget the one that it has.
    pub fn place(&mut self, library: Library, copy: OwnedFd, key: (u64, usize)) -> OwnedFd {
        let slot = key.0 as usize % SLOTS;
        match rustix::io::fcntl_dupfd_cloexec(&copy, self.first + slot as i32) {
            Ok(moved) if moved.as_raw_fd() == self.first + slot as i32 => {
                if std::mem::replace(&mut self.known[slot], key) != key {
                    library.forget(moved.as_raw_fd());
                }
                moved
            }
            _ => self.cool(library, copy),
        }
    }

    /// Has the library forget the number of a copy that stays where it is.
    pub fn cool(&mut self, library: Library, copy: OwnedFd) -> OwnedFd {
        self.known.get_mut((copy.as_raw_fd() - self.first) as usize).into_iter().for_each(|known| *known = (0, 0));
        library.forget(copy.as_raw_fd());
        copy
    }
}
