//! The files that are a LAN host's own: which paths mean them, and where the lab keeps them.

use core::ffi::c_int;
use core::fmt::Write;

use stack::sys::errno::ENOENT;
use stack::sys::fs::{self, Path};
use stack::sys::{Fd, Result};
use wire::Buffer;
use wire::lan::HOST_FILES;

use crate::machine;

pub type LongPath = Buffer<{ libc::PATH_MAX as usize }>;

const KEPT_BY_LAB: [&[u8]; 6] = [
    b"/etc/hostname",
    b"/etc/hosts",
    b"/etc/resolv.conf",
    b"/etc/nsswitch.conf",
    b"/etc/gai.conf",
    b"/proc/sys/kernel/hostname",
];
const INTERFACES: &[u8] = b"/sys/class/net";

pub enum HostFile<'a> {
    /// The lab has a file or folder for this absolute path.
    Kept(&'a [u8]),
    /// The file with this name in `/proc/net`, which the lab writes anew for each reader.
    ProcNet(&'a [u8]),
}

/// Whether `path` may be one of the files. Nearly every other path fails this, which costs no system call.
#[inline]
pub fn may_be(path: &[u8]) -> bool {
    let mut names = path.rsplit(|&byte| byte == b'/');
    let last = names.next().unwrap_or_default();
    let is_in_etc = matches!(last, b"hostname" | b"hosts" | b"resolv.conf" | b"nsswitch.conf" | b"gai.conf" | b"net");
    let is_in_net =
        matches!(path, b"tcp" | b"tcp6" | b"udp" | b"udp6" | b"dev" | b"route" | b"if_inet6" | b"ipv6_route");
    // No file in `/sys/class/net` lies deeper.
    is_in_etc || is_in_net || names.take(3).any(|name| name == b"net")
}

/// Writes `path` to `out` as an absolute one without `.` and `..`. It starts from the folder `base`.
pub fn resolve(base: c_int, path: &[u8], out: &mut LongPath) -> Option<()> {
    let mut room = [0; 1024];
    let start = match base {
        _ if path.starts_with(b"/") => &[][..],
        libc::AT_FDCWD => fs::working_directory(&mut room).ok()?,
        _ => Path::of_descriptor("fd", Fd(base)).read_link(&mut room).ok()?,
    };
    for name in [start, path].into_iter().flat_map(|part| part.split(|&byte| byte == b'/')) {
        match name {
            b"" | b"." => {}
            b".." => out.truncate(out.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
            _ => _ = out.put(b"/").put(name),
        }
    }
    (!out.overflowed()).then_some(())
}

/// What the resolved `path` is to a host.
pub fn classify(path: &[u8]) -> Option<HostFile<'_>> {
    let is_interface = path.strip_prefix(INTERFACES).is_some_and(|rest| matches!(rest, [] | [b'/', ..]));
    if KEPT_BY_LAB.contains(&path) || is_interface && machine::has_lans_interfaces() {
        return Some(HostFile::Kept(path));
    }
    // Each process and thread has the folder, and `/proc/net` leads to the caller's.
    let mut names = path.strip_prefix(b"/proc/")?.rsplit(|&byte| byte == b'/');
    let name = names.next()?;
    (names.next()? == b"net" && names.all(|name| name != b"sys")).then_some(HostFile::ProcNet(name))
}

/// Makes `call` with the address of the lab's path for `path`. `None` where the machine's own file must do, as inside a
/// `chroot`.
pub fn with_kept(path: &[u8], call: impl Fn(usize) -> Result<usize>) -> Option<Result<usize>> {
    let (network, host) = machine::lan()?;
    let is_name = path.ends_with(b"hostname") && !path.starts_with(b"/etc");
    if is_name && !machine::has_lans_name() {
        return None;
    }
    let mut kept = LongPath::of(network.settings.directory.prefix);
    write!(kept, "/{HOST_FILES}/{}", host.number()).ok()?;
    kept.put(path).put(&[0]);
    let attempt = || call(kept.as_ptr() as usize);
    match (!kept.overflowed()).then(attempt)? {
        Err(ENOENT) => {
            machine::ask_for_file(path).ok()?;
            Some(attempt()).filter(|outcome| *outcome != Err(ENOENT) || path.starts_with(INTERFACES))
        }
        outcome => Some(outcome),
    }
}
