//! UDP sockets.

mod connect;
mod control;
mod cork;
mod errors;
mod receive;
mod send;

pub use connect::{connect, disconnect, pin};
pub use errors::receive_error;
pub use receive::{clear_notice, receive};
pub use send::send;
use wire::label::DEFAULT_HOPS;

use super::options::{self, key};
use crate::net::{Network, bell};
use crate::socket::Socket;
use crate::sys::{Fd, Result};
use crate::table::{self, Bell, Marks, View};

#[inline]
fn network(view: &View) -> Network {
    Network { settings: view.settings, subnet: view.tag.subnet }
}

#[inline(always)]
fn is_silent((port, stood): Bell) -> bool {
    bell::read(port) == Some(stood)
}

#[inline]
fn is_current(view: &View) -> bool {
    view.bell.is_some_and(|stood| is_silent((view.reach.name.port, stood)))
}

/// The remembered view of `fd`, if no process has changed anything since.
#[inline]
fn remembered_view(fd: Fd) -> Option<View> {
    table::view(fd).filter(is_current)
}

/// Reads the socket from the kernel. `None` if it is not bound.
#[inline(never)]
fn fresh_view(fd: Fd) -> Result<Option<View>> {
    let Some((name, capture)) = Socket::look(fd)?.label() else { return Ok(None) };
    // A name never changes, but all else must be read after the bell.
    let bell = bell::read(name.port);
    let socket = Socket::look(fd)?;
    let (annex, ip) = (socket.annex(), socket.bound_ip(Some(name)));
    let number = |level, name, default: u8| annex.int(key(level, name)).map_or(default, |value| value as u8);
    let marks = |level, hops, multicast_hops, class| Marks {
        hops: number(level, hops, DEFAULT_HOPS),
        multicast_hops: number(level, multicast_hops, 1),
        class: number(level, class, 0),
    };
    let (v4, v6) = (libc::IPPROTO_IP, libc::IPPROTO_IPV6);
    let view = View {
        settings: socket.settings,
        bell,
        tag: socket.tag,
        reach: socket.member_at(name, ip).reach(),
        ip: socket.local().ip,
        peer: socket.peer(),
        capture,
        marks: [
            marks(v4, libc::IP_TTL, libc::IP_MULTICAST_TTL, libc::IP_TOS),
            marks(v6, libc::IPV6_UNICAST_HOPS, libc::IPV6_MULTICAST_HOPS, libc::IPV6_TCLASS),
        ],
        wants: control::wants(&annex),
        segment: annex.int(key(libc::IPPROTO_UDP, libc::UDP_SEGMENT)).unwrap_or(0) as u16,
        // A socket stops polling as writable when a quarter of its buffer is taken, and each deaf receiver holds 11.
        largest_bare: (options::widen_datagram_buffer(fd) / 256).max(1500),
        backlog: socket.network().has_backlog(name),
    };
    if socket.tag.kind == wire::tag::Kind::Udp {
        table::remember_view(fd, view);
    }
    Ok(Some(view))
}
