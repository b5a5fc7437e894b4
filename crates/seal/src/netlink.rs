//! The netlink sockets of a LAN's hosts. Each is one end of a Unix pair, and we answer at the other.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use lan::diag::Entry;
use lan::netlink::Asker;
use rustix::io::{Errno, Result};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

use crate::descriptors::{Errand, inode};
use crate::notify::Reply;
use crate::profile::Profile;

/// A `sockaddr_nl`.
pub const fn address(port: u32, groups: u32) -> [u8; 12] {
    let ([a, b], [c, d, e, f], [g, h, i, j]) =
        ((libc::AF_NETLINK as u16).to_ne_bytes(), port.to_ne_bytes(), groups.to_ne_bytes());
    [a, b, 0, 0, c, d, e, f, g, h, i, j]
}

pub struct Netlink {
    pub ours: OwnedFd,
    pub profile: Rc<Profile>,
    asker: Asker,
    groups: u32,
    unsent: VecDeque<Vec<u8>>,
}

impl Netlink {
    /// Serves the caller's `socket`. Gives the inode of its end, and the call's result.
    pub fn open(errand: Errand<'_>) -> Result<(u64, Self, Reply)> {
        let (kind, profile) = (errand.call.int(1), errand.caller.profile.clone());
        if !matches!(kind & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK), libc::SOCK_RAW | libc::SOCK_DGRAM) {
            return Err(Errno::SOCKTNOSUPPORT);
        }
        let (ours, theirs) = net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        rustix::io::ioctl_fionbio(&theirs, kind & libc::SOCK_NONBLOCK != 0)?;
        let (key, number) = (
            inode(&theirs),
            errand.listener.hand_in(errand.call, theirs.as_fd(), None, kind & libc::SOCK_CLOEXEC != 0)?,
        );
        let asker = Asker { host: profile.host, protocol: errand.call.int(2), port: key as u32 };
        Ok((key, Self { ours, profile, asker, groups: 0, unsent: VecDeque::new() }, Reply::Value(number.into())))
    }

    /// Answers what has been asked, as far as there is room. False once the program has closed its end.
    pub fn converse(&mut self, room: &mut [u8], sockets: &mut dyn FnMut() -> Vec<Entry>) -> bool {
        loop {
            let send = |datagram: &mut Vec<u8>| {
                net::send(&self.ours, datagram, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) != Err(Errno::AGAIN)
            };
            while self.unsent.pop_front_if(send).is_some() {}
            if !self.unsent.is_empty() {
                return true;
            }
            match net::recv(&self.ours, &mut *room, RecvFlags::DONTWAIT) {
                Ok((len @ 1.., _)) => self.unsent.extend(lan::netlink::answer(self.asker, &room[..len], sockets)),
                // An empty message looks like the end.
                Ok(_) if !self.has_hung_up() => {}
                outcome => return outcome == Err(Errno::AGAIN),
            }
        }
    }

    fn has_hung_up(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        poll(&mut [PollFd::new(&self.ours, PollFlags::RDHUP)], Some(&Timespec::default())) != Ok(0)
    }

    /// `None` for a call that moves data.
    pub fn serve(&mut self, errand: Errand<'_>) -> Option<Result<Reply>> {
        let (call, caller) = (errand.call, errand.caller);
        let [_, start, len_at, value_at, value_len_at, _] = call.arguments;
        let outcome = match call.number {
            libc::SYS_bind | libc::SYS_connect if call.int(2) < 12 => Err(Errno::INVAL),
            libc::SYS_bind => caller.array::<12>(start).map(|given| {
                let [_, port, groups] = std::array::from_fn(|index| u32::from_ne_bytes(given.as_chunks().0[index]));
                (self.asker.port, self.groups) = (if port == 0 { self.asker.port } else { port }, groups);
            }),
            libc::SYS_connect => Ok(()),
            libc::SYS_getsockname => caller.write_address(&address(self.asker.port, self.groups), start, len_at),
            libc::SYS_getpeername => caller.write_address(&address(0, 0), start, len_at),
            // Nothing ever happens that a group would hear of, and no request is filtered.
            libc::SYS_setsockopt if call.int(1) == libc::SOL_NETLINK && call.int(2) == libc::NETLINK_GET_STRICT_CHK => {
                Err(Errno::NOPROTOOPT)
            }
            libc::SYS_setsockopt if call.int(1) == libc::SOL_NETLINK || call.int(2) == libc::SO_PASSCRED => Ok(()),
            libc::SYS_getsockopt => {
                let value = match (call.int(1), call.int(2)) {
                    (libc::SOL_SOCKET, libc::SO_DOMAIN) => libc::AF_NETLINK,
                    (libc::SOL_SOCKET, libc::SO_TYPE) => libc::SOCK_RAW,
                    (libc::SOL_SOCKET, libc::SO_PROTOCOL) => self.asker.protocol,
                    (libc::SOL_NETLINK, _) => 0,
                    _ => return Some(Ok(Reply::Continue)),
                };
                caller.write_address(&value.to_ne_bytes(), value_at, value_len_at)
            }
            libc::SYS_listen | libc::SYS_accept | libc::SYS_accept4 | libc::SYS_shutdown => Err(Errno::OPNOTSUPP),
            _ => return None,
        };
        Some(outcome.map(|()| Reply::Value(0)))
    }
}
