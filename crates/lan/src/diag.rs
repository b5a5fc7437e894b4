//! `NETLINK_SOCK_DIAG`, from which `ss` lists a host's sockets.

use netlink_packet_core::DefaultNla;
use netlink_packet_sock_diag::SOCK_DIAG_BY_FAMILY;
use netlink_packet_sock_diag::inet::{InetResponseHeader, SocketId};
use wire::bytes::Reader;
use wire::{Family, sockaddr};

use crate::census::Entry;
use crate::reply::{Answer, emit};

pub(crate) fn answer(kind: u16, dump: bool, body: &[u8], sockets: &mut dyn FnMut() -> Vec<Entry>) -> Answer {
    const SOCK_DESTROY: u16 = 21;
    let mut fields = Reader(body);
    let ([family, protocol, ..], states) = fields.array::<4>().zip(fields.u32()).ok_or(libc::EINVAL)?;
    match kind {
        SOCK_DIAG_BY_FAMILY if !dump => Err(libc::ENOENT),
        SOCK_DIAG_BY_FAMILY if !matches!(family.into(), libc::AF_INET | libc::AF_INET6) => Ok(Vec::new()),
        SOCK_DIAG_BY_FAMILY => {
            let wanted = |entry: &&Entry| {
                let own = if entry.socket.tcp { libc::IPPROTO_TCP } else { libc::IPPROTO_UDP };
                own == protocol.into()
                    && sockaddr::number(entry.socket.family) == family.into()
                    && states >> entry.socket.state as u8 & 1 == 1
            };
            Ok(sockets().iter().filter(wanted).map(response).collect())
        }
        SOCK_DESTROY => Err(libc::EPERM),
        _ => Err(libc::EINVAL),
    }
}

fn response(entry: &Entry) -> (u16, Vec<u8>) {
    const INET_DIAG_SKV6ONLY: u16 = 11;
    let (kind, mut bytes) = emit(SOCK_DIAG_BY_FAMILY, &header(entry));
    if entry.socket.family == Family::V6 && entry.socket.peer.is_none() {
        bytes.extend(emit(kind, &DefaultNla::new(INET_DIAG_SKV6ONLY, vec![entry.socket.v6_only.into()])).1);
    }
    (kind, bytes)
}

fn header(entry: &Entry) -> InetResponseHeader {
    let [local, peer] = entry.socket.ends();
    InetResponseHeader {
        family: sockaddr::number(entry.socket.family) as u8,
        state: entry.socket.state as u8,
        timer: None,
        socket_id: SocketId {
            source_port: local.port,
            destination_port: peer.port,
            source_address: local.ip,
            destination_address: peer.ip,
            interface_id: 0,
            cookie: entry.inode.to_ne_bytes(),
        },
        recv_queue: entry.unread,
        send_queue: 0,
        uid: entry.user,
        inode: entry.inode as u32,
    }
}
