//! The open sockets of a network, as the library describes copies of them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use lan::diag::Entry;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use wire::hash::file_identity;
use wire::label::{self, Label};
use wire::tag::{Kind, Near, Phase, Tag};
use wire::{Address, Host, Name, Place, sockaddr};

use crate::caller::Caller;
use crate::descriptors::inode;
use crate::library::{self, Library};
use crate::profile::{Profile, Profiles};

const ESTABLISHED: u8 = 1;
const CLOSE: u8 = 7;

pub struct Counted {
    pub entry: Entry,
    pub host: Host,
    pub processes: Vec<u32>,
}

/// By the inode of each socket, the processes that hold it and that we may look into, with one of its numbers there.
pub fn holders() -> HashMap<u64, BTreeMap<u32, i32>> {
    fn numbered<T: std::str::FromStr>(directory: &str) -> impl Iterator<Item = T> + use<T> {
        fs::read_dir(directory)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
    }
    let mut holders: HashMap<u64, BTreeMap<u32, i32>> = HashMap::new();
    for process in numbered::<u32>("/proc") {
        for fd in numbered::<i32>(&format!("/proc/{process}/fd")) {
            let link = fs::read_link(format!("/proc/{process}/fd/{fd}")).unwrap_or_default();
            let inode = link
                .as_os_str()
                .as_bytes()
                .strip_prefix(b"socket:[")
                .and_then(|rest| OsStr::from_bytes(rest.strip_suffix(b"]")?).to_str()?.parse().ok());
            inode.into_iter().for_each(|inode| _ = holders.entry(inode).or_default().insert(process, fd));
        }
    }
    holders
}

pub fn identity(path: impl AsRef<Path>) -> Option<u64> {
    fs::metadata(path).ok().map(|status| file_identity(status.dev(), status.ino()))
}

/// Whether we are allowed copies of the process's descriptors.
pub fn may_copy_from(process: u32) -> bool {
    let handle = Pid::from_raw(process as i32).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    handle
        .is_some_and(|handle| pidfd_getfd(handle, -1, PidfdGetfdFlags::empty()).err() != Some(rustix::io::Errno::PERM))
}

/// Whether a socket's name lies in `network`, if it tells, and the host that it tells of.
fn origin(fd: BorrowedFd<'_>, network: u64) -> Option<(Option<bool>, Option<Host>)> {
    let name = unix::name_of(fd).ok()?;
    let (path, host) =
        (name.path(), |name: Name| if let Place::Private(host, _) = name.place { Some(host) } else { name.host() });
    Some(match Label::parse(path)? {
        Label::Client(name) => (Some(*label::client(network, name) == *path), host(name)),
        Label::Courier(envelope) => (Some(*label::stated(network, envelope.flow) == *path), None),
        Label::File { name, .. } => {
            let folder =
                Path::new(OsStr::from_bytes(path)).parent().filter(|it| it.is_absolute() && !it.starts_with("/proc"));
            (folder.map(|folder| identity(folder) == Some(network)), host(name))
        }
    })
}

/// The sockets in `network`, but for those that we may not take a copy of.
pub fn take(library: Library, profiles: &mut Profiles, network: &Path) -> Vec<Counted> {
    let (own, mut callers) = (identity(network), HashMap::new());
    let mut count = |(key, mut holders): (u64, BTreeMap<u32, i32>)| {
        holders.remove(&std::process::id());
        let (&process, &fd) = holders.first_key_value()?;
        let caller = callers
            .entry(process)
            .or_insert_with(|| Caller::open(process as i32, profiles.of(process as i32)).ok())
            .as_ref()?;
        let copy = caller.copy(fd).ok().filter(|copy| inode(copy) == key)?;
        let (tag, (inside, host)) = (library::tag(copy.as_fd())?, origin(copy.as_fd(), own?)?);
        let agrees = identity(&caller.profile.network) == own;
        if !inside.unwrap_or(agrees) {
            return None;
        }
        // A look moves a pending connect on, which only the process's own variables may do.
        let profile = match agrees && host.is_none_or(|host| host == caller.profile.host) {
            true => caller.profile.clone(),
            false if tag.phase == Phase::SynSent => return None,
            false => profiles.enrol(&[b"SOCKET_WRAPPER_DIR=", network.as_os_str().as_bytes()].concat())?,
        };
        library.forget(copy.as_raw_fd());
        let entry = library.under(&profile, || describe(library, copy.as_fd(), tag));
        library.forget(copy.as_raw_fd());
        Some(Counted {
            entry: entry?,
            host: host.unwrap_or(caller.profile.host),
            processes: holders.into_keys().collect(),
        })
    };
    holders().into_iter().filter_map(&mut count).collect()
}

fn describe(library: Library, fd: BorrowedFd<'_>, tag: Tag) -> Option<Entry> {
    let address = |number| -> Option<Address> {
        let (mut bytes, mut len) = ([0; 28], 28_u32);
        // SAFETY: there is room for `len` bytes.
        unsafe { library.call(number, &[fd.as_raw_fd() as usize, bytes.as_mut_ptr() as usize, &raw mut len as usize]) }
            .ok()?;
        sockaddr::read(&bytes, tag.family)
    };
    let (tcp, local, status) = (tag.kind == Kind::Tcp, address(libc::SYS_getsockname)?, rustix::fs::fstat(fd).ok()?);
    // A connect that is pending has no peer yet, but its tag knows a host that it calls.
    let called = || {
        if let wire::tag::Far::Host(host, family) = tag.far {
            Some(Address { ip: tag.subnet.ip(host, family), port: tag.far_port })
        } else {
            None
        }
    };
    let peer = address(libc::SYS_getpeername).or_else(called);
    let state = match tcp {
        true => library
            .option(fd, libc::IPPROTO_TCP, libc::TCP_INFO)
            .map(u8::from_ne_bytes)
            .filter(|&state| state != CLOSE)?,
        false if peer.is_some() => ESTABLISHED,
        false => Some(CLOSE).filter(|_| tag.near != Near::Unbound)?,
    };
    let unread = rustix::io::ioctl_fionread(fd).unwrap_or(0) as u32;
    let v6_only = tag.has(wire::tag::Flags::V6_ONLY);
    Some(Entry {
        tcp,
        family: tag.family,
        state,
        local,
        peer,
        v6_only,
        unread,
        user: status.st_uid,
        inode: status.st_ino,
    })
}

/// The sockets of the host that has this profile.
pub(crate) fn of_host(library: Library, profiles: &mut Profiles, profile: &Profile) -> Vec<Entry> {
    let all = take(library, profiles, &profile.network);
    all.into_iter().filter(|socket| socket.host == profile.host).map(|socket| socket.entry).collect()
}
