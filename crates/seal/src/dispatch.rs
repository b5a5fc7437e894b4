//! Deciding whose a trapped call is: the library's, the LAN's, or the kernel's.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::{Errno, Result};
use wire::tag::{Flags, Kind, Phase, Tag};

use crate::descriptors::{Errand, inode};
use crate::filter::{DUP2, ENROL};
use crate::library::{self, Library};
use crate::netlink::{self, Netlink};
use crate::notify::{Call, Reply};
use crate::profile::Profiles;
use crate::request::OPEN_PROC_NET;
use crate::transfer::{self, Transfer};
use crate::warm::Warm;
use crate::{calls, census, machine};

const LONGEST_ENVIRONMENT: usize = 1 << 16;

/// What is left to do after a call.
pub enum Sequel {
    Nothing,
    /// It waits on this copy of its socket.
    Blocked(OwnedFd),
    /// Its socket, with this inode, is still connecting.
    Connecting(u64),
}

pub struct Dispatch {
    pub profiles: Profiles,
    /// An epoll set of our ends of the netlink sockets, each under the inode of the program's end.
    pub netlink_events: OwnedFd,
    netlinks: HashMap<u64, Netlink>,
    warm: Warm,
    buffer: Vec<u8>,
}

/// Whether the call's first argument is no descriptor.
pub fn is_about_process(call: &Call) -> bool {
    matches!(call.number, libc::SYS_socket | libc::SYS_uname)
        || call.number == libc::SYS_ioctl && matches!(call.int(1) as u32, ENROL | OPEN_PROC_NET)
}

fn starts_over_on_its_port(errand: Errand<'_>, tag: Tag) -> bool {
    let (number, is_used) =
        (errand.call.number, tag.is_spent() || matches!(tag.phase, Phase::Stopped | Phase::Connecting));
    let dissolves = || number == libc::SYS_connect && errand.caller.array(errand.call.arguments[1]) == Ok([0; 2]);
    tag.kind == Kind::Tcp
        && tag.has(Flags::FILED)
        && (is_used && matches!(number, libc::SYS_connect | libc::SYS_listen) || dissolves())
}

