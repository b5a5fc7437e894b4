//! Error numbers as a type.

use core::ffi::c_int;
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
    ENOEXEC ENOMEM ENOPROTOOPT ENOSPC ENOSYS ENOTCONN ENOTDIR ENOTSOCK ENOTTY EOPNOTSUPP EPERM EPIPE EPROTONOSUPPORT EPROTOTYPE
    ETIMEDOUT
}

/// The texts of the first error numbers, in their order.
const TEXTS: &str = "Success|Operation not permitted|No such file or directory|No such process|Interrupted system call|\
    Input/output error|No such device or address|Argument list too long|Exec format error|Bad file descriptor|\
    No child processes|Resource temporarily unavailable|Cannot allocate memory|Permission denied|Bad address|\
    Block device required|Device or resource busy|File exists|Invalid cross-device link|No such device|Not a directory|\
    Is a directory|Invalid argument|Too many open files in system|Too many open files|Inappropriate ioctl for device|\
    Text file busy|File too large|No space left on device|Illegal seek|Read-only file system|Too many links|Broken pipe|\
    Numerical argument out of domain|Numerical result out of range|Resource deadlock avoided|File name too long|\
    No locks available|Function not implemented|Directory not empty|Too many levels of symbolic links";
/// The same from `ENOTSOCK` on.
const SOCKET_TEXTS: &str = "Socket operation on non-socket|Destination address required|Message too long|\
    Protocol wrong type for socket|Protocol not available|Protocol not supported|Socket type not supported|\
    Operation not supported|Protocol family not supported|Address family not supported by protocol|\
    Address already in use|Cannot assign requested address|Network is down|Network is unreachable|\
    Network dropped connection on reset|Software caused connection abort|Connection reset by peer|\
    No buffer space available|Transport endpoint is already connected|Transport endpoint is not connected|\
    Cannot send after transport endpoint shutdown|Too many references: cannot splice|Connection timed out|\
    Connection refused|Host is down|No route to host|Operation already in progress|Operation now in progress|\
    Stale file handle|Structure needs cleaning|Not a XENIX named type file|No XENIX semaphores available|\
    Is a named type file|Remote I/O error|Disk quota exceeded";

impl fmt::Display for Errno {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (texts, first) = if self.0 < libc::ENOTSOCK { (TEXTS, 0) } else { (SOCKET_TEXTS, libc::ENOTSOCK) };
        match texts.split('|').nth((self.0 - first) as usize) {
            Some(text) => out.write_str(text),
            None => write!(out, "error {}", self.0),
        }
    }
}
