//! How an operation can end: handled, passed through, or with an error.

use crate::socket::Socket;
use crate::sys::{Errno, Fd};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// The call is not ours to answer, and goes on to the real function.
    PassThrough,
    Failed(Errno),
}

pub type Outcome<T> = Result<T, Stop>;

impl From<Errno> for Stop {
    #[inline(always)]
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

/// The socket at `fd`, if it is ours.
#[inline(always)]
pub fn ours(fd: Fd) -> Outcome<Socket> {
    Socket::look(fd).ok_or(Stop::PassThrough)
}