impl Dispatch {
    pub fn new(profiles: Profiles) -> Result<Self> {
        let netlink_events = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Self {
            profiles,
            netlink_events,
            netlinks: HashMap::new(),
            warm: Warm::new(),
            buffer: vec![0; transfer::BUFFER],
        })
    }

    pub fn has_netlinks(&self) -> bool {
        !self.netlinks.is_empty()
    }

    pub fn for_process(&mut self, errand: Errand<'_>) -> Result<Reply> {
        let (call, caller) = (errand.call, errand.caller);
        match call.number {
            libc::SYS_uname => machine::uname(caller, call),
            libc::SYS_ioctl if call.int(1) as u32 == OPEN_PROC_NET => {
                machine::open_proc_net(errand, || census::of_host(errand.library, &mut self.profiles, &caller.profile))
            }
            libc::SYS_ioctl if call.arguments[2] == 0 => Ok(Reply::Value(0)),
            libc::SYS_ioctl => {
                let environment =
                    caller.read(call.arguments[2], (call.arguments[3] as usize).min(LONGEST_ENVIRONMENT))?;
                self.profiles
                    .enrol(&environment)
                    .map(|profile| Reply::Value(profile.limit() as i64))
                    .ok_or(Errno::NOSPC)
            }
            _ if call.int(0) != libc::AF_NETLINK && caller.profile.network.as_os_str().is_empty() => {
                Err(Errno::NETDOWN)
            }
            _ if call.int(0) != libc::AF_NETLINK => errand.library.under(&caller.profile, || calls::socket(errand)),
            _ if !caller.profile.is_lan => Ok(Reply::Continue),
            _ => {
                let (key, netlink, reply) = Netlink::open(errand)?;
                epoll::add(
                    &self.netlink_events,
                    &netlink.ours,
                    EventData::new_u64(key),
                    EventFlags::IN | EventFlags::OUT | EventFlags::ET,
                )?;
                self.netlinks.insert(key, netlink);
                Ok(reply)
            }
        }
    }

    /// `copy` is the call's descriptor, and `done` what the call has moved so far.
    pub fn for_descriptor(&mut self, errand: Errand<'_>, copy: OwnedFd, done: &mut usize) -> (Result<Reply>, Sequel) {
        let (call, library) = (errand.call, errand.library);
        if call.number == libc::SYS_ioctl
            && (0x890b..0x8a00).contains(&call.int(1))
            && !matches!(call.int(1), 0x894b | 0x894c)
        {
            let is_socket = rustix::net::sockopt::socket_type(&copy).is_ok();
            return (
                if is_socket { machine::ioctl(errand.caller, call) } else { Ok(Reply::Continue) },
                Sequel::Nothing,
            );
        }
        let Some(tag) = library::tag(copy.as_fd()).filter(|_| call.number != libc::SYS_ioctl || call.int(1) != 0x894c)
        else {
            let copy = self.warm.cool(library, copy);
            let reply = self.for_other(errand, &copy, done);
            return (reply, if matches!(reply, Ok(Reply::Wait(_))) { Sequel::Blocked(copy) } else { Sequel::Nothing });
        };
        let (key, is_udp) = (inode(&copy), tag.kind == Kind::Udp);
        let copy = if is_udp {
            self.warm.place(library, copy, (key, errand.caller.profile.number))
        } else {
            self.warm.cool(library, copy)
        };
        library.under(&errand.caller.profile, || {
            let fd = copy.as_fd();
            if call.number == libc::SYS_close {
                return (Ok(errand.close(copy)), Sequel::Nothing);
            }
            let copies = [libc::SYS_dup, DUP2, libc::SYS_dup3, libc::SYS_fcntl].contains(&call.number);
            let transfer =
                Transfer { errand, fd, is_stream: tag.kind == Kind::Tcp, source: None, buffer: &mut self.buffer, done };
            let serve = || {
                calls::serve(errand, fd, tag)
                    .or_else(|| transfer.serve())
                    .unwrap_or_else(|| Ok(if copies { errand.copy(fd) } else { Reply::Continue }))
            };
            let may_renew =
                matches!(call.number, libc::SYS_bind | libc::SYS_listen | libc::SYS_connect | libc::SYS_shutdown)
                    || !is_udp && !tag.is_connected();
            let reply =
                if may_renew { errand.renewing(fd, key, starts_over_on_its_port(errand, tag), serve) } else { serve() };
            let pending = || library::tag(fd).is_some_and(|tag| tag.phase == Phase::SynSent);
            if !is_udp {
                library.forget(fd.as_raw_fd());
            }
            match reply {
                Ok(Reply::Wait(_)) => (reply, Sequel::Blocked(copy)),
                Err(Errno::INPROGRESS) if pending() => (reply, Sequel::Connecting(inode(fd))),
                _ => (reply, Sequel::Nothing),
            }
        })
    }

    fn for_other(&mut self, errand: Errand<'_>, copy: &OwnedFd, done: &mut usize) -> Result<Reply> {
        let key = if self.netlinks.is_empty() { 0 } else { inode(copy) };
        if errand.call.number == libc::SYS_connect && machine::calls_name_daemon(errand.caller, errand.call) {
            return Err(Errno::NOENT);
        }
        if errand.call.number == libc::SYS_sendmsg {
            errand.expose_enclosed();
        }
        let is_socket = || rustix::net::sockopt::socket_type(copy).is_ok();
        let Some(netlink) = self.netlinks.get_mut(&key).filter(|_| is_socket()) else { return Ok(Reply::Continue) };
        if let Some(reply) = netlink.serve(errand) {
            return reply;
        }
        // The kernel has its answers ready when a request's send returns.
        self.converse(errand.library, key);
        let transfer = Transfer {
            errand,
            fd: copy.as_fd(),
            is_stream: false,
            source: Some(&netlink::address(0, 0)),
            buffer: &mut self.buffer,
            done,
        };
        let reply = transfer.serve().unwrap_or(Ok(Reply::Continue));
        self.converse(errand.library, key);
        reply
    }

    pub fn converse(&mut self, library: Library, key: u64) {
        let Some(netlink) = self.netlinks.get_mut(&key) else { return };
        let profile = netlink.profile.clone();
        let mut sockets = || census::of_host(library, &mut self.profiles, &profile);
        if !netlink.converse(&mut self.buffer, &mut sockets) {
            self.netlinks.remove(&key);
        }
    }
}
