//! The filter: which calls go to the supervisor, which are refused, and which the kernel answers as it is.
//!
//! A filter cannot tell what a descriptor is, and trapping every `read` and `write` would slow all programs down. So
//! the sockets whose data needs the library get numbers in `WATCHED`, and only there are those calls trapped.

use std::ops::Range;

use wire::seccomp::{
    ALLOW, ERRNO, Instruction, JUMP_IF_EQUAL, LOAD, NOTIFY, RETURN, TRANSLATED, jump, mark, statement,
};

use crate::request::OPEN_PROC_NET;

/// The first suits `select` and the usual limit, and ends below the library's own descriptors.
pub const WATCHED: [Range<i32>; 2] = [768..1008, 32_768..65_536];
/// The `ioctl` by which a nested `swrap` speaks to the supervisor.
pub const ENROL: u32 = 0x5357_5201;

const AT_LEAST: u16 = 0x35;
const ANY_BIT: u16 = 0x45;

#[cfg(target_arch = "x86_64")]
mod native {
    pub const ARCHITECTURE: u32 = 0xc000_003e;
    /// `socket` in the 32-bit ABI.
    pub const NARROW_SOCKET: u32 = 359;
    pub const DUP2: i64 = libc::SYS_dup2;
    pub const POLL: i64 = libc::SYS_poll;
}

#[cfg(target_arch = "aarch64")]
mod native {
    pub const ARCHITECTURE: u32 = 0xc000_00b7;
    pub const NARROW_SOCKET: u32 = 281;
    // It has only the newer forms.
    pub const DUP2: i64 = libc::SYS_dup3;
    pub const POLL: i64 = libc::SYS_ppoll;
}

pub use native::{ARCHITECTURE, DUP2, POLL};

pub fn is_watched(fd: i32) -> bool {
    WATCHED.iter().any(|range| range.contains(&fd))
}

/// A piece of a filter. One that gives no verdict goes on to the next.
type Code = Vec<Instruction>;

fn give(verdict: u32) -> Code {
    vec![statement(RETURN, verdict)]
}

fn refuse(errno: i32) -> Code {
    give(ERRNO | errno as u32)
}

/// The offset of an argument's lower half.
fn argument(index: u32) -> u32 {
    16 + 8 * index
}

/// Runs `then` if the test of the word at `offset` against `constant` comes out as `holds`.
fn test(offset: u32, (code, constant, holds): (u16, u32, bool), then: Code) -> Code {
    let skip = u8::try_from(then.len()).expect("a piece is short");
    let branch = if holds { jump(code, constant, 0, skip) } else { jump(code, constant, skip, 0) };
    [vec![statement(LOAD, offset), branch], then].concat()
}

fn equal(offset: u32, constant: impl Into<i64>, then: Code) -> Code {
    test(offset, (JUMP_IF_EQUAL, constant.into() as u32, true), then)
}

fn within(offset: u32, range: &Range<i32>, then: Code) -> Code {
    test(offset, (AT_LEAST, range.start as u32, true), test(offset, (AT_LEAST, range.end as u32, false), then))
}

fn trap_watched() -> Code {
    WATCHED.iter().flat_map(|range| within(argument(0), range, give(NOTIFY))).collect()
}

/// Lets the library's own call through.
fn spare(number: i64) -> Code {
    [0, 5].into_iter().flat_map(|index| equal(argument(index) + 4, mark(number), give(ALLOW))).collect()
}

/// `sendto` and `recvfrom` also concern the supervisor if they have an address, or a flag that TCP takes otherwise.
fn trap_addressed() -> Code {
    let given = [0, 4].into_iter().flat_map(|half| test(argument(4) + half, (JUMP_IF_EQUAL, 0, false), give(NOTIFY)));
    let special = test(argument(3), (ANY_BIT, (libc::MSG_TRUNC | libc::MSG_ERRQUEUE) as u32, true), give(NOTIFY));
    let has = |flag: i32, then| test(argument(3), (ANY_BIT, flag as u32, true), then);
    given
        .chain(special)
        .chain(has(libc::MSG_PEEK, has(libc::MSG_WAITALL, give(NOTIFY))))
        .chain(trap_watched())
        .collect()
}

