//! Making sockets.

use core::ffi::c_int;
use core::ops::Range;

use libc::{SOCK_CLOEXEC, SOCK_DGRAM, SOCK_NONBLOCK, SOCK_STREAM};
use wire::Family;
use wire::extended::Key;
use wire::tag::{Kind, Tag};

use super::outcome::{Outcome, Stop};
use crate::capture;
use crate::config::{self, Settings};
use crate::log::log;
use crate::socket::{Change, Socket, unix_type};
use crate::sys::errno::{EAFNOSUPPORT, EINVAL, ENFILE, EPROTONOSUPPORT};
use crate::sys::memory::Scratch;
use crate::sys::{Fd, Result, signal_free, socket};
use crate::table::{arrival, class, entry};

pub const SOCKET_FLAGS: c_int = SOCK_CLOEXEC | SOCK_NONBLOCK;
const TYPE_BITS: c_int = 0xf;
/// The types and protocols that Linux does not refuse as malformed.
const TYPES: Range<c_int> = 0..11;
const PROTOCOLS: Range<c_int> = 0..263;

/// Whether sockets of this domain are always the kernel's own.
pub fn is_real(domain: c_int) -> bool {
    matches!(domain, libc::AF_UNIX | libc::AF_NETLINK | libc::AF_PACKET)
}

pub fn socket(domain: c_int, kind: c_int, protocol: c_int) -> Outcome<Fd> {
    if is_real(domain) {
        return Err(Stop::PassThrough);
    }
    let settings = config::current()?.ok_or(Stop::PassThrough)?;
    if !TYPES.contains(&(kind & TYPE_BITS)) {
        return Err(EINVAL.into());
    }
    let family = family(domain)?;
    Ok(match (kind & !SOCKET_FLAGS, protocol) {
        _ if !PROTOCOLS.contains(&protocol) => Err(EINVAL),
        (SOCK_STREAM, 0 | libc::IPPROTO_TCP) => create(settings, family, Kind::Tcp, kind),
        (SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => create(settings, family, Kind::Udp, kind),
        (SOCK_DGRAM, _) if protocol == echo_protocol(family) && settings.lan_host().is_some() => {
            create_echo(settings, family, kind)
        }
        _ => Err(EPROTONOSUPPORT),
    }?)
}

pub fn echo_protocol(family: Family) -> c_int {
    if family == Family::V4 { libc::IPPROTO_ICMP } else { libc::IPPROTO_ICMPV6 }
}

/// An ICMP echo socket is a UDP socket that sends to port 0 alone. See `wire::echo`.
#[cold]
fn create_echo(settings: &'static Settings, family: Family, flags: c_int) -> Result<Fd> {
    let fd = create(settings, family, Kind::Udp, flags)?;
    let socket = &mut Socket::look(fd).ok_or(EINVAL)?;
    Change::of(socket).note(Key::ECHO, &[]).commit(socket).inspect_err(|_| fd.close()).map(|()| fd)
}

pub fn quic_socket(domain: c_int, kind: c_int) -> Outcome<Fd> {
    let settings = config::current()?.ok_or(Stop::PassThrough)?;
    let family = family(domain)?;
    Ok(match kind & !SOCKET_FLAGS {
        SOCK_STREAM => create(settings, family, Kind::QuicStream, kind),
        SOCK_DGRAM => create(settings, family, Kind::QuicDatagram, kind),
        _ => Err(EPROTONOSUPPORT),
    }?)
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
    check_room(settings)?;
    if capture::last_id(settings) == 0 {
        capture::prepare(settings);
    }
    let fd = socket::unix(unix_type(kind) | flags & SOCKET_FLAGS)?;
    Change::fresh(tag, settings).install(*fd, None)?;
    if kind == Kind::Udp {
        arrival::forget(*fd);
    }
    if flags & SOCK_NONBLOCK == 0 {
        entry::note_blocking(*fd);
    }
    log!(TRACE, "socket", "descriptor {} is {kind:?} over IP{family:?}", fd.0);
    Ok(fd.release())
}

/// `ENFILE` if the process has all the sockets that it may have.
pub fn check_room(settings: &Settings) -> Result<()> {
    let most = settings.max_sockets();
    if class::wrapped_count() < most || signal_free::run(count_sockets)? < most {
        return Ok(());
    }
    log!(WARN, "socket", "all {most} sockets that SOCKET_WRAPPER_MAX_SOCKETS allows are open");
    Err(ENFILE)
}

/// The table counts copies, and numbers that were closed behind its back. This counts sockets.
#[cold]
fn count_sockets() -> Result<usize> {
    let mut scratch = Scratch::new(class::wrapped_count() * 8)?;
    let (inodes, _) = scratch.as_chunks_mut::<8>();
    let live = class::wrapped().filter_map(|fd| Socket::look_unnamed(fd).and_then(|_| fd.inode().ok()));
    inodes.iter_mut().zip(live).for_each(|(slot, inode)| *slot = inode.to_ne_bytes());
    inodes.sort_unstable();
    Ok(inodes.chunk_by(|a, b| a == b).filter(|same| same.first() != Some(&[0; 8])).count())
}
