//! The system underneath: the real libc functions, and thin safe wrappers.
//!
//! The program's own calls go on to the next library's function, where thread cancellation and other preloaded
//! libraries expect them. Our housekeeping makes raw system calls: no cancellation point, no faked answer, no errno.

pub mod arch;
mod arena;
pub mod epoll;
pub mod errno;
pub mod fd;
pub mod fs;
mod lock;
pub mod memory;
pub mod process;
pub mod real;
pub mod shared;
pub mod socket;
pub mod sync;
pub mod user;

pub use errno::{Errno, Result};
pub use fd::{Fd, OwnedFd};

/// Makes a raw system call. Needs `unsafe`; each argument is cast to a word.
macro_rules! raw {
    ($number:ident $(, $argument:expr)*) => {
        $crate::sys::arch::syscall(libc::$number, [$($argument as usize),*])
    };
}
pub(crate) use raw;
