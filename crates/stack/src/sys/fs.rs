//! Calls on paths.

use core::ffi::{CStr, c_int};
use core::fmt::Write;

use wire::Buffer;
use wire::bytes::Reader;

use super::call::{self, raw};
use super::environment;
use super::errno::{EINVAL, ENOSYS, EOPNOTSUPP, EPERM, Result};
use super::fd::{Fd, OwnedFd};
use super::once::OnceNumber;
use super::status::Status;

const WORKING_DIRECTORY: Fd = Fd(libc::AT_FDCWD);
const SYS_FCHMODAT2: i64 = 452;

fn open_at(base: Fd, path: &CStr, flags: c_int, mode: u32) -> Result<OwnedFd> {
    // SAFETY: `path` is a C string.
    unsafe { raw!(SYS_openat, base.0, path.as_ptr(), flags | libc::O_CLOEXEC | libc::O_NOCTTY, mode) }.map(OwnedFd::new)
}

/// The status of what `path` leads to.
pub fn status(path: &CStr) -> Result<Status> {
    Status::of(WORKING_DIRECTORY.0, path, 0)
}

/// The status of the directory that holds `path`. Needs the stack of a signal-free scope.
#[inline(never)]
pub fn parent_status(path: &CStr) -> Result<Status> {
    let parent = path.to_bytes().iter().rposition(|&byte| byte == b'/').and_then(|slash| path.to_bytes().get(..=slash));
    let mut text = Buffer::<{ libc::PATH_MAX as usize }>::of(parent.unwrap_or(b"."));
    status(CStr::from_bytes_until_nul(text.put(&[0])).map_err(|_| EINVAL)?)
}

pub fn open(path: &CStr, flags: c_int) -> Result<OwnedFd> {
    open_at(WORKING_DIRECTORY, path, flags, 0)
}

/// Like `open`, and makes the file if there is none, with `mode` less the umask.
pub fn create(path: &CStr, flags: c_int, mode: u32) -> Result<OwnedFd> {
    open_at(WORKING_DIRECTORY, path, flags | libc::O_CREAT, mode)
}

pub fn working_directory(buffer: &mut [u8]) -> Result<&[u8]> {
    // SAFETY: `buffer` is writable.
    let len = unsafe { raw!(SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) }?;
    buffer.get(..len.saturating_sub(1)).filter(|path| path.starts_with(b"/")).ok_or(EINVAL)
}

/// A short path. No call here follows a link in its last component.
pub struct Path {
    pub base: Fd,
    /// Ends in NUL.
    text: Buffer<108>,
}

impl Path {
    /// `None` if the path is too long for a Unix address.
    #[inline]
    pub fn new(base: Option<Fd>, parts: &[&[u8]]) -> Option<Self> {
        let mut text = Buffer::new();
        parts.iter().for_each(|part| _ = text.put(part));
        (!text.put(&[0]).overflowed()).then_some(Self { base: base.unwrap_or(WORKING_DIRECTORY), text })
    }

    /// `/proc/thread-self/<table>/<fd>`. `/proc/self` has none once the main thread has left.
    pub fn of_descriptor(table: &str, fd: Fd) -> Self {
        let mut text = Buffer::new();
        let _ = write!(text, "/proc/thread-self/{table}/{}\0", fd.0);
        Self { base: WORKING_DIRECTORY, text }
    }

