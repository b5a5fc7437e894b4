//! The netlink sockets of a LAN's hosts. Each is a Unix connection to the lab, which answers in the kernel's place.

use core::ffi::c_int;
use core::time::Duration;

use libc::{SOL_NETLINK, SOL_SOCKET, msghdr};
use stack::calls::{Arguments, Next, write_address};
use stack::net::Network;
use stack::ops::{Outcome, Stop};
use stack::sys::errno::{EINVAL, ENOPROTOOPT, EOPNOTSUPP};
use stack::sys::time::Backoff;
use stack::sys::{Errno, Fd, Result, poll, process, signal_free, socket, user};
use stack::table::fdset::FdSet;
use wire::Buffer;
use wire::bytes::Reader;
use wire::control::Writer;
use wire::lan::{Question, Topic};

use crate::machine::LAB;

/// The numbers at which one of these sockets may be. The socket itself has the last word.
static NUMBERS: FdSet = FdSet::new();

/// What a socket knows of itself. It is kept in the option in which a wrapped socket keeps its tag.
#[derive(Clone, Copy)]
struct State {
    protocol: c_int,
    port: u32,
    groups: u32,
    /// `SO_PASSCRED`. The Unix socket's own would give the lab's credentials, and not the kernel's.
    passes_credentials: bool,
}

impl State {
    const MAGIC: u64 = 0b1_0101;
    const GROUP_BITS: u32 = 25;

    fn read(fd: Fd) -> Option<Self> {
        let word = socket::number_option(fd, libc::SO_MAX_PACING_RATE).ok().filter(|word| word >> 59 == Self::MAGIC)?;
        let protocol = if word >> 58 & 1 == 0 { libc::NETLINK_ROUTE } else { libc::NETLINK_SOCK_DIAG };
        let groups = (word >> 32) as u32 & ((1 << Self::GROUP_BITS) - 1);
        Some(Self { protocol, port: word as u32, groups, passes_credentials: word >> 57 & 1 == 1 })
    }

    /// Stores the state, and tells the lab, which puts the port in its answers.
    fn write(self, fd: Fd) -> Result<()> {
        let (_, host) = crate::machine::lan().ok_or(EINVAL)?;
        let is_diag = u64::from(self.protocol == libc::NETLINK_SOCK_DIAG);
        let groups = u64::from(self.groups) & ((1 << Self::GROUP_BITS) - 1);
        let word = Self::MAGIC << 59
            | is_diag << 58
            | u64::from(self.passes_credentials) << 57
            | groups << 32
            | u64::from(self.port);
        socket::set_option(fd, libc::SO_MAX_PACING_RATE, &word.to_ne_bytes())?;
        let question = Question {
            port: self.port,
            groups: self.groups,
            ..Question::new(Topic::Netlink, host, self.protocol as u32)
        };
        socket::send_enclosing(fd, &question.encode(), None)
    }
}

/// A `sockaddr_nl`.
fn address(port: u32, groups: u32) -> Buffer<12> {
    *Buffer::of(&(libc::AF_NETLINK as u32).to_ne_bytes()).put(&port.to_ne_bytes()).put(&groups.to_ne_bytes())
}

/// `socket`, for the family `AF_NETLINK`.
pub fn open(kind: c_int, protocol: c_int) -> Outcome<usize> {
    let is_about_network = matches!(protocol, libc::NETLINK_ROUTE | libc::NETLINK_SOCK_DIAG);
    let is_for_lab = is_about_network && crate::machine::has_lans_interfaces();
    let (network, _) = is_for_lab.then(crate::machine::lan).flatten().ok_or(Stop::PassThrough)?;
    let flags = kind & stack::ops::open::SOCKET_FLAGS;
    if !matches!(kind & !flags, libc::SOCK_RAW | libc::SOCK_DGRAM) {
        return Err(Errno(libc::ESOCKTNOSUPPORT).into());
    }
    let fd = socket::unix(libc::SOCK_SEQPACKET | flags)?;
    let network = Network { fd: *fd, ..network };
    signal_free::run(|| LAB.connect(network))?;
    // As in Linux, the process's first socket of a protocol gets the process id for its port.
    let own_id = process::id() as u32;
    let is_taken =
        NUMBERS.iter().filter_map(State::read).any(|other| (other.protocol, other.port) == (protocol, own_id));
    let port = if is_taken { fd.inode()? as u32 | 1 << 31 } else { own_id };
    State { protocol, port, groups: 0, passes_credentials: false }.write(*fd)?;
    stack::table::entry::vacate(*fd);
    NUMBERS.insert(*fd);
    Ok(fd.release().0 as usize)
}

#[inline(always)]
pub fn may_be_at(fd: usize) -> bool {
    NUMBERS.contains(Fd(fd as c_int))
}

/// Notes that `copy` is a copy of a descriptor for which `may_be_at` holds.
pub fn copied_to(copy: usize) {
    NUMBERS.insert(Fd(copy as c_int));
}

