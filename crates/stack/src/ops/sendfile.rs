//! `sendfile` to a socket whose traffic must pass through our hands.

use super::message::Outgoing;
use super::outcome::{Outcome, Stop};
use super::transfer;
use crate::socket::Socket;
use crate::sys::errno::EINVAL;
use crate::sys::memory::Scratch;
use crate::sys::user::Data;
use crate::sys::{Errno, Fd, poll};
use crate::table::{self, Class};

const CHUNK: usize = 1 << 16;

/// Sends `count` bytes of `file` from `offset`, or else from its position, which then moves on.
pub fn sendfile(fd: Fd, file: Fd, offset: Option<i64>, count: usize) -> Outcome<usize> {
    if table::class(fd) == Class::Young {
        Socket::look(fd);
    }
    // The kernel is quicker, as long as there is nothing to record and no failure to translate.
    if matches!(table::class(fd), Class::Stream | Class::Connection) && poll::events(fd) & libc::POLLHUP == 0 {
        return Err(Stop::PassThrough);
    }
    let unfit = |errno: Errno| if matches!(errno.0, libc::ESPIPE | libc::EISDIR) { EINVAL } else { errno };
    let start = match offset {
        Some(offset) => u64::try_from(offset).map_err(|_| EINVAL)?,
        None => file.seek(0, libc::SEEK_CUR).map_err(unfit)?,
    };
    let mut buffer = Scratch::new(count.min(CHUNK))?;
    let mut sent = 0;
    let outcome = loop {
        let room = buffer.get_mut(..(count - sent).min(CHUNK)).unwrap_or_default();
        let flags = if sent == 0 { 0 } else { libc::MSG_NOSIGNAL };
        let step =
            file.read_at(room, start + sent as u64).map_err(|errno| unfit(errno).into()).and_then(|bytes| match bytes
                .len()
            {
                0 => Ok(false),
                len => transfer::send(fd, &Outgoing::new(Data::of(bytes), flags)).map(|taken| {
                    sent += taken;
                    taken == len
                }),
            });
        if step != Ok(true) {
            break step;
        }
    };
    if offset.is_none() {
        file.seek((start + sent as u64) as i64, libc::SEEK_SET)?;
    }
    if sent == 0 { outcome.map(|_| 0) } else { Ok(sent) }
}

/// For a `sendfile` or `splice` with which the kernel itself has written `sent` of the `wanted` bytes to `fd`.
pub fn after_direct_write(fd: Fd, sent: usize, wanted: usize) {
    if (1..wanted).contains(&sent) && table::class(fd) != Class::Datagram {
        super::stream::send::after_short_write(fd);
    }
}
