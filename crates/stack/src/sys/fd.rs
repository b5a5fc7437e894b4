//! Calls on any descriptor.

use core::ffi::c_int;
use core::ops::Deref;

use super::call::raw;
use super::errno::{EFBIG, ENOSPC, EOPNOTSUPP, EPIPE, Result};
use super::signal;
use super::status::Status;
use super::user::Data;

pub const SIOCATMARK: u32 = 0x8905;

/// A descriptor number that somebody else owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fd(pub c_int);

/// A descriptor of ours, closed when it is dropped.
pub struct OwnedFd(Fd);

impl OwnedFd {
    /// Takes over the result of a system call.
    pub fn new(number: usize) -> Self {
        Self(Fd(number as c_int))
    }

    pub fn release(self) -> Fd {
        core::mem::ManuallyDrop::new(self).0
    }
}

impl Deref for OwnedFd {
    type Target = Fd;

    fn deref(&self) -> &Fd {
        &self.0
    }
}

impl Drop for OwnedFd {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Fd {
    pub const STDERR: Self = Self(2);

    /// Whether the standard streams use this number.
    pub fn is_standard(self) -> bool {
        (0..=2).contains(&self.0)
    }

    pub fn close(self) {
        // SAFETY: no pointers.
        let _ = unsafe { raw!(SYS_close, self.0) };
    }

    /// An `fcntl` whose argument is a number.
    pub fn control(self, command: c_int, argument: usize) -> Result<usize> {
        // SAFETY: the commands used here take no pointer.
        unsafe { raw!(SYS_fcntl, self.0, command, argument) }
    }

    pub fn is_nonblocking(self) -> bool {
        self.control(libc::F_GETFL, 0).is_ok_and(|flags| flags as c_int & libc::O_NONBLOCK != 0)
    }

    pub fn set_nonblocking(self, on: bool) -> Result<()> {
        let flags = self.control(libc::F_GETFL, 0)? & !(libc::O_NONBLOCK as usize);
        self.control(libc::F_SETFL, flags | if on { libc::O_NONBLOCK as usize } else { 0 }).map(drop)
    }

    /// Makes `target` a copy of this descriptor, with the flags that `target` has now.
    pub fn replace(self, target: Self) -> Result<()> {
        self.control(libc::F_SETFL, target.control(libc::F_GETFL, 0)?)?;
        let flags = if target.control(libc::F_GETFD, 0)? == 0 { 0 } else { libc::O_CLOEXEC };
        // SAFETY: no pointers.
        unsafe { raw!(SYS_dup3, self.0, target.0, flags) }.map(drop)
    }

    /// A copy at a number that few programs reach. A higher one would grow the kernel's table, up to whose end `select`
    /// reads and writes, and programs give it a count that is larger than their sets.
    pub fn copy_high(self) -> Result<OwnedFd> {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        unsafe { raw!(SYS_prlimit64, 0, libc::RLIMIT_NOFILE, 0, &raw mut limit) }?;
        let top = limit.rlim_cur.min(libc::FD_SETSIZE as u64) as usize;
        let copy = |lowest| self.control(libc::F_DUPFD_CLOEXEC, lowest);
        copy(top.saturating_sub(8)).or_else(|_| copy(top / 2)).map(OwnedFd::new)
    }

    pub fn status(self) -> Result<Status> {
        Status::of(self.0, c"", libc::AT_EMPTY_PATH)
    }

    /// Tells a socket from all others.
    pub fn inode(self) -> Result<u64> {
        // SAFETY: all zeros is a valid `stat`, which the kernel fills.
        unsafe {
            let mut status: libc::stat = core::mem::zeroed();
            raw!(SYS_fstat, self.0, &raw mut status).map(|_| status.st_ino)
        }
    }

    /// The capacity of a pipe.
    pub fn pipe_size(self) -> Result<usize> {
        self.control(libc::F_GETPIPE_SZ, 0)
    }

    pub fn set_pipe_size(self, size: usize) -> Result<usize> {
        self.control(libc::F_SETPIPE_SZ, size)
    }

    /// The bytes that this socket has yet to read.
    pub fn unread(self) -> usize {
        self.count(libc::FIONREAD) as usize
    }

    /// Whether the next byte to read is the urgent one.
    pub fn is_at_mark(self) -> bool {
        self.count(SIOCATMARK as libc::Ioctl) != 0
    }

