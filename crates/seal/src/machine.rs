//! The calls that ask about the machine, which on a LAN is the caller's host.

use std::os::fd::{AsFd, AsRawFd};

use lan::diag::Entry;
use lan::names::Names;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, Result};
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use crate::caller::Caller;
use crate::descriptors::Errand;
use crate::notify::{Call, Reply, last_errno};
use crate::request::Name;

/// The sockets of the daemons that would answer for the real machine's names.
const NAME_DAEMONS: [&[u8]; 3] =
    [b"/var/run/nscd/socket", b"/run/nscd/socket", b"/run/systemd/resolve/io.systemd.Resolve"];

pub fn uname(caller: &Caller, call: &Call) -> Result<Reply> {
    if !caller.profile.is_lan {
        return Ok(Reply::Continue);
    }
    // SAFETY: a `utsname` is six arrays of 65 bytes.
    let mut fields: [[u8; 65]; 6] = unsafe {
        let mut fields = [[0; 65]; 6];
        libc::uname(fields.as_mut_ptr().cast());
        fields
    };
    let name = Names(&caller.profile.network).of(caller.profile.host);
    fields[1] = std::array::from_fn(|index| name.as_bytes().get(index).copied().unwrap_or(0));
    caller.write(call.arguments[0], fields.as_flattened()).map(|()| Reply::Value(0))
}

pub fn open_proc_net(errand: Errand<'_>, sockets: impl FnOnce() -> Vec<Entry>) -> Result<Reply> {
    let (name, profile): (Name, _) = (errand.caller.array(errand.call.arguments[2])?, &errand.caller.profile);
    let name = str::from_utf8(&name).ok().filter(|_| profile.is_lan).ok_or(Errno::NOENT)?.trim_end_matches('\0');
    let text = lan::proc_net::text(name, profile.host, sockets).ok_or(Errno::NOENT)?;
    let file = memfd_create(name, MemfdFlags::CLOEXEC)?;
    rustix::io::pwrite(&file, text.as_bytes(), 0)?;
    errand.listener.hand_in(errand.call, file.as_fd(), None, true).map(|number| Reply::Value(number.into()))
}

/// For a `connect` on a socket that is not ours.
pub fn calls_name_daemon(caller: &Caller, call: &Call) -> bool {
    let address = || {
        caller.read(call.arguments[1], (call.int(2) as usize).min(size_of::<libc::sockaddr_un>())).unwrap_or_default()
    };
    caller.profile.is_lan
        && address()
            .get(2..)
            .and_then(|path| path.split(|&byte| byte == 0).next())
            .is_some_and(|path| NAME_DAEMONS.contains(&path))
}

/// An `ioctl` about interfaces, on any socket.
pub fn ioctl(caller: &Caller, call: &Call) -> Result<Reply> {
    let (code, at, host) = (u64::from(call.int(1) as u32), call.arguments[2], caller.profile.host);
    let answer = match code {
        libc::SIOCGIFADDR | libc::SIOCGIFDSTADDR | libc::SIOCGIFBRDADDR | libc::SIOCGIFNETMASK
            if !caller.profile.is_lan =>
        {
            ask_kernel(code, caller.array(at)?)?
        }
        // A Unix socket answers the other questions as well as any.
        _ if !caller.profile.is_lan => return Ok(Reply::Continue),
        _ if lan::ioctl::changes(code) => return Err(Errno::PERM),
        libc::SIOCGIFCONF => {
            let (room, start) = (
                i32::from_ne_bytes(caller.array(at)?).max(0) as usize,
                u64::from_ne_bytes(caller.array(at.wrapping_add(8))?),
            );
            let all = lan::ioctl::list(host);
            let fitting =
                if start == 0 { &all } else { &all[..all.len().min(room / size_of::<lan::ioctl::Request>())] }
                    .as_flattened();
            caller.write(start, if start == 0 { &[] } else { fitting })?;
            return caller.write(at, &(fitting.len() as i32).to_ne_bytes()).map(|()| Reply::Value(0));
        }
        _ => lan::ioctl::answer(host, code, &caller.array(at)?).map_err(Errno::from_raw_os_error)?,
    };
    caller.write(at, &answer).map(|()| Reply::Value(0))
}

/// The addresses of the real interfaces take an IP socket to ask for. This one is never bound or connected.
fn ask_kernel(code: u64, mut request: lan::ioctl::Request) -> Result<lan::ioctl::Request> {
    let oracle = rustix::net::socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // SAFETY: these requests take an `ifreq`, which holds no pointer for them.
    if unsafe { libc::ioctl(oracle.as_raw_fd(), code, request.as_mut_ptr()) } == 0 {
        Ok(request)
    } else {
        Err(last_errno())
    }
}