fn poll() -> Code {
    [equal(argument(5) + 4, TRANSLATED, give(ALLOW)), equal(argument(1), 0, give(ALLOW)), give(NOTIFY)].concat()
}

fn socket() -> Code {
    let domain = |domain: i32, then| equal(argument(0), domain, then);
    let served =
        [libc::NETLINK_ROUTE, libc::NETLINK_SOCK_DIAG].map(|protocol| equal(argument(2), protocol, give(NOTIFY)));
    [
        domain(libc::AF_UNIX, give(ALLOW)),
        domain(libc::AF_ALG, give(ALLOW)),
        domain(libc::AF_INET, give(NOTIFY)),
        domain(libc::AF_INET6, give(NOTIFY)),
        domain(libc::AF_NETLINK, [spare(libc::SYS_socket), served.concat(), give(ALLOW)].concat()),
        domain(libc::AF_PACKET, refuse(libc::EPERM)),
        refuse(libc::EAFNOSUPPORT),
    ]
    .concat()
}

fn ioctl() -> Code {
    let request = argument(1);
    let counts = [libc::FIONREAD, libc::TIOCOUTQ]
        .map(|code| equal(request, code as u32, [spare(libc::SYS_ioctl), trap_watched()].concat()));
    let ours = [ENROL, OPEN_PROC_NET].map(|code| equal(request, code, give(NOTIFY)));
    // Questions about interfaces are trapped even from the library, which knows only the machine's.
    [ours.concat(), within(request, &(0x890b..0x8a00), give(NOTIFY)), counts.concat()].concat()
}

/// The 32-bit ABIs get no supervisor, and so no socket but a Unix one.
fn narrow() -> Code {
    const SOCKETCALL: u32 = 102;
    [
        equal(
            0,
            native::NARROW_SOCKET,
            [equal(argument(0), libc::AF_UNIX, give(ALLOW)), refuse(libc::EAFNOSUPPORT)].concat(),
        ),
        equal(0, SOCKETCALL, equal(argument(0), 1, refuse(libc::EAFNOSUPPORT))),
        equal(0, libc::SYS_io_uring_setup, refuse(libc::ENOSYS)),
        give(ALLOW),
    ]
    .concat()
}

pub fn build() -> Vec<Instruction> {
    use libc::*;
    const X32: u32 = 0x4000_0000;
    let always = [
        SYS_bind,
        SYS_listen,
        SYS_connect,
        SYS_accept,
        SYS_accept4,
        SYS_shutdown,
        SYS_getsockname,
        SYS_getpeername,
        SYS_getsockopt,
        SYS_setsockopt,
        SYS_sendmsg,
        SYS_recvmsg,
        SYS_sendmmsg,
        SYS_recvmmsg,
        SYS_uname,
    ];
    let watched = [SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_close, SYS_dup, DUP2, SYS_dup3];
    let copies = [F_DUPFD, F_DUPFD_CLOEXEC].map(|command| equal(argument(1), command, trap_watched())).concat();
    let spared = [(SYS_sendto, trap_addressed()), (SYS_recvfrom, trap_addressed())]
        .into_iter()
        .chain(watched.map(|number| (number, trap_watched())))
        .chain(always.map(|number| (number, give(NOTIFY))))
        .chain([(SYS_fcntl, copies), (POLL, self::poll()), (SYS_ppoll, self::poll())]);
    let others = [
        (SYS_socket, self::socket()),
        (SYS_ioctl, self::ioctl()),
        (SYS_io_uring_setup, refuse(ENOSYS)),
        // A process that cannot be dumped is closed to the supervisor too.
        (SYS_prctl, equal(argument(0), PR_SET_DUMPABLE, equal(argument(1), 0, refuse(0)))),
    ];
    let mut filter =
        [test(4, (JUMP_IF_EQUAL, ARCHITECTURE, false), narrow()), test(0, (ANY_BIT, X32, true), refuse(ENOSYS))]
            .concat();
    for (number, code) in spared.map(|(number, code)| (number, [spare(number), code].concat())).chain(others) {
        // The number is still loaded, since each piece ends in a verdict.
        filter.extend(&equal(0, number, [code, give(ALLOW)].concat())[1..]);
    }
    [filter, give(ALLOW)].concat()
}
