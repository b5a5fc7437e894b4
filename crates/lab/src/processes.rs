//! Finding a lab's processes in `/proc`, by their badges.

use std::collections::HashMap;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::io::Errno;
use rustix::process::{Signal, pidfd_send_signal};
use wire::badge::LabId;

use crate::protocol::Process;

/// A live process of a host.
pub struct Member {
    pub process: Process,
    pub host: u8,
    pub is_stopped: bool,
    /// Its folder in `/proc`, which stands for this very process even if its id is given to another.
    handle: OwnedFd,
}

impl Member {
    /// A process that has just ended needs no signal.
    pub fn signal(&self, number: i32) -> Result<(), String> {
        let signal = Signal::from_named_raw(number).ok_or_else(|| format!("{number} is no signal"))?;
        match pidfd_send_signal(&self.handle, signal) {
            Ok(()) | Err(Errno::SRCH) => Ok(()),
            Err(error) => Err(format!("cannot signal {} ({}): {error}", self.process.name, self.process.pid)),
        }
    }
}

fn read<'a>(handle: &OwnedFd, file: &str, room: &'a mut [u8]) -> Option<&'a [u8]> {
    let file = openat(handle, file, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let len = rustix::io::read(file, &mut *room).ok()?;
    Some(&room[..len])
}

fn badge(handle: &OwnedFd) -> Option<u64> {
    let mut room = [0; 2048];
    let limits = str::from_utf8(read(handle, "limits", &mut room)?).ok()?;
    limits.split_once("Max file locks")?.1.split_whitespace().next()?.parse().ok()
}

fn member(pid: u32, host: u8, handle: OwnedFd) -> Option<Member> {
    const THREADS_AFTER_STATE: usize = 16;
    let mut room = [0; 1024];
    let status = String::from_utf8_lossy(read(&handle, "stat", &mut room)?);
    let (name, rest) = status.split_once('(')?.1.rsplit_once(')')?;
    let mut fields = rest.split_whitespace();
    let state = fields.next()?;
    // A process whose first thread has left shows as a zombie too.
    let is_dead = matches!(state, "Z" | "X") && fields.nth(THREADS_AFTER_STATE)? == "1";
    let is_stopped = matches!(state, "T" | "t" | "Z");
    (!is_dead).then(|| Member { process: Process { pid, name: name.into() }, host, is_stopped, handle })
}

/// The live processes of the hosts that are `wanted`. `known` gives the hosts of the lab's own children, which need no
/// look at their badge.
pub fn of_hosts<'a>(
    lab: LabId,
    known: &'a HashMap<u32, u8>,
    wanted: impl Fn(u8) -> bool + 'a,
) -> impl Iterator<Item = Member> + 'a {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(move |entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let host = known.get(&pid).copied();
        if host.is_some_and(|host| !wanted(host)) {
            return None;
        }
        let handle = openat(CWD, entry.path(), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let host = host.or_else(|| Some(lab.host(badge(&handle)?)?.number())).filter(|&host| wanted(host))?;
        member(pid, host, handle)
    })
}

/// Whether one of these processes may hold a lock of the network's. Stopped with that, it would hold up other hosts.
pub fn may_hold_lock(network: &Path, pids: &[u32]) -> bool {
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let is_ours = |inode: u64| {
        let queues = fs::read_dir(network).into_iter().flatten().flatten().map(|entry| entry.path());
        let queues = queues.filter(|path| path.as_os_str().as_encoded_bytes().ends_with(wire::name::QUEUE_SUFFIX));
        std::iter::once(network.into()).chain(queues).any(|path| fs::metadata(path).is_ok_and(|it| it.ino() == inode))
    };
    locks.lines().any(|line| {
        let [_, kind, _, _, pid, file, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { return false };
        // The kernel does not say who has the lock of an open file.
        let is_theirs = kind == "OFDLCK" || kind == "FLOCK" && pid.parse().is_ok_and(|pid| pids.contains(&pid));
        is_theirs && file.rsplit(':').next().and_then(|inode| inode.parse().ok()).is_some_and(is_ours)
    })
}
