//! The library, loaded beside the program and not in front of it.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_uint, c_void};
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use wire::tag::Tag;

use crate::notify::last_errno;
use crate::profile::Profile;

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

#[derive(Clone, Copy)]
pub struct Library {
    syscall: unsafe extern "C" fn(c_long, usize, usize, usize, usize, usize, usize) -> c_long,
    splice: unsafe extern "C" fn(c_int, usize, c_int, usize, usize, c_uint) -> isize,
    forget: extern "C" fn(c_int),
}

/// The tag of a wrapped socket.
pub(crate) fn tag(fd: BorrowedFd<'_>) -> Option<Tag> {
    let (mut word, mut len) = (0_u64, 8);
    // SAFETY: there is room for `len` bytes. The raw call gets past a library that is preloaded here too.
    unsafe {
        unix::marked(
            libc::SYS_getsockopt,
            &[
                fd.as_raw_fd() as usize,
                libc::SOL_SOCKET as usize,
                libc::SO_MAX_PACING_RATE as usize,
                &raw mut word as usize,
                &raw mut len as usize,
            ],
        )
    }
    .ok()?;
    Tag::decode(word)
}

impl Library {
    pub fn load(path: &Path) -> Result<Self> {
        let file = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the file is our library, whose exports have these signatures. Its calls to them must stay its own.
        unsafe {
            let handle = libc::dlopen(file.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL | libc::RTLD_DEEPBIND);
            let export = |name: &CStr| {
                let found = (!handle.is_null())
                    .then(|| libc::dlsym(handle, name.as_ptr()))
                    .filter(|address| !address.is_null());
                found.with_context(|| format!("cannot load {}", path.display()))
            };
            Ok(Self {
                syscall: std::mem::transmute::<*mut c_void, unsafe extern "C" fn(_, _, _, _, _, _, _) -> _>(export(
                    c"syscall",
                )?),
                splice: std::mem::transmute::<*mut c_void, unsafe extern "C" fn(_, _, _, _, _, _) -> _>(export(
                    c"splice",
                )?),
                forget: std::mem::transmute::<*mut c_void, extern "C" fn(_)>(export(
                    c"socket_wrapper_indicate_no_inet_fd",
                )?),
            })
        }
    }

    /// Runs `work` with the variables of `profile`. No other thread may use the environment meanwhile.
    pub(crate) fn under<T>(self, profile: &Profile, work: impl FnOnce() -> T) -> T {
        // SAFETY: the list ends in null and outlives its use.
        unsafe {
            let own = environ;
            environ = profile.environment.as_ptr();
            let outcome = work();
            environ = own;
            outcome
        }
    }

    /// Makes a system call as a program under the library would.
    ///
    /// # Safety
    /// Each pointer is what the call demands, or lies in the first page, where the library answers `EFAULT`.
    pub(crate) unsafe fn call(self, number: c_long, given: &[usize]) -> rustix::io::Result<i64> {
        let [a, b, c, d, e, f] = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
        // SAFETY: as promised.
        Some(unsafe { (self.syscall)(number, a, b, c, d, e, f) }).filter(|&result| result >= 0).ok_or_else(last_errno)
    }

    /// `getsockopt`, where the caller claims to have `room` bytes. Gives the value's length.
    pub(crate) fn get_option(
        self,
        fd: BorrowedFd<'_>,
        [level, name]: [c_int; 2],
        value: &mut [u8],
        room: i32,
    ) -> rustix::io::Result<usize> {
        let mut len = room.min(value.len() as i32);
        let arguments = [
            fd.as_raw_fd() as usize,
            level as usize,
            name as usize,
            value.as_mut_ptr() as usize,
            &raw mut len as usize,
        ];
        // SAFETY: there is room for `len` bytes.
        unsafe { self.call(libc::SYS_getsockopt, &arguments) }.map(|_| len as usize)
    }

    /// An option of up to `N` bytes.
    pub(crate) fn option<const N: usize>(self, fd: BorrowedFd<'_>, level: c_int, name: c_int) -> Option<[u8; N]> {
        let mut value = [0; N];
        self.get_option(fd, [level, name], &mut value, N as i32).ok().map(|_| value)
    }

    /// Has the library read the socket afresh, which moves a pending connect on and gives a new one its buffer.
    pub(crate) fn look(self, fd: BorrowedFd<'_>) {
        self.forget(fd.as_raw_fd());
        self.option::<4>(fd, libc::SOL_SOCKET, libc::SO_TYPE);
    }

    /// Another file is, or will be, at this number.
    pub(crate) fn forget(self, fd: c_int) {
        (self.forget)(fd);
    }

    /// Tells that the socket may be written to unseen, as a `splice` to it does.
    pub(crate) fn expose(self, fd: BorrowedFd<'_>) {
        // SAFETY: no pointers, and no bytes.
        unsafe { (self.splice)(-1, 0, fd.as_raw_fd(), 0, 0, 0) };
    }

    /// Closes a copy, and tidies up if it was the last.
    pub(crate) fn close(self, fd: OwnedFd) {
        // SAFETY: no pointers, and the descriptor is ours.
        let _ = unsafe { self.call(libc::SYS_close, &[fd.into_raw_fd() as usize]) };
    }
}
