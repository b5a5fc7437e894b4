//! The thread that made a call: its descriptors and its memory. Nothing that it gives is trusted.

use std::fs;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use rustix::io::{Errno, Result};
use rustix::process::{self, Pid, PidfdFlags, PidfdGetfdFlags};

use crate::profile::Profile;

/// A place in the caller's memory, and its length.
pub type Part = (u64, usize);

/// A pointer that the library answers with `EFAULT`, at the point where Linux would.
pub const BAD_POINTER: usize = 8;

pub struct Caller {
    pub thread: i32,
    /// It never comes to mean another thread or process, as a number does.
    pub handle: OwnedFd,
    /// The handle is the thread's own, and so tells of its end. Before Linux 6.9 it is its process's.
    pub is_exact: bool,
    pub profile: Rc<Profile>,
}

fn process_of(thread: i32) -> Option<Pid> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let line = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"Tgid:"))?;
    Pid::from_raw(str::from_utf8(line).ok()?.trim().parse().ok()?)
}

impl Caller {
    pub fn open(thread: i32, profile: Rc<Profile>) -> Result<Self> {
        let of_thread = process::pidfd_open(
            Pid::from_raw(thread).ok_or(Errno::SRCH)?,
            PidfdFlags::from_bits_retain(libc::O_EXCL as u32),
        );
        let (handle, is_exact) = match of_thread {
            Err(Errno::INVAL) => {
                (process::pidfd_open(process_of(thread).ok_or(Errno::SRCH)?, PidfdFlags::empty())?, false)
            }
            outcome => (outcome?, true),
        };
        Ok(Self { thread, handle, is_exact, profile })
    }

    pub fn copy(&self, fd: i32) -> Result<OwnedFd> {
        process::pidfd_getfd(&self.handle, fd, PidfdGetfdFlags::empty())
    }

    pub fn is_free(&self, fd: i32) -> bool {
        self.copy(fd).is_err_and(|errno| errno == Errno::BADF)
    }

    pub fn is_alive(&self) -> bool {
        self.is_free(-1)
    }

    pub fn closes_on_exec(&self, fd: i32) -> bool {
        let info = fs::read_to_string(format!("/proc/{}/fdinfo/{fd}", self.thread)).unwrap_or_default();
        let flags = info.lines().find_map(|line| i32::from_str_radix(line.strip_prefix("flags:")?.trim(), 8).ok());
        flags.is_some_and(|flags| flags & libc::O_CLOEXEC != 0)
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: no pointers. The thread waits for our answer, so the number is still its own.
        unsafe { libc::syscall(libc::SYS_tkill, self.thread, signal) };
    }

    /// Whether a signal has come that would have ended a wait in the kernel. The thread then goes from an
    /// interruptible sleep to one that only death ends.
    pub fn is_signalled(&self) -> bool {
        let status = fs::read(format!("/proc/{0}/task/{0}/stat", self.thread)).unwrap_or_default();
        status.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" D"))
    }

    /// Moves `len` bytes at `local` from or to the parts, with `process_vm_readv` or `process_vm_writev`.
    ///
    /// # Safety
    /// The bytes may be used that way.
    unsafe fn transfer(&self, number: i64, local: *mut u8, len: usize, parts: &[Part]) -> Result<()> {
        let (own, theirs): (_, Vec<_>) =
            ([local as usize, len], parts.iter().map(|&(start, len)| [start as usize, len]).collect());
        let moved = if len == 0 {
            0
        } else {
            // SAFETY: as promised; the kernel checks the caller's side.

            unsafe { libc::syscall(number, self.thread, own.as_ptr(), 1_usize, theirs.as_ptr(), theirs.len(), 0_usize) }
        };
        if moved as usize == len { Ok(()) } else { Err(Errno::FAULT) }
    }

    pub fn gather(&self, parts: &[Part], room: &mut [u8]) -> Result<()> {
        // SAFETY: the room is writable.
        unsafe { self.transfer(libc::SYS_process_vm_readv, room.as_mut_ptr(), room.len(), parts) }
    }

    pub fn scatter(&self, parts: &[Part], bytes: &[u8]) -> Result<()> {
        // SAFETY: the bytes are only read.
        unsafe { self.transfer(libc::SYS_process_vm_writev, bytes.as_ptr().cast_mut(), bytes.len(), parts) }
    }

    /// The caller of this has bounded `len`.
    pub fn read(&self, start: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.gather(&[(start, len)], &mut bytes).map(|()| bytes)
    }

    pub fn array<const N: usize>(&self, start: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.gather(&[(start, N)], &mut bytes).map(|()| bytes)
    }

    pub fn write(&self, start: u64, bytes: &[u8]) -> Result<()> {
        self.scatter(&[(start, bytes.len())], bytes)
    }

    /// Stores as much of `address` as the length at `len_at` allows, and there its whole length.
    pub fn write_address(&self, address: &[u8], start: u64, len_at: u64) -> Result<()> {
        let room = usize::try_from(i32::from_ne_bytes(self.array(len_at)?)).map_err(|_| Errno::INVAL)?;
        let fitting = &address[..address.len().min(room)];
        self.scatter(&[(start, fitting.len()), (len_at, 4)], &[fitting, &(address.len() as u32).to_ne_bytes()].concat())
    }
}
