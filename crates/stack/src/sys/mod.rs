//! The system underneath, as thin safe wrappers.
//!
//! Each is a raw system call that bears our seccomp mark. So no other library can fake its answer, it sets no errno,
//! and it is a cancellation point only where one is asked for.

pub mod arch;
pub mod arena;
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
pub mod once;
pub mod poll;
pub mod process;
pub mod ring;
pub mod runtime;
pub mod sandbox;
pub mod seqcell;
pub mod shared;
pub mod signal;
pub mod signal_free;
pub mod socket;
pub mod status;
pub mod store;
pub mod time;
pub mod user;
pub mod waker;

pub use errno::{Errno, Lookup, Result};
pub use fd::{Fd, OwnedFd};
