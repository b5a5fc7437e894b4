//! Error numbers as a type.

use core::ffi::{CStr, c_char, c_int};
use core::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub c_int);

pub type Result<T> = core::result::Result<T, Errno>;

/// The answer of a look-up: found, absent, or failed. A failure says nothing about what is there.
pub type Lookup<T> = Result<Option<T>>;

/// Tells a file's absence from a failure to reach it.
#[inline]
pub fn found<T>(outcome: Result<T>) -> Lookup<T> {
    outcome.map(Some).or_else(|errno| if errno == ENOENT { Ok(None) } else { Err(errno) })
}

macro_rules! constants {
    ($($name:ident)*) => { $(pub const $name: Errno = Errno(libc::$name);)* };
}
constants! {
    EACCES EADDRINUSE EADDRNOTAVAIL EAFNOSUPPORT EAGAIN EALREADY EBADF ECONNABORTED ECONNREFUSED ECONNRESET
    EDESTADDRREQ EEXIST EFAULT EFBIG EINPROGRESS EINTR EINVAL EISCONN EMFILE EMSGSIZE ENAMETOOLONG ENETDOWN ENETUNREACH ENFILE ENOBUFS ENODEV ENOENT
    ENOMEM ENOPROTOOPT ENOSPC ENOSYS ENOTCONN ENOTDIR ENOTSOCK ENOTTY EOPNOTSUPP EPERM EPIPE EPROTONOSUPPORT EPROTOTYPE
    ETIMEDOUT
}

unsafe extern "C" {
    safe fn strerrordesc_np(number: c_int) -> *const c_char;
}

impl Errno {
    #[inline]
    pub fn last() -> Self {
        // SAFETY: every thread has an errno.
        Self(unsafe { *libc::__errno_location() })
    }

    #[inline]
    pub fn set(self) {
        // SAFETY: every thread has an errno.
        unsafe { *libc::__errno_location() = self.0 }
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = strerrordesc_np(self.0);
        if text.is_null() {
            return write!(out, "error {}", self.0);
        }
        // SAFETY: glibc returns a constant string.
        out.write_str(unsafe { CStr::from_ptr(text) }.to_str().unwrap_or_default())
    }
}

/// The result of a libc function that returns -1 and sets errno.
#[inline]
pub fn from_c(value: isize) -> Result<usize> {
    usize::try_from(value).map_err(|_| Errno::last())
}
