//! The send buffer of the Unix socket underneath.
//!
//! A Unix socket has no receive buffer: what its peer has not read stays charged to the sender. So the real send
//! buffer stands for the one that the program sees and its peer's receive buffer together.

use core::ffi::c_int;

use libc::{SO_SNDBUF, SOL_SOCKET};
use wire::kernel::WRITE_CHARGE;

use super::change::to_any_client;
use super::state::{STREAM_BUFFER, Socket};
use crate::net::close_flags;
use crate::sys::{Fd, diag, limits, signal_free, socket};
use crate::table::entry;

/// A stream that has chosen no more than this is fitted again for each write.
pub const NARROW: c_int = 32 << 10;
/// About what a peer takes in if it has not chosen its receive buffer.
const USUAL_WINDOW: usize = 96 << 10;

/// Sizes a stream's buffer for writes of `len` bytes. This also wakes whoever waits for it to become writable.
#[inline]
pub fn fit(socket: &Socket, len: usize) {
    let size = socket.option(SOL_SOCKET, SO_SNDBUF).map_or(STREAM_BUFFER as usize, |chosen| {
        let bytes = chosen as usize + peers_window(socket);
        // TCP would join small writes, and so charge them next to nothing.
        let charged = bytes.saturating_add(bytes.saturating_mul(WRITE_CHARGE) / len.max(1));
        if len < WRITE_CHARGE { charged.min(bytes.max(STREAM_BUFFER as usize)) } else { bytes }
    });
    socket::resize(socket.fd, size);
}

/// Like `fit`, but most connections end before they have used the buffer that they began with, and are spared the call.
#[inline]
pub fn fit_when_needed(socket: &Socket) {
    if socket.tag.has(wire::tag::Flags::HAS_EXTENDED) || !entry::make_young(socket.fd) {
        fit(socket, usize::MAX);
    }
}

#[cold]
fn peers_window(socket: &Socket) -> usize {
    let ask = |flow| Some(close_flags::ask(socket.settings(), flow).window).filter(|&window| window != 0);
    let told = socket.flow().and_then(|flow| ask(flow.reversed()).or_else(|| ask(to_any_client(flow.to.port))));
    told.map_or(USUAL_WINDOW, |window| 1 << window)
}

/// The bytes that TCP would still hold, because the peer has not read enough to have room for them.
#[cold]
pub fn unsent(socket: &Socket) -> usize {
    let charge = socket.fd.charge();
    let window = peers_window(socket);
    if charge <= window {
        return 0;
    }
    // The charge includes the cost of each write. It must do where the kernel does not tell the bytes themselves.
    let unread = signal_free::run(|| limits::despite(Some(socket.fd), || diag::unread_by_peer(socket.fd)));
    unread.unwrap_or(charge).saturating_sub(window)
}

/// Whether a stream would take a write, though the kernel may not say so. See `Assumption::WritableBelowAQuarter`.
pub fn has_room(fd: Fd) -> bool {
    let size = socket::number_option(fd, SO_SNDBUF).unwrap_or(0) as usize;
    fd.charge() + (size / 3).min(16 << 10) <= size
}

/// Takes all the buffer there is for a datagram socket, and returns its size.
pub fn widen(fd: Fd) -> u32 {
    socket::resize(fd, usize::MAX);
    socket::number_option(fd, SO_SNDBUF).unwrap_or(0) as u32
}
