//! One call on its way, and the descriptors that pass between the caller and us for it.

use std::cell::Cell;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, OFlags};
use rustix::io::{Errno, Result};
use wire::tag::Kind;

use crate::caller::Caller;
use crate::filter::{WATCHED, is_watched};
use crate::library::Library;
use crate::notify::{Call, Listener, Reply};

#[derive(Clone, Copy)]
pub struct Errand<'a> {
    pub call: &'a Call,
    pub caller: &'a Caller,
    pub listener: &'a Listener,
    pub library: Library,
}

pub fn inode(fd: impl AsFd) -> u64 {
    fs::fstat(fd).map_or(0, |status| status.st_ino)
}

pub fn blocks(fd: BorrowedFd<'_>) -> bool {
    fs::fcntl_getfl(fd).is_ok_and(|flags| !flags.contains(OFlags::NONBLOCK))
}

/// Runs `work` while the socket does not block, for the calls that have no flag for that.
pub fn without_blocking<T>(fd: BorrowedFd<'_>, work: impl FnOnce() -> T) -> T {
    let _ = rustix::io::ioctl_fionbio(fd, true);
    let outcome = work();
    let _ = rustix::io::ioctl_fionbio(fd, false);
    outcome
}

thread_local! {
    /// Where the search for a free number goes on in each range. Taking turns, it seldom tries one in use.
    static NEXT: [Cell<i32>; 2] = const { [Cell::new(0), Cell::new(0)] };
}

impl Errand<'_> {
    /// A free number in a watched range. The kernel gives out the lowest, so with free ones just below the range, no
    /// other thread can take this one before we do.
    fn watched_number(&self, which: usize, least: i32) -> Option<i32> {
        let range = &WATCHED[which];
        if ![1, 32].into_iter().all(|below| self.caller.is_free(range.start - below)) {
            return None;
        }
        let mut turns = range
            .clone()
            .map(|_| NEXT.with(|next| range.start + next[which].replace((next[which].get() + 1) % range.len() as i32)));
        turns.find(|&fd| fd >= least && self.caller.is_free(fd))
    }

    fn hand_in_watched(&self, fd: BorrowedFd<'_>, least: i32, close_on_exec: bool) -> Option<i32> {
        let hand_in = |at| self.listener.hand_in(self.call, fd, Some(at), close_on_exec).ok();
        (0..WATCHED.len()).find_map(|which| hand_in(self.watched_number(which, least)?))
    }

    /// Gives the caller a new socket, and its number as the result.
    pub fn give(&self, socket: OwnedFd, kind: Kind, close_on_exec: bool) -> Result<Reply> {
        let needs_watching = kind != Kind::Tcp || self.caller.profile.watches_streams();
        // A new stream is of no use before its next trapped call, and our copy is gone by then.
        if !needs_watching && self.call.number == libc::SYS_socket {
            self.library.forget(socket.as_raw_fd());
            return self.listener.answer_with(self.call, socket.as_fd(), None, close_on_exec);
        }
        let watched = needs_watching.then(|| self.hand_in_watched(socket.as_fd(), 0, close_on_exec)).flatten();
        if needs_watching && watched.is_none() {
            self.library.expose(socket.as_fd());
        }
        let number = watched.map_or_else(|| self.listener.hand_in(self.call, socket.as_fd(), None, close_on_exec), Ok);
        self.library.forget(socket.as_raw_fd());
        number.map(|number| Reply::Value(number.into()))
    }

    /// `dup` and its kin, on a watched number. A copy that the caller places elsewhere is written to unseen.
    pub fn copy(&self, socket: BorrowedFd<'_>) -> Reply {
        let (call, anywhere) = (self.call, |least, close_on_exec| self.hand_in_watched(socket, least, close_on_exec));
        let made = match call.number {
            libc::SYS_dup => anywhere(0, false),
            libc::SYS_fcntl if call.int(2) >= 0 => anywhere(call.int(2), call.int(1) == libc::F_DUPFD_CLOEXEC),
            _ if is_watched(call.int(1)) => return Reply::Continue,
            _ => None,
        };
        if made.is_none() {
            self.library.expose(socket);
        }
        made.map_or(Reply::Continue, |number| Reply::Value(number.into()))
    }

    /// For a `sendmsg` on a Unix socket. A watched socket that it passes will arrive at a number that is not.
    pub fn expose_enclosed(&self) {
        let field = |offset: usize| {
            self.caller.array(self.call.arguments[1].wrapping_add(offset as u64)).map_or(0, u64::from_ne_bytes)
        };
        let len = field(offset_of!(libc::msghdr, msg_controllen)).min(2048) as usize;
        let control = if len == 0 {
            Vec::new()
        } else {
            self.caller.read(field(offset_of!(libc::msghdr, msg_control)), len).unwrap_or_default()
        };
        let rights = wire::control::messages(&control)
            .flatten()
            .filter(|it| (it.level, it.kind) == (libc::SOL_SOCKET, libc::SCM_RIGHTS));
        let numbers = rights.flat_map(|message| message.data.as_chunks().0).map(|&fd| i32::from_ne_bytes(fd));
        for copy in numbers.filter(|&fd| is_watched(fd)).filter_map(|fd| self.caller.copy(fd).ok()) {
            self.library.forget(copy.as_raw_fd());
            self.library.under(&self.caller.profile, || self.library.expose(copy.as_fd()));
            self.library.forget(copy.as_raw_fd());
        }
    }

    /// Puts a harmless file at one of the caller's numbers.
    fn blank(&self, fd: i32) {
        let filler = fs::open("/", OFlags::RDONLY | OFlags::CLOEXEC, fs::Mode::empty());
        let _ = filler.and_then(|filler| self.listener.hand_in(self.call, filler.as_fd(), Some(fd), true));
    }

    /// The library must close the last copy, to free the name and record the end. So the caller's goes first.
    pub fn close(&self, socket: OwnedFd) -> Reply {
        self.blank(self.call.int(0));
        self.library.close(socket);
        Reply::Continue
    }

    /// The caller's numbers for the socket with this inode, and whether each closes on `exec`.
    fn numbers_of(&self, inode: u64) -> Vec<(i32, bool)> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.caller.thread)).into_iter().flatten().flatten();
        let is_it = |entry: &std::fs::DirEntry| {
            std::fs::read_link(entry.path()).is_ok_and(|link| link.as_os_str() == &*format!("socket:[{inode}]"))
        };
        entries
            .filter(is_it)
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .map(|fd| (fd, self.caller.closes_on_exec(fd)))
            .collect()
    }

    /// Where TCP starts over, the library puts a new Unix socket in the place of our copy, which has the inode `old`.
    /// This runs `work` and then does the same in the caller. If the new socket will need the `port` of the old one, the
    /// caller must let go of that first.
    pub fn renewing(
        &self,
        socket: BorrowedFd<'_>,
        old: u64,
        port: bool,
        work: impl FnOnce() -> Result<Reply>,
    ) -> Result<Reply> {
        let taken = port.then(|| self.numbers_of(old));
        taken.iter().flatten().for_each(|&(fd, _)| self.blank(fd));
        let reply = work();
        let numbers = taken.or_else(|| (inode(socket) != old).then(|| self.numbers_of(old))).unwrap_or_default();
        numbers
            .into_iter()
            .try_for_each(|(fd, closes)| self.listener.hand_in(self.call, socket, Some(fd), closes).map(drop))
            .map_err(|_| Errno::NOBUFS)
            .and(reply)
    }
}
