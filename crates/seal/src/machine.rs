//! The calls that ask about the machine, which on a LAN is the caller's host.

use core::ffi::{CStr, c_int};
use core::fmt::Write;

use stack::calls::{Arguments, Next};
use stack::config;
use stack::net::Network;
use stack::net::service::Service;
use stack::ops::{Outcome, Stop, ioctl};
use stack::raw;
use stack::sys::errno::{ENETDOWN, ENOENT};
use stack::sys::user::{self, Data};
use stack::sys::{Errno, Fd, OwnedFd, Result, signal_free, socket};
use wire::bytes::Reader;
use wire::lan::{self, IFREQ_LEN, Question, Topic};
use wire::variable::LAN_NAMESPACE;
use wire::{Buffer, Host, Subnet};

use crate::variables;

pub const LAB: Service =
    Service { file: lan::SERVICE, kind: libc::SOCK_SEQPACKET, title: "the LAN of swrap run --lan" };

/// The sockets of the daemons that would answer for the real machine's names.
const NAME_DAEMONS: [&[u8]; 3] =
    [b"/var/run/nscd/socket", b"/run/nscd/socket", b"/run/systemd/resolve/io.systemd.Resolve"];

/// The LAN that the process is on, if it is on one, and its host there.
pub fn lan() -> Option<(Network, Host)> {
    let settings = config::current_or_last()?;
    let host = settings.lan_host()?;
    Some((Network { settings, subnet: Subnet::Lan(host), fd: Fd(-1) }, host))
}

/// Whether the process is on a LAN, and in the same namespace as where it joined that. `link` is one in `/proc`.
fn is_in_lans_namespace(link: &CStr) -> bool {
    let is_elsewhere = |joined: &[u8]| {
        let mut room = [0; 32];
        // SAFETY: the path is a C string, and the room is writable.
        let len = unsafe { raw!(SYS_readlinkat, libc::AT_FDCWD, link.as_ptr(), room.as_mut_ptr(), room.len()) };
        len.is_ok_and(|len| !joined.split(|&byte| byte == b' ').any(|namespace| room.get(..len) == Some(namespace)))
    };
    lan().is_some() && !variables::inherited_value(LAN_NAMESPACE.as_bytes()).is_some_and(is_elsewhere)
}

/// Whether the lab answers for the process's interfaces. In a network namespace of the program's own, the kernel does.
pub fn has_lans_interfaces() -> bool {
    is_in_lans_namespace(c"/proc/thread-self/ns/net")
}

/// The same for the host's name, and a UTS namespace.
pub fn has_lans_name() -> bool {
    is_in_lans_namespace(c"/proc/thread-self/ns/uts")
}

/// What the lab answers about `topic`. It may write more to `enclosed`.
fn ask<'a>(topic: Topic, number: u32, body: &[u8], enclosed: Option<Fd>, room: &'a mut [u8]) -> Outcome<&'a [u8]> {
    let (network, host) = lan().ok_or(Stop::PassThrough)?;
    let len = LAB.ask(network, (&Question::new(topic, host, number).encode(), Data::of(body)), enclosed, room)?;
    let mut answer = Reader(room.get(..len).unwrap_or_default());
    match answer.int().ok_or(ENETDOWN)? {
        0 => Ok(answer.0),
        errno => Err(Errno(errno).into()),
    }
}

