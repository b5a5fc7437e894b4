//! The process's one open capture, which the program may close and a harness remove at any time.

use wire::frame;

use super::lock::Lock;
use super::{file, pipe};
use crate::config::{Location, Settings};
use crate::sys::errno::{EAGAIN, EEXIST, ENOENT, EPIPE};
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Errno, Fd, OwnedFd, Result, fs, lock, process, time};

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

impl Open {
    /// Opens the capture at a high descriptor, and takes its lock.
    pub fn new(
        shared_state: Option<&'static Common>,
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
            Self { location, fd: *fd, identity: fd.status()?.identity, token: 0, process: 0 }.lock(shared_state)?;
        if status.is_file() && status.size > 0 && !file::has_our_header(*fd)? {
            location.report("exists, and is not a pcap file of raw IP packets; leaving it alone");
            return Err(EEXIST);
        }
        fd.release();
        Ok((open, lock, status))
    }

    /// Writers on other networks do not share our lock, and one may be stopped just before it writes the header. So
    /// the header goes to its place at the start, where a second copy does no harm. That takes a descriptor without
    /// `O_APPEND`, which a process that has changed its root or user may be unable to open.
    #[cold]
    pub fn write_header(&self) -> Result<Status> {
        let header = frame::file_header();
        let is_ours = |file: &OwnedFd| file.status().is_ok_and(|it| it.identity == self.identity && it.is_file());
        let outcome = match fs::open(self.location.path, libc::O_WRONLY | libc::O_NONBLOCK).ok().filter(is_ours) {
            Some(file) => file.write_at(Data::of(&header), 0),
            None => pipe::write_all(self.fd, &header),
        };
        // Closing the second descriptor has dropped the kernel lock.
        lock::lock_byte(self.fd, self.token);
        outcome.inspect_err(|_| _ = self.fd.truncate(0))?;
        self.fd.status()
    }

    fn lock(mut self, shared_state: Option<&'static Common>) -> Result<(Self, Lock, Status)> {
        let is_ours = || self.fd.status().is_ok_and(|status| status.identity == self.identity);
        if self.process != process::memory_owner() && is_ours() {
            (self.token, self.process) = (time::random() as u32 >> 1 | 1, process::memory_owner());
            lock::lock_byte(self.fd, self.token);
        }
        let lock = Lock::take(shared_state, self.fd, self.identity, self.token);
        Ok((self, lock, self.fd.status()?))
    }

    /// `None` if the program has closed our descriptor, the harness has removed the file, or another is wanted.
    pub fn resume(self, shared_state: Option<&'static Common>, wanted: &Location) -> Option<(Self, Lock, Status)> {
        let resumed = self.lock(shared_state).ok().filter(|(.., status)| status.identity == self.identity)?;
        if resumed.2.links > 0 && (core::ptr::eq(self.location, wanted) || self.location.path == wanted.path) {
            return Some(resumed);
        }
        self.fd.close();
        None
    }
}
