//! The entries of epoll sets. Only `/proc` lists them; see `Assumption::EpollListsItsEntries`.

use core::ffi::c_int;

use wire::hash::file_identity;

use super::call::raw;
use super::errno::{EEXIST, ENOENT, Result};
use super::fd::{Fd, OwnedFd};
use super::fs::{self, Path};
use super::{limits, signal_free};

/// The data of the entries that are the library's own. No program has a pointer or a counter with this value.
pub const OWN_DATA: u64 = 0xa753_7772_6170_5e1f;

/// One entry of a set.
#[derive(Clone, Copy)]
pub struct Entry {
    pub set: Fd,
    /// The number under which the file was added.
    pub fd: Fd,
    pub events: u32,
    pub data: u64,
}

impl Entry {
    pub fn idle(set: Fd, fd: Fd) -> Self {
        Self { set, fd, events: 0, data: OWN_DATA }
    }

    /// Reads a line such as `tfd: 5 events: 19 data: 5 pos:0 ino:61af sdev:7`, and gives the file's identity too.
    fn parse(set: Fd, line: &[u8]) -> Option<(Self, u64)> {
        let line = str::from_utf8(line).ok()?;
        let field =
            |label, radix| u64::from_str_radix(line.split_once(label)?.1.split_ascii_whitespace().next()?, radix).ok();
        let fd = Fd(field("tfd:", 10)? as c_int);
        let events = field("events:", 16)? as u32;
        let data = field("data:", 16)?;
        // The kernel's own form of a device number has 20 bits of minor.
        let device = field("sdev:", 16).map(|device| libc::makedev((device >> 20) as u32, device as u32 & 0xf_ffff))?;
        Some((Self { set, fd, events, data }, file_identity(device, field("ino:", 16)?)))
    }

    /// `EPOLL_CTL_ADD`, `EPOLL_CTL_MOD` or `EPOLL_CTL_DEL`.
    pub fn apply(&self, operation: c_int) -> Result<()> {
        let event = libc::epoll_event { events: self.events, u64: self.data };
        // SAFETY: the event is readable.
        unsafe { raw!(SYS_epoll_ctl, self.set.0, operation, self.fd.0, &raw const event) }.map(drop)
    }
}

/// Whether `set` has an entry for `fd`. Only trying to add one tells, so the program must be kept from doing so too.
pub fn holds(set: Fd, fd: Fd) -> bool {
    let entry = Entry { events: libc::EPOLLONESHOT as u32, ..Entry::idle(set, fd) };
    entry.apply(libc::EPOLL_CTL_ADD).and_then(|()| entry.apply(libc::EPOLL_CTL_DEL)) == Err(EEXIST)
}

/// Whether `fd` is an epoll set, as far as `/proc` tells.
pub fn is_set(fd: Fd) -> bool {
    signal_free::run(|| Path::of_descriptor("fd", fd).read_link(&mut [0; 64]) == Ok(b"anon_inode:[eventpoll]"))
}

/// Calls `visit` with each entry of `set` and the identity of its file. It may run in a helper of `limits`.
pub fn for_each_entry(set: Fd, mut visit: impl FnMut(Entry, u64)) -> Result<()> {
    signal_free::run(|| limits::despite(Some(set), || list(set, &mut visit)))
}

fn list(set: Fd, visit: &mut dyn FnMut(Entry, u64)) -> Result<()> {
    let listing = Path::of_descriptor("fdinfo", set).open(libc::O_RDONLY)?;
    fs::for_each_line(*listing, &mut |line| {
        if let Some((entry, file)) = Entry::parse(set, line) {
            visit(entry, file);
        }
    })
}

/// Runs `close`, which closes `fd`, and tells whether that was the last descriptor of its open file anywhere.
/// See `Assumption::EpollSeesTheLastClose`.
pub fn watch_close<T>(fd: Fd, close: impl FnOnce() -> T) -> (T, Result<bool>) {
    // SAFETY: no pointers.
    let set = limits::lifting(|| unsafe { raw!(SYS_epoll_create1, libc::EPOLL_CLOEXEC) }).map(OwnedFd::new);
    // Released, because `close` is a cancellation point.
    let set = set.and_then(|set| Entry::idle(*set, fd).apply(libc::EPOLL_CTL_ADD).map(|()| set.release()));
    let result = close();
    let mut empty = true;
    let listed = set.and_then(|set| (for_each_entry(set, |_, _| empty = false), set.close()).0);
    (result, listed.map(|()| empty))
}

/// Runs `replace`, which puts `new` at the numbers of the open file `old`, and has this process's sets follow.
/// What `hold` gives keeps the program from closing a number. Needs the stack of a signal-free scope.
pub fn follow<T, H>(old: Fd, new: Fd, hold: impl Fn(Fd) -> Option<H>, replace: impl FnOnce() -> T) -> T {
    let mut moved = [const { None }; 256];
    let mut places = moved.iter_mut();
    let wanted = old.status().map(|status| status.identity);
    let mut search = |number: &[u8]| {
        let set = str::from_utf8(number).ok()?.parse().map(Fd).ok()?;
        // No set holds the new file yet, and anything but a set gives another error.
        Entry::idle(set, new).apply(libc::EPOLL_CTL_DEL).err().filter(|&errno| errno == ENOENT)?;
        let mut take_out = |entry: Entry, file| {
            if Ok(file) == wanted
                && let Some(held) = hold(set).zip(hold(entry.fd))
                && entry.fd.status().map(|status| status.identity) == wanted
                && let Some(place) = places.next()
            {
                *place = entry.apply(libc::EPOLL_CTL_DEL).ok().map(|()| (entry, held));
            }
        };
        limits::lifting(|| list(set, &mut take_out)).ok()
    };
    let descriptors = limits::lifting(|| fs::open(c"/proc/thread-self/fd", libc::O_RDONLY));
    let _ = descriptors.and_then(|descriptors| fs::for_each_entry(*descriptors, |number| _ = search(number)));
    let result = replace();
    for (entry, _) in moved.iter().flatten() {
        let _ = entry.apply(libc::EPOLL_CTL_ADD);
    }
    result
}
