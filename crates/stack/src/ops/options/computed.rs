//! The options whose value follows from what the socket is.

use core::ffi::c_int;

use libc::{IPPROTO_IP as IP, IPPROTO_IPV6 as IPV6, IPPROTO_TCP as TCP, SOL_SOCKET as SOCKET};
use wire::control::{self, Writer};
use wire::sockaddr;
use wire::tag::{Flags, Kind, Phase};

use super::buffers;
use super::table::{LAN_INTERFACES, Value, int};
use crate::config;
use crate::ops::datagram::{error_wakeup, errors};
use crate::ops::stream::{reset, state};
use crate::ops::{address, error, open};
use crate::socket::Socket;
use crate::sys::errno::{ENOENT, ENOPROTOOPT, ENOTCONN};
use crate::sys::{Errno, Fd, Result, process, socket};

pub const IPPROTO_QUIC: c_int = 261;
/// The MTU of Linux's loopback, and the segment size that a new connection has there.
const MTU: c_int = 65_536;
const SEGMENT_SIZE: c_int = 32_768;

/// `None` for an option that is not of this kind.
pub fn get(socket: &mut Socket, level: c_int, name: c_int) -> Option<Result<Value>> {
    let tag = socket.tag;
    let connected = |value| if tag.is_connected() { Ok(int(value)) } else { Err(ENOTCONN) };
    Some(match (level, name) {
        (SOCKET, libc::SO_DOMAIN) => Ok(int(sockaddr::number(tag.family).into())),
        (SOCKET, libc::SO_TYPE) => Ok(int(identity(tag.kind).0)),
        (SOCKET, libc::SO_PROTOCOL) if socket.is_echo() => Ok(int(open::echo_protocol(tag.family))),
        (SOCKET, libc::SO_PROTOCOL) => Ok(int(identity(tag.kind).1)),
        (SOCKET, libc::SO_ACCEPTCONN) => Ok(int((tag.phase == Phase::Listening).into())),
        (SOCKET, libc::SO_SNDBUF | libc::SO_RCVBUF) => buffers::get(socket, name).map(int),
        (SOCKET, libc::SO_PEERNAME) => address::peer(socket).map(|address| Value::of(&address)),
        // An IP socket knows no process or user at the other end.
        (SOCKET, libc::SO_PEERCRED) => Ok(*Value::of(&[0; 4]).put(&[0xff; 8])),
        (SOCKET, libc::SO_BINDTOIFINDEX) => Ok(int(socket.option(level, name)?)),
        (SOCKET, libc::SO_BINDTODEVICE) => {
            Ok(*Value::of(LAN_INTERFACES.get(socket.option(level, libc::SO_BINDTOIFINDEX)? as usize)?).put(&[0]))
        }
        (SOCKET, libc::SO_PEERSEC) => Err(ENOPROTOOPT),
        (SOCKET, libc::SO_PEERGROUPS | libc::SO_PEERPIDFD) => Err(Errno(libc::ENODATA)),
        // No address was translated, which is what connection tracking says with this error.
        (IP | IPV6, libc::SO_ORIGINAL_DST) if tag.kind == Kind::Tcp => Err(ENOENT),
        (IP, libc::IP_MTU) => connected(MTU - 1),
        (IPV6, libc::IPV6_MTU) => connected(MTU),
        (TCP, libc::TCP_MAXSEG) if tag.is_connected() => connected(socket.option(level, name).unwrap_or(SEGMENT_SIZE)),
        // Linux copies these from the packet that opened the connection.
        (IP, libc::IP_MULTICAST_TTL) | (IPV6, libc::IPV6_MULTICAST_HOPS)
            if tag.has(Flags::ACCEPTED) && (level == IPV6 || socket.local().ip.is_ipv4()) =>
        {
            Ok(int(socket.option(level, name).unwrap_or(64)))
        }
        (IP, libc::IP_PKTOPTIONS) | (IPV6, libc::IPV6_2292PKTOPTIONS) if tag.kind == Kind::Tcp => {
            Ok(packet_info(socket, level))
        }
        (TCP, libc::TCP_INFO) => Ok(tcp_info(socket)),
        _ => return None,
    })
}