    /// Whether the kernel holds data that this socket's peer has yet to read.
    pub fn has_undelivered(self) -> bool {
        self.charge() > 1
    }

    /// What this socket is charged for the data that its peer has yet to read.
    pub fn charge(self) -> usize {
        self.count(libc::TIOCOUTQ) as usize
    }

    fn count(self, request: libc::Ioctl) -> c_int {
        let mut count = 0;
        // SAFETY: both requests write one int.
        let _ = unsafe { raw!(SYS_ioctl, self.0, request, &raw mut count) };
        count
    }

    pub fn read_at(self, buffer: &mut [u8], position: u64) -> Result<&[u8]> {
        // SAFETY: `buffer` is writable.
        let len = unsafe { raw!(SYS_pread64, self.0, buffer.as_mut_ptr(), buffer.len(), position) }?;
        Ok(buffer.get(..len).unwrap_or_default())
    }

    /// Writes all of `data`. Only in a signal-free scope.
    pub fn write_at(self, data: Data<'_>, position: u64) -> Result<()> {
        let parts = data.parts();
        // SAFETY: the kernel checks the parts, and only reads them.
        let written = quietly(unsafe { raw!(SYS_pwritev, self.0, parts.as_ptr(), parts.len(), position, 0) })?;
        if written == data.len() { Ok(()) } else { Err(ENOSPC) }
    }

    /// Writes what it can. Only in a signal-free scope.
    pub fn write(self, bytes: &[u8]) -> Result<usize> {
        // SAFETY: `bytes` is readable.
        quietly(unsafe { raw!(SYS_write, self.0, bytes.as_ptr(), bytes.len()) })
    }

    pub fn seek(self, offset: i64, whence: c_int) -> Result<u64> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_lseek, self.0, offset, whence) }.map(|position| position as u64)
    }

    pub fn truncate(self, len: u64) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_ftruncate, self.0, len) }.map(drop)
    }

    /// Gives the file `len` bytes, and the blocks for them, so that no store to a mapping can find the disk full.
    /// Only in a signal-free scope.
    pub fn reserve(self, len: u64) -> Result<()> {
        // SAFETY: no pointers.
        match quietly(unsafe { raw!(SYS_fallocate, self.0, 0, 0, len) }) {
            // SAFETY: no pointers.
            Err(EOPNOTSUPP) => quietly(unsafe { raw!(SYS_ftruncate, self.0, len) }),
            outcome => outcome,
        }
        .map(drop)
    }

    /// Sets disk space aside for later appends, if there is some. Only in a signal-free scope.
    pub fn reserve_beyond_end(self, start: u64, len: u64) {
        // SAFETY: no pointers.
        let _ = quietly(unsafe { raw!(SYS_fallocate, self.0, libc::FALLOC_FL_KEEP_SIZE, start, len) });
    }

    /// Writes two buffers as one. The caller knows that no limit on a file's size can raise a signal.
    #[inline]
    pub fn write_pair(self, parts: [&[u8]; 2]) -> Result<usize> {
        let parts = parts.map(|part| libc::iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len: part.len() });
        // SAFETY: both are readable.
        unsafe { raw!(SYS_writev, self.0, parts.as_ptr(), parts.len()) }
    }

    /// `None` leaves the user as it is.
    pub fn set_owner(self, user: Option<u32>, group: u32) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_fchown, self.0, user.unwrap_or(u32::MAX), group) }.map(drop)
    }

    /// Throws away what a pipe holds.
    pub fn drain(self) {
        let mut bin = [0_u8; 4096];
        // SAFETY: `bin` is writable.
        while matches!(unsafe { raw!(SYS_read, self.0, bin.as_mut_ptr(), bin.len()) }, Ok(1..)) {}
    }

    pub fn set_mode(self, mode: u32) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_fchmod, self.0, mode) }.map(drop)
    }

    pub fn enter(self) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_fchdir, self.0) }.map(drop)
    }
}

/// Keeps a failed write of ours from killing the host with the signal that comes with it.
fn quietly(outcome: Result<usize>) -> Result<usize> {
    match outcome {
        Err(EFBIG) => signal::discard(libc::SIGXFSZ),
        Err(EPIPE) => signal::discard(libc::SIGPIPE),
        _ => {}
    }
    outcome
}
