//! The system underneath: the real libc functions, and thin safe wrappers.
//!
//! A call that is not about a wrapped socket goes on to the next library's function. All else is a raw system call
//! that bears our seccomp mark: no faked answer, no errno, and a cancellation point only where one is asked for.

pub mod arch;
mod arena;
pub mod call;
pub mod diag;
pub mod environment;
pub mod epoll;
pub mod errno;
pub mod fd;
pub mod fs;
pub mod limits;
pub mod lock;
pub mod memory;
pub mod mutex;
pub mod poll;
pub mod process;
pub mod real;
pub mod ring;
pub mod sandbox;
pub mod section;
pub mod seqcell;
pub mod shared;
pub mod signal;
pub mod socket;
pub mod status;
pub mod stdio;
pub mod store;
mod symbols;
pub mod time;
pub mod user;
pub mod waker;

pub use errno::{Errno, Lookup, Result};
pub use fd::{Fd, OwnedFd};
