//! What epoll sets know of an open file. Only `/proc` lists their entries.

use core::ffi::c_int;

use wire::Buffer;
use wire::bytes::file_identity;

use super::errno::ENOENT;
use super::fs::{self, Path};
use super::{Fd, OwnedFd, Result, raw};

/// One entry of a set.
#[derive(Clone, Copy)]
struct Registration {
    set: Fd,
    /// The number under which the file was added.
    fd: Fd,
    event: libc::epoll_event,
}

impl Registration {
    fn idle(set: Fd, fd: Fd) -> Self {
        Self { set, fd, event: libc::epoll_event { events: 0, u64: 0 } }
    }

    /// Reads a line such as `tfd: 5 events: 19 data: 5 pos:0 ino:61af sdev:7`, and gives the file's identity too.
    fn parse(set: Fd, line: &[u8]) -> Option<(Self, u64)> {
        let line = str::from_utf8(line).ok()?;
        let field =
            |label, radix| u64::from_str_radix(line.split_once(label)?.1.split_ascii_whitespace().next()?, radix).ok();
        let event = libc::epoll_event { events: field("events:", 16)? as u32, u64: field("data:", 16)? };
        // The kernel's own form of a device number has 20 bits of minor.
        let device = field("sdev:", 16).map(|device| libc::makedev((device >> 20) as u32, device as u32 & 0xf_ffff))?;
        Some((Self { set, fd: Fd(field("tfd:", 10)? as c_int), event }, file_identity(device, field("ino:", 16)?)))
    }

    fn apply(&self, operation: c_int) -> Result<()> {
        // SAFETY: the event is readable.
        unsafe { raw!(SYS_epoll_ctl, self.set.0, operation, self.fd.0, &raw const self.event) }.map(drop)
    }
}

/// Calls `visit` with each entry of `set` and the identity of its file.
fn for_each_registration(set: Fd, mut visit: impl FnMut(Registration, u64)) -> Result<()> {
    let listing = Path::of_descriptor("fdinfo", set).open(libc::O_RDONLY)?;
    let (mut buffer, mut line, mut position) = ([0; 512], Buffer::<128>::new(), 0);
    loop {
        let chunk = listing.read_at(&mut buffer, position)?;
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            line.put(piece);
            if piece.ends_with(b"\n") {
                Registration::parse(set, &line).into_iter().for_each(|(entry, file)| visit(entry, file));
                line.truncate(0);
            }
        }
        match chunk.len() {
            0 => return Ok(()),
            len => position += len as u64,
        }
    }
}

/// Runs `close`, which closes `fd`, and tells whether that was the last descriptor of its open file anywhere.
pub fn watch_close<T>(fd: Fd, close: impl FnOnce() -> T) -> (T, bool) {
    // SAFETY: no pointers.
    let set = unsafe { raw!(SYS_epoll_create1, libc::EPOLL_CLOEXEC) }.map(OwnedFd::new);
    // A set forgets a file when its last descriptor goes.
    let set = set.and_then(|set| Registration::idle(*set, fd).apply(libc::EPOLL_CTL_ADD).map(|()| set));
    let (result, mut empty) = (close(), true);
    let listed = set.and_then(|set| for_each_registration(*set, |_, _| empty = false));
    (result, listed.is_ok() && empty)
}

/// Runs `replace`, which puts `new` at the numbers of the open file `old`, and has this process's sets follow.
pub fn follow<T>(old: Fd, new: Fd, replace: impl FnOnce() -> T) -> T {
    let mut moved = [None; 16];
    let (mut places, wanted) = (moved.iter_mut(), old.status().map(|status| status.identity));
    let mut search = |number: &[u8]| {
        let set = str::from_utf8(number).ok()?.parse().map(Fd).ok()?;
        // No set holds the new file yet, and anything but a set gives another error.
        Registration::idle(set, new).apply(libc::EPOLL_CTL_DEL).err().filter(|&errno| errno == ENOENT)?;
        let take_out = |entry: Registration, file| {
            if let Some(place) = (Ok(file) == wanted).then(|| places.next()).flatten() {
                *place = entry.apply(libc::EPOLL_CTL_DEL).ok().map(|()| entry);
            }
        };
        for_each_registration(set, take_out).ok()
    };
    let descriptors = fs::open(c"/proc/self/fd", libc::O_RDONLY);
    let _ = descriptors.and_then(|descriptors| fs::for_each_entry(*descriptors, |number| _ = search(number)));
    let result = replace();
    moved.iter().flatten().for_each(|entry| _ = entry.apply(libc::EPOLL_CTL_ADD));
    result
}