    /// The path without its NUL.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.text.split_last().map_or(&[], |(_, text)| text)
    }

    pub fn has_base(&self) -> bool {
        self.base != WORKING_DIRECTORY
    }

    fn c(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.text).unwrap_or_default()
    }

    pub fn status(&self) -> Result<Status> {
        Status::of(self.base.0, self.c(), libc::AT_SYMLINK_NOFOLLOW)
    }

    pub fn open(&self, flags: c_int) -> Result<OwnedFd> {
        open_at(self.base, self.c(), flags | libc::O_NOFOLLOW | libc::O_NONBLOCK, 0o600)
    }

    /// As much of the link's text as fits in `room`.
    pub fn read_link<'a>(&self, room: &'a mut [u8]) -> Result<&'a [u8]> {
        // SAFETY: the path is a C string, and `room` is writable.
        let len = unsafe { raw!(SYS_readlinkat, self.base.0, self.c().as_ptr(), room.as_mut_ptr(), room.len()) }?;
        Ok(room.get(..len).unwrap_or_default())
    }

    pub fn remove(&self) -> Result<()> {
        // SAFETY: the path is a C string.
        unsafe { raw!(SYS_unlinkat, self.base.0, self.c().as_ptr(), 0) }.map(drop)
    }

    /// Gives the file the further name `new`.
    pub fn link(&self, new: &Self) -> Result<()> {
        // SAFETY: the paths are C strings.
        unsafe { raw!(SYS_linkat, self.base.0, self.c().as_ptr(), new.base.0, new.c().as_ptr(), 0) }.map(drop)
    }

    /// Sets the permission bits of a socket's file.
    pub fn set_mode(&self, mode: u32) -> Result<()> {
        // valgrind prints a warning for each system call that it does not know.
        static UNDER_VALGRIND: OnceNumber = OnceNumber::new();
        let is_preloaded = || environment::variable(c"LD_PRELOAD").windows(9).any(|word| word == b"vgpreload").into();
        let outcome = if UNDER_VALGRIND.get_or(is_preloaded) != 0 {
            Err(ENOSYS)
        } else {
            let arguments = [self.base.0 as usize, self.c().as_ptr() as usize, mode as usize, 0x100];
            // SAFETY: the path is a C string; 0x100 is AT_SYMLINK_NOFOLLOW.
            unsafe { call::marked(SYS_FCHMODAT2, arguments) }.map(drop)
        };
        // Linux before 6.6 lacks the call, and a container's filter may answer EPERM to it.
        if matches!(outcome, Err(ENOSYS | EPERM)) { self.set_mode_by_descriptor(mode) } else { outcome }
    }

    #[cold]
    fn set_mode_by_descriptor(&self, mode: u32) -> Result<()> {
        let change = |path: &Self| {
            // SAFETY: the path is a C string.
            unsafe { raw!(SYS_fchmodat, path.base.0, path.c().as_ptr(), mode) }.map(drop)
        };
        let pinned = self.open(libc::O_PATH);
        if !pinned.as_ref().map_or_else(|_| self.status(), |file| file.status())?.is_socket() {
            return Err(EOPNOTSUPP);
        }
        // With no /proc or no free descriptor, the check above is all there is.
        pinned.and_then(|file| change(&Self::of_descriptor("fd", *file))).or_else(|_| change(self))
    }
}

/// Whether a signal or a debugger has stopped the process, as far as `/proc` tells.
pub fn is_stopped(process: i32) -> bool {
    let mut text = Buffer::new();
    let _ = write!(text, "/proc/{process}/stat\0");
    let mut start = [0; 64];
    let status = Path { base: WORKING_DIRECTORY, text }.open(libc::O_RDONLY);
    let Ok(start) = status.and_then(|file| file.read_at(&mut start, 0)) else { return false };
    // The state follows the program's name, which is in brackets and may contain anything.
    matches!(start.rsplit(|&byte| byte == b')').next(), Some([b' ', b'T' | b't', ..]))
}

/// Calls `visit` with the name of each entry in the open `directory`. Needs the stack of a signal-free scope.
pub fn for_each_entry(directory: Fd, mut visit: impl FnMut(&[u8])) -> Result<()> {
    let mut buffer = [0_u8; 8192];
    loop {
        // SAFETY: `buffer` is writable.
        let len = unsafe { raw!(SYS_getdents64, directory.0, buffer.as_mut_ptr(), buffer.len()) }?;
        if len == 0 {
            return Ok(());
        }
        let mut entries = Reader(buffer.get(..len).unwrap_or_default());
        let mut next = || {
            let len = entries.take(16).and_then(|_| entries.array()).map(u16::from_ne_bytes)?;
            CStr::from_bytes_until_nul(entries.take(usize::from(len).checked_sub(18)?)?.get(1..)?).ok()
        };
        while let Some(name) = next() {
            visit(name.to_bytes());
        }
    }
}

/// Calls `visit` with the start of each line of the open `file`. Needs the stack of a signal-free scope.
pub fn for_each_line(file: Fd, visit: &mut dyn FnMut(&Buffer<128>)) -> Result<()> {
    let mut buffer = [0; 4096];
    let mut line = Buffer::new();
    let mut position = 0;
    loop {
        let chunk = file.read_at(&mut buffer, position)?;
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            line.put(piece);
            if piece.ends_with(b"\n") {
                visit(&line);
                line.truncate(0);
            }
        }
        match chunk.len() {
            0 => return Ok(()),
            len => position += len as u64,
        }
    }
}