/// The type and protocol that a socket reports.
fn identity(kind: Kind) -> (c_int, c_int) {
    match kind {
        Kind::Tcp => (libc::SOCK_STREAM, libc::IPPROTO_TCP),
        Kind::Udp | Kind::UdpOverQuic => (libc::SOCK_DGRAM, libc::IPPROTO_UDP),
        Kind::QuicStream => (libc::SOCK_STREAM, IPPROTO_QUIC),
        Kind::QuicDatagram => (libc::SOCK_DGRAM, IPPROTO_QUIC),
    }
}

pub fn take_error(socket: &mut Socket) -> Option<Errno> {
    match socket.tag.kind {
        Kind::Tcp => reset::take_error(socket),
        Kind::Udp => {
            errors::collect(socket);
            error::report(socket).err().inspect(|_| error_wakeup::withdraw(socket.fd))
        }
        _ => socket::number_option(socket.fd, libc::SO_ERROR).ok().map(|error| Errno(error as c_int)),
    }
}

/// The control message from which a server learns the interface of a connection, if it has asked for that.
#[inline(never)]
fn packet_info(socket: &Socket, level: c_int) -> Value {
    let (asking, kind) =
        if level == IP { (libc::IP_PKTINFO, libc::IP_PKTINFO) } else { (libc::IPV6_RECVPKTINFO, libc::IPV6_PKTINFO) };
    let mut buffer = [0; 40];
    let ip = socket.local().ip;
    let mut out = Writer { buffer: &mut buffer, used: 0, truncated: false };
    if socket.option(level, asking).is_some() {
        out.put(
            level,
            kind,
            &if level == IP {
                control::packet_info_v4(socket.tag.subnet, ip, ip)
            } else {
                control::packet_info_v6(socket.tag.subnet, ip)
            },
        );
    }
    Value::of(out.buffer.get(..out.used).unwrap_or_default())
}

/// A `tcp_info` with the true state. No timer runs here, so the rest are the figures of an idle loopback connection.
#[inline(never)]
fn tcp_info(socket: &Socket) -> Value {
    let (rto, ato, size, rtt, rttvar) = if socket.tag.is_connected() {
        (204_000, 40_000, SEGMENT_SIZE, 30, 15)
    } else {
        (1_000_000, 0, 536, 0, 250_000)
    };
    let mut info = Value::of(&[state::of(socket) as u8, 0, 0, 0, 0, 0, 0, 0]);
    let unused = [0; 9];
    let window = 10;
    let fields = [rto, ato, size, size].into_iter().chain(unused).chain([
        MTU - 1,
        MTU,
        rtt,
        rttvar,
        c_int::MAX,
        window,
        size,
        3,
    ]);
    for field in fields {
        info.put(&field.to_ne_bytes());
    }
    *info.put(&[0; 280])
}

/// Replaces the ids in the `ucred` that `SO_PEERCRED` gave for the program's own Unix socket `fd`, if that is asked
/// for.
pub fn fake_peer_credentials(fd: Fd, credentials: &mut [u8]) {
    let Some((_, ids)) = credentials.split_first_chunk_mut::<4>() else { return };
    let unix = || socket::number_option(fd, libc::SO_DOMAIN) == Ok(libc::AF_UNIX as u64);
    if config::current().is_ok_and(|now| now.is_some_and(|settings| settings.fake_peer_credentials))
        && ids.starts_with(&process::real_user().to_ne_bytes())
        && unix()
        && let Some((user, group)) = process::apparent_ids()
    {
        ids.iter_mut().zip(user.to_ne_bytes().into_iter().chain(group.to_ne_bytes())).for_each(|(to, from)| *to = from);
    }
}
