//! The process's one open capture, which the program may close and a harness remove at any time.

use wire::frame;

use super::lock::Lock;
use super::{file, pipe};
use crate::config::{Location, Settings};
use crate::sys::errno::{EAGAIN, EEXIST, ENOENT, EPIPE};
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::{Errno, Fd, Result, fs, lock, process, time};

#[derive(Clone, Copy)]
pub struct Open {
    pub location: &'static Location,
    pub fd: Fd,
    pub identity: u64,
    /// What stands for us in a `Lock`, and the process that holds the kernel lock behind it.
    pub token: u32,
    pub process: i32,
}

#[cold]
pub fn report(location: &Location, errno: Errno) {
    match errno {
        EPIPE => location.report("nobody reads this pipe; packets are left out until somebody does"),
        EAGAIN => location.report("its reader is too far behind; packets are left out until it catches up"),
        _ => location.report(errno),
    }
}

/// Under the kernel's lock too, since writers on other networks, or with no hints yet, do not share ours.
#[cold]
pub fn write_header(fd: Fd) -> Result<Status> {
    let _alone = lock::exclude_processes(fd);
    if fd.status()?.size == 0 {
        pipe::write_all(fd, &frame::file_header()).inspect_err(|_| _ = fd.truncate(0))?;
    }
    fd.status()
}

impl Open {
    /// Opens the capture at a high descriptor, and takes its lock.
    pub fn new(
        hints: Option<&'static Common>,
        settings: &Settings,
        location: &'static Location,
    ) -> Result<(Self, Lock, Status)> {
        let flags = libc::O_RDWR | libc::O_APPEND | libc::O_NONBLOCK;
        let low = match fs::status(location.path) {
            Ok(status) if status.is_pipe() => pipe::open(location),
            Err(ENOENT) => file::create(settings, location, flags),
            _ => fs::open(location.path, flags),
        }?;
        let fd = low.copy_high()?;
        // Closing any copy later would drop the kernel lock.
        drop(low);
        let (open, lock, status) =
            Self { location, fd: *fd, identity: fd.status()?.identity, token: 0, process: 0 }.lock(hints)?;
        if status.is_file() && status.size > 0 && !file::has_our_header(*fd)? {
            location.report("exists, and is not a pcap file of raw IP packets; leaving it alone");
            return Err(EEXIST);
        }
        fd.release();
        Ok((open, lock, status))
    }

    fn lock(mut self, hints: Option<&'static Common>) -> Result<(Self, Lock, Status)> {
        let is_ours = || self.fd.status().is_ok_and(|status| status.identity == self.identity);
        if self.process != process::memory_owner() && is_ours() {
            (self.token, self.process) = (time::random() as u32 >> 1 | 1, process::memory_owner());
            lock::lock_byte(self.fd, self.token);
        }
        let lock = Lock::take(hints, self.fd, self.identity, self.token);
        Ok((self, lock, self.fd.status()?))
    }

    /// `None` if the program has closed our descriptor, the harness has removed the file, or another is wanted.
    pub fn resume(self, hints: Option<&'static Common>, wanted: &Location) -> Option<(Self, Lock, Status)> {
        let resumed = self.lock(hints).ok().filter(|(.., status)| status.identity == self.identity)?;
        if resumed.2.links > 0 && (core::ptr::eq(self.location, wanted) || self.location.path == wanted.path) {
            return Some(resumed);
        }
        self.fd.close();
        None
    }
}