/// # Safety
/// As for `uname`.
pub unsafe fn uname(arguments @ [out, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    const FIELD_LEN: usize = 65;
    let (network, host) = lan().filter(|_| has_lans_name()).ok_or(Stop::PassThrough)?;
    next(arguments)?;
    let mut name = [0; FIELD_LEN];
    let mut link = Buffer::<32>::new();
    let _ = write!(link, "{}{}", lan::NAME_OF_HOST, host.number());
    let [text @ .., _zero] = &mut name;
    if network.directory().with_path(&link, |path| path.read_link(text).map(drop)).is_err() {
        let mut usual = Buffer::<8>::new();
        let _ = write!(usual, "host{}", host.number());
        name.iter_mut().zip(usual.iter()).for_each(|(to, from)| *to = *from);
    }
    // SAFETY: the kernel has just filled the structure, whose second field is the name.
    unsafe { ((out + FIELD_LEN) as *mut [u8; FIELD_LEN]).write(name) };
    Ok(0)
}

/// An `ioctl` about interfaces, on any socket.
///
/// # Safety
/// As for `ioctl`.
#[inline(always)]
pub unsafe fn interfaces([fd, request, argument, ..]: Arguments) -> Outcome<usize> {
    let is_socket = || socket::number_option(Fd(fd as c_int), libc::SO_TYPE).is_ok();
    if !ioctl::is_about_interfaces(request as u32) || !has_lans_interfaces() || !is_socket() {
        return Err(Stop::PassThrough);
    }
    // SAFETY: as promised.
    signal_free::run(|| unsafe { ask_about_interfaces(request as u32, argument) })
}

/// # Safety
/// As for `ioctl`.
unsafe fn ask_about_interfaces(request: u32, argument: usize) -> Outcome<usize> {
    let mut room = [0; 1024];
    // SAFETY: the argument is an `ifconf` for the one request, and an `ifreq` for the others.
    unsafe {
        if request != libc::SIOCGIFCONF as u32 {
            let answer =
                ask(Topic::Interface, request, user::slice(argument as *const u8, IFREQ_LEN)?, None, &mut room)?;
            user::slice_mut(argument as *mut u8, answer.len().min(IFREQ_LEN))?
                .iter_mut()
                .zip(answer)
                .for_each(|(to, from)| *to = *from);
            return Ok(0);
        }
        let all = ask(Topic::Interface, request, &[], None, &mut room)?;
        let [offered, start] = user::read(argument as *const [usize; 2])?;
        let offered = (offered as c_int).max(0) as usize / IFREQ_LEN * IFREQ_LEN;
        let listed = if start == 0 { all } else { all.get(..offered).unwrap_or(all) };
        if start != 0 {
            user::slice_mut(start as *mut u8, listed.len())?.copy_from_slice(listed);
        }
        user::write(argument as *mut c_int, listed.len() as c_int)?;
    }
    Ok(0)
}

/// Fails a `connect` to a daemon that knows only the real machine's names, as if it were not running.
///
/// # Safety
/// As for `connect`.
#[inline(always)]
pub unsafe fn hide_name_daemons([_, address, len, ..]: Arguments) -> Result<()> {
    let len = (len as u32 as usize).min(size_of::<libc::sockaddr_un>());
    // SAFETY: as promised.
    let given = unsafe { user::slice(address as *const u8, len) }.unwrap_or_default();
    let path =
        given.strip_prefix(&(libc::AF_UNIX as u16).to_ne_bytes()).and_then(|path| path.split(|&byte| byte == 0).next());
    if path.is_some_and(|path| NAME_DAEMONS.contains(&path)) && lan().is_some() { Err(ENOENT) } else { Ok(()) }
}

/// The host's own version of the file `name` in `/proc/net`, if it has one.
pub fn proc_net_file(name: &[u8], closes_on_exec: bool) -> Outcome<OwnedFd> {
    if !has_lans_interfaces() {
        return Err(Stop::PassThrough);
    }
    let flags = if closes_on_exec { libc::MFD_CLOEXEC } else { 0 };
    // SAFETY: the name is a C string.
    let file = OwnedFd::new(unsafe { raw!(SYS_memfd_create, c"swrap".as_ptr(), flags) }?);
    match ask(Topic::ProcNet, 0, name, Some(*file), &mut [0; 4]) {
        Err(Stop::Failed(ENOENT)) => Err(Stop::PassThrough),
        outcome => outcome.map(|_| file),
    }
}

/// Has the lab write the host's own file for `path`.
pub fn ask_for_file(path: &[u8]) -> Outcome<()> {
    ask(Topic::File, 0, path, None, &mut [0; 4]).map(drop)
}
