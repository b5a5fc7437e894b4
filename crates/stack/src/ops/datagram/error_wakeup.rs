//! Error wake-ups: empty datagrams that wake a socket to its pending error, and that the program never sees.

use libc::{MSG_PEEK, SO_PEEK_OFF};
use wire::label::Label;

use crate::net::deliver::{self, ERROR_WAKEUP};
use crate::socket::Socket;
use crate::sys::{Fd, poll, socket};

/// A socket that is readable anyway needs none.
pub fn post(socket: &Socket) {
    if let Some(name) = socket.name().filter(|_| poll::events(socket.fd) & libc::POLLIN == 0) {
        deliver::post_error_wakeup(socket.network(), name);
    }
}

#[inline(never)]
fn is_next(fd: Fd) -> bool {
    let sender = socket::next_datagram(fd, MSG_PEEK).ok().and_then(|(_, sender)| Label::parse(sender.path()));
    matches!(sender, Some(Label::OneShot(header)) if header.capture == ERROR_WAKEUP)
}

/// Takes back the wake-up of an error that is no longer pending. One that is not next is skipped when its turn comes.
pub fn withdraw(fd: Fd) {
    if is_next(fd) {
        let _ = socket::next_datagram(fd, 0);
    }
}

/// If an error wake-up is next, the length of the datagram behind it, if there is one. See
/// `Assumption::PeekOffsetSkips`.
pub fn next_length(fd: Fd) -> Option<Option<usize>> {
    let behind = || {
        socket::set_option(fd, SO_PEEK_OFF, &0_i32.to_ne_bytes()).ok()?;
        let next = socket::next_datagram(fd, MSG_PEEK);
        let _ = socket::set_option(fd, SO_PEEK_OFF, &(-1_i32).to_ne_bytes());
        next.ok().map(|(len, _)| len)
    };
    is_next(fd).then(behind)
}