/// Answers the call `number` if its first argument is one of these sockets.
///
/// # Safety
/// As for the system call.
#[inline(never)]
pub unsafe fn answer(number: i64, arguments: Arguments, next: impl Next) -> Outcome<usize> {
    let [fd, b, c, d, e, f] = arguments;
    let socket = Fd(fd as c_int);
    let Some(state) = State::read(socket) else {
        NUMBERS.remove(socket);
        return Err(Stop::PassThrough);
    };
    let kernel = address(0, 0);
    // SAFETY: as promised.
    unsafe {
        match number {
            libc::SYS_bind | libc::SYS_connect if (c as c_int) < kernel.len() as c_int => return Err(EINVAL.into()),
            libc::SYS_bind => bind(socket, state, user::slice(b as *const u8, kernel.len())?)?,
            libc::SYS_connect => {}
            libc::SYS_getsockname => write_address(&address(state.port, state.groups), b as _, c as _)?,
            libc::SYS_getpeername => write_address(&kernel, b as _, c as _)?,
            libc::SYS_setsockopt => set_option(
                socket,
                state,
                (b as c_int, c as c_int),
                user::slice(d as *const u8, (e as u32).min(4) as usize)?,
            )?,
            libc::SYS_getsockopt => {
                write_address(&option(state, b as c_int, c as c_int)?.to_ne_bytes(), d as _, e as _)?
            }
            libc::SYS_listen | libc::SYS_accept | libc::SYS_accept4 | libc::SYS_shutdown => {
                return Err(EOPNOTSUPP.into());
            }
            libc::SYS_write | libc::SYS_writev => return after_send(socket, next(arguments)),
            libc::SYS_sendto => return after_send(socket, next([fd, b, c, d | libc::MSG_NOSIGNAL as usize, 0, 0])),
            libc::SYS_sendmsg => {
                let mut message = user::read(b as *const msghdr)?;
                (message.msg_namelen, message.msg_controllen) = (0, 0);
                return after_send(
                    socket,
                    next([fd, &raw const message as usize, c | libc::MSG_NOSIGNAL as usize, 0, 0, 0]),
                );
            }
            libc::SYS_recvfrom if e != 0 => {
                let len = next([fd, b, c, d, 0, 0])?;
                write_address(&kernel, e as _, f as _)?;
                return Ok(len);
            }
            libc::SYS_recvmsg => return receive_message(state, arguments, next),
            _ => return Err(Stop::PassThrough),
        }
    }
    Ok(0)
}

fn bind(fd: Fd, state: State, given: &[u8]) -> Result<()> {
    let mut fields = Reader(given);
    let (Some(_family), Some(port), Some(groups)) = (fields.u32(), fields.u32(), fields.u32()) else {
        return Err(EINVAL);
    };
    State { port: if port == 0 { state.port } else { port }, groups, ..state }.write(fd)
}

/// No request is filtered, and only the groups for addresses ever hear of something.
fn set_option(fd: Fd, state: State, option: (c_int, c_int), value: &[u8]) -> Outcome<()> {
    let number = Reader(value).u32();
    let group = || number.filter(|&it| it > 0).map(|it| 1_u32.checked_shl(it - 1).unwrap_or(0)).ok_or(EINVAL);
    Ok(match option {
        (SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK) => Err(ENOPROTOOPT),
        (SOL_NETLINK, libc::NETLINK_ADD_MEMBERSHIP) => State { groups: state.groups | group()?, ..state }.write(fd),
        (SOL_NETLINK, libc::NETLINK_DROP_MEMBERSHIP) => State { groups: state.groups & !group()?, ..state }.write(fd),
        (SOL_NETLINK, _) => Ok(()),
        (SOL_SOCKET, libc::SO_PASSCRED) => State { passes_credentials: number.ok_or(EINVAL)? != 0, ..state }.write(fd),
        _ => return Err(Stop::PassThrough),
    }?)
}

fn option(state: State, level: c_int, name: c_int) -> Outcome<c_int> {
    match (level, name) {
        (SOL_SOCKET, libc::SO_DOMAIN) => Ok(libc::AF_NETLINK),
        (SOL_SOCKET, libc::SO_TYPE) => Ok(libc::SOCK_RAW),
        (SOL_SOCKET, libc::SO_PROTOCOL) => Ok(state.protocol),
        (SOL_SOCKET, libc::SO_PASSCRED) => Ok(state.passes_credentials.into()),
        (SOL_NETLINK, _) => Ok(0),
        _ => Err(Stop::PassThrough),
    }
}

/// The kernel's answer is ready when the send returns, and musl reads it without waiting. The lab takes a request off
/// the socket only after it has answered, so this waits for that.
fn after_send(fd: Fd, sent: Result<usize>) -> Outcome<usize> {
    const TIMEOUT: Duration = Duration::from_secs(5);
    let len = sent?;
    let mut backoff = Backoff::new();
    while fd.has_undelivered() && backoff.pause() < TIMEOUT {
        poll::await_input(fd, Duration::from_millis(1));
    }
    Ok(len)
}

/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(state: State, [fd, header, flags, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: as promised.
    unsafe {
        let given = user::read(header as *const msghdr)?;
        let mut message = given;
        message.msg_name = core::ptr::null_mut();
        let len = next([fd, &raw mut message as usize, flags, 0, 0, 0])?;
        (message.msg_name, message.msg_namelen) = (given.msg_name, given.msg_namelen);
        if !given.msg_name.is_null() {
            write_address(&address(0, 0), given.msg_name.cast(), &raw mut message.msg_namelen)?;
        }
        if state.passes_credentials {
            let buffer = user::slice_mut(given.msg_control.cast::<u8>(), given.msg_controllen as _)?;
            let mut out = Writer { buffer, used: 0, truncated: false };
            out.put(SOL_SOCKET, libc::SCM_CREDENTIALS, &[0; size_of::<libc::ucred>()]);
            message.msg_controllen = out.used as _;
            message.msg_flags |= if out.truncated { libc::MSG_CTRUNC } else { 0 };
        }
        user::write(header as *mut msghdr, message)?;
        Ok(len)
    }
}
