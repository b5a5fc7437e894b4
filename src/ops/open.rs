//! Making sockets.

use core::ffi::c_int;

use libc::{SOCK_CLOEXEC, SOCK_DGRAM, SOCK_NONBLOCK, SOCK_STREAM};
use wire::Family;
use wire::tag::{Flags, Kind, Near, Tag};

use super::{descriptor, options};
use crate::capture::Capture;
use crate::config::{self, Settings};
use crate::log::log;
use crate::socket::{Socket, unix_type};
use crate::sys::errno::{EAFNOSUPPORT, ENFILE, ENOTSOCK, EPROTONOSUPPORT};
use crate::sys::memory::Scratch;
use crate::sys::{self, Fd, Result, epoll};
use crate::table;

pub const SOCKET_FLAGS: c_int = SOCK_CLOEXEC | SOCK_NONBLOCK;

pub fn socket(domain: c_int, kind: c_int, protocol: c_int) -> Result<Fd> {
    if matches!(domain, libc::AF_UNIX | libc::AF_NETLINK | libc::AF_PACKET) {
        return Err(ENOTSOCK);
    }
    let (settings, family) = (config::current()?.ok_or(ENOTSOCK)?, family(domain)?);
    match (kind & !SOCKET_FLAGS, protocol) {
        (SOCK_STREAM, 0 | libc::IPPROTO_TCP) => create(settings, family, Kind::Tcp, kind),
        (SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => create(settings, family, Kind::Udp, kind),
        _ => Err(EPROTONOSUPPORT),
    }
}

pub fn quic_socket(domain: c_int, kind: c_int) -> Result<Fd> {
    let (settings, family) = (config::current()?.ok_or(ENOTSOCK)?, family(domain)?);
    match kind & !SOCKET_FLAGS {
        SOCK_STREAM => create(settings, family, Kind::QuicStream, kind),
        SOCK_DGRAM => create(settings, family, Kind::QuicDatagram, kind),
        _ => Err(EPROTONOSUPPORT),
    }
}

fn family(domain: c_int) -> Result<Family> {
    match domain {
        libc::AF_INET => Ok(Family::V4),
        libc::AF_INET6 => Ok(Family::V6),
        _ => Err(EAFNOSUPPORT),
    }
}

fn create(settings: &'static Settings, family: Family, kind: Kind, flags: c_int) -> Result<Fd> {
    let tag = Tag::new(kind, family, settings.usable()?);
    check_room()?;
    // Opened now, in case the program gives up its rights before its first packet.
    if Capture::last_id(settings) == 0 {
        Capture::open(settings);
    }
    let fd = sys::socket::unix(unix_type(kind) | flags & SOCKET_FLAGS)?;
    let mut socket = Socket::new(*fd, tag, settings);
    socket.save()?;
    socket.remember();
    log!(TRACE, "socket", "descriptor {} is {kind:?} over IP{family:?}", fd.0);
    Ok(fd.release())
}

/// `ENFILE` if the process has all the sockets that it may have.
pub fn check_room() -> Result<()> {
    let most = config::max_sockets();
    if table::wrapped_count() < most || count_sockets()? < most {
        return Ok(());
    }
    log!(WARN, "socket", "all {most} sockets that SOCKET_WRAPPER_MAX_SOCKETS allows are open");
    Err(ENFILE)
}

/// The table counts copies, and numbers that were closed behind its back. This counts sockets.
#[cold]
fn count_sockets() -> Result<usize> {
    let mut scratch = Scratch::new(table::wrapped_count() * 8)?;
    let (cookies, _) = scratch.as_chunks_mut::<8>();
    let live = table::wrapped().filter_map(|fd| Socket::look(fd).and(fd.number_option(libc::SO_COOKIE)).ok());
    cookies.iter_mut().zip(live).for_each(|(slot, cookie)| *slot = cookie.to_ne_bytes());
    cookies.sort_unstable();
    Ok(cookies.chunk_by(|a, b| a == b).filter(|same| same.first() != Some(&[0; 8])).count())
}

/// Makes the variables as they are now hold for a socket that is about to get its address.
pub fn refresh_settings(socket: &mut Socket) -> Result<()> {
    if let Some(settings) = config::current()? {
        socket.tag.subnet = settings.usable()?;
        if !core::ptr::eq(settings, socket.settings) {
            socket.settings = settings;
            socket.remember();
        }
    }
    Ok(())
}

/// Puts a new, nameless Unix socket under the descriptor and its copies in this process, because a Unix socket can
/// neither unbind nor disconnect. This looks at every descriptor, so it is for rare turns only.
pub fn renew(socket: &mut Socket) -> Result<()> {
    let (old, annex) = (*socket, socket.annex());
    let fresh = sys::socket::helper(unix_type(socket.tag.kind))?;
    socket.tag.near = Near::Unbound;
    socket.tag.flags -= Flags::FILED | Flags::LABELLED | Flags::ACCEPTED | Flags::PORT_RELEASED | Flags::RESET;
    let mut new = Socket::new(*fresh, socket.tag, socket.settings);
    options::copy_native(&old, new.fd);
    new.set_annex(&annex)?;
    new.save()?;
    let cookie = |fd: Fd| fd.number_option(libc::SO_COOKIE);
    let wanted = cookie(old.fd)?;
    epoll::follow(old.fd, new.fd, || {
        for copy in table::wrapped().filter(|&fd| fd != old.fd && cookie(fd) == Ok(wanted)) {
            fresh.replace(copy)?;
            new.at(copy).remember();
        }
        descriptor::close(old.fd, || fresh.replace(old.fd))
    })?;
    *socket = new.at(old.fd);
    socket.remember();
    Ok(())
}
