//! The listener on which trapped calls arrive and are answered.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::io::{Errno, Result};
use wire::seccomp::Instruction;

/// A trapped call.
#[derive(Clone, Copy)]
pub struct Call {
    pub id: u64,
    pub thread: i32,
    pub number: i64,
    pub arguments: [u64; 6],
}

impl Call {
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reply {
    Value(i64),
    /// The call is not about one of our sockets, and the kernel makes it.
    Continue,
    /// The call has its answer already.
    Sent,
    /// It would block until the socket has these poll events, or for a connect that is pending, 0.
    Wait(i16),
}

pub fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

pub struct Listener(OwnedFd);

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Listener {
    /// Puts `filter` on the calling thread and on all that it starts from now on.
    pub fn install(filter: &[Instruction]) -> Result<Self> {
        const SET_FLAGS: libc::Ioctl = 0x4008_2104;
        const SYNC_WAKE_UP: u64 = 1;
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut().cast() };
        // Once the supervisor has a call, no signal may end it, or it could take effect twice.
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER
            | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
            | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        // SAFETY: the program is readable, and the descriptor is new.
        unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            let fd = libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program) as i32;
            if fd < 0 {
                return Err(last_errno());
            }
            // Before Linux 6.6 a trap is only slower.
            libc::ioctl(fd, SET_FLAGS, SYNC_WAKE_UP);
            Ok(Self(OwnedFd::from_raw_fd(fd)))
        }
    }

    /// # Safety
    /// `argument` is what the request takes.
    unsafe fn ask<T>(&self, request: libc::Ioctl, argument: &mut T) -> Result<i32> {
        // SAFETY: as promised.
        Some(unsafe { libc::ioctl(self.0.as_raw_fd(), request, std::ptr::from_mut(argument)) })
            .filter(|&result| result >= 0)
            .ok_or_else(last_errno)
    }

    /// `None` if the caller has given up meanwhile.
    pub fn receive(&self) -> Option<Call> {
        // SAFETY: the kernel wants a notification of all zeros, and fills it.
        let it = unsafe {
            let mut notification: libc::seccomp_notif = std::mem::zeroed();
            self.ask(libc::SECCOMP_IOCTL_NOTIF_RECV, &mut notification).ok().map(|_| notification)?
        };
        Some(Call { id: it.id, thread: it.pid as i32, number: it.data.nr.into(), arguments: it.data.args })
    }

    /// Whether the caller still waits, so that its thread's number is still its own.
    pub fn is_waiting(&self, call: &Call) -> bool {
        // SAFETY: the request takes the id.
        unsafe { self.ask(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut { call.id }) }.is_ok()
    }

    /// `Ok(None)` has the kernel make the call.
    pub fn answer(&self, call: &Call, outcome: Result<Option<i64>>) {
        let flags = if outcome == Ok(None) { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 } else { 0 };
        let (val, error) = outcome.map_or_else(|errno| (0, -errno.raw_os_error()), |value| (value.unwrap_or(0), 0));
        // SAFETY: the request takes a response. It fails only if the caller is dead.
        let _ = unsafe {
            self.ask(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut libc::seccomp_notif_resp { id: call.id, val, error, flags })
        };
    }

    /// Gives the caller a copy of `fd`, at the number `at` or else the lowest free one.
    pub fn hand_in(&self, call: &Call, fd: BorrowedFd<'_>, at: Option<i32>, close_on_exec: bool) -> Result<i32> {
        self.add(call, fd, at, close_on_exec, 0)
    }

    /// The same, with the number as the call's result. The caller runs on while we still have our copy.
    pub fn answer_with(&self, call: &Call, fd: BorrowedFd<'_>, at: Option<i32>, close_on_exec: bool) -> Result<Reply> {
        self.add(call, fd, at, close_on_exec, libc::SECCOMP_ADDFD_FLAG_SEND as u32).map(|_| Reply::Sent)
    }

    fn add(&self, call: &Call, fd: BorrowedFd<'_>, at: Option<i32>, close_on_exec: bool, flags: u32) -> Result<i32> {
        let mut request = libc::seccomp_notif_addfd {
            id: call.id,
            flags: flags | at.map_or(0, |_| libc::SECCOMP_ADDFD_FLAG_SETFD as u32),
            srcfd: fd.as_raw_fd() as u32,
            newfd: at.unwrap_or(0) as u32,
            newfd_flags: if close_on_exec { libc::O_CLOEXEC as u32 } else { 0 },
        };
        // SAFETY: the request takes this structure.
        unsafe { self.ask(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut request) }
    }
}
