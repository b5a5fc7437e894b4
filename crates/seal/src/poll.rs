//! `poll` and `ppoll`, which the library answers on copies of the caller's descriptors. Where that would not be the
//! same, or is not needed, the kernel does.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use libc::pollfd;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::fs::{FileType, fstat, readlink};
use rustix::io::Result;

use crate::descriptors::Errand;
use crate::filter::POLL;
use crate::library;
use crate::notify::Call;

const MOST_ENTRIES: usize = 1024;

pub fn is_poll(call: &Call) -> bool {
    [POLL, libc::SYS_ppoll].contains(&call.number)
}

pub enum Polled {
    Ready(i64),
    /// Nothing is ready yet. This epoll set becomes readable when that may have changed.
    Idle(OwnedFd),
    ForKernel,
}

/// The call's time-out, if it has one. `None` if the call is the kernel's: a mask can only be its own.
pub fn timeout(errand: Errand<'_>) -> Option<Option<Duration>> {
    let [_, _, time_at, mask, ..] = errand.call.arguments;
    if errand.call.number != libc::SYS_ppoll {
        return Some(u64::try_from(errand.call.int(2)).ok().map(Duration::from_millis));
    }
    if mask != 0 || time_at == 0 {
        return (mask == 0).then_some(None);
    }
    let [tv_sec, tv_nsec] =
        [0, 8].map(|offset| errand.caller.array(time_at.wrapping_add(offset)).map(i64::from_ne_bytes).ok());
    Duration::try_from(Timespec { tv_sec: tv_sec?, tv_nsec: tv_nsec.filter(|&part| part < 1_000_000_000)? })
        .ok()
        .map(Some)
}

/// A `signalfd`, or an epoll set that may hold one, answers for the process that asks.
fn answers_anybody(copy: &OwnedFd) -> bool {
    let is_special =
        |link: std::ffi::CString| [c"anon_inode:[signalfd]", c"anon_inode:[eventpoll]"].contains(&link.as_c_str());
    let is_plain =
        fstat(copy).is_ok_and(|it| matches!(FileType::from_raw_mode(it.st_mode), FileType::Socket | FileType::Fifo));
    is_plain || !readlink(format!("/proc/self/fd/{}", copy.as_raw_fd()), []).is_ok_and(is_special)
}

pub fn attempt(errand: Errand<'_>, may_wait: bool) -> Result<Polled> {
    let (caller, library, start, count) =
        (errand.caller, errand.library, errand.call.arguments[0], errand.call.int(1) as u32 as usize);
    let Some(mut bytes) = (count <= MOST_ENTRIES).then(|| caller.read(start, 8 * count).ok()).flatten() else {
        return Ok(Polled::ForKernel);
    };
    let given = bytes.as_chunks_mut::<8>().0;
    let copy = |&[a, b, c, d, ..]: &[u8; 8]| {
        Some(i32::from_ne_bytes([a, b, c, d])).filter(|&fd| fd >= 0).map(|fd| caller.copy(fd)).transpose()
    };
    let Ok(copies) = given.iter().map(copy).collect::<Result<Vec<_>>>() else { return Ok(Polled::ForKernel) };
    if !copies.iter().flatten().any(|copy| library::tag(copy.as_fd()).is_some())
        || !copies.iter().flatten().all(answers_anybody)
    {
        return Ok(Polled::ForKernel);
    }
    let entry = |(given, copy): (&[u8; 8], &Option<OwnedFd>)| pollfd {
        fd: copy.as_ref().map_or(-1, AsRawFd::as_raw_fd),
        events: i16::from_ne_bytes([given[4], given[5]]),
        revents: 0,
    };
    let mut entries: Vec<_> = given.iter().zip(&copies).map(entry).collect();
    let ask = |entries: &mut [pollfd]| {
        let mut no_wait = [0_i64; 2];
        entries.iter().for_each(|entry| library.forget(entry.fd));
        // SAFETY: the entries and the time are writable.
        let found = library.under(&caller.profile, || unsafe {
            library.call(libc::SYS_ppoll, &[entries.as_mut_ptr() as usize, count, no_wait.as_mut_ptr() as usize])
        });
        entries.iter().for_each(|entry| library.forget(entry.fd));
        found
    };
    let mut found = ask(&mut entries)?;
    if found == 0 && may_wait {
        // Edges, since the Unix socket may show an event for good that TCP does not. The entries outlast our copies.
        let set = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for (entry, copy) in entries.iter().zip(&copies).filter_map(|(entry, copy)| Some((entry, copy.as_ref()?))) {
            let _ = epoll::add(
                &set,
                copy,
                EventData::new_u64(0),
                EventFlags::from_bits_retain((entry.events as u16).into()) | EventFlags::ET,
            );
        }
        epoll::wait(&set, spare_capacity(&mut Vec::with_capacity(count)), Some(&Timespec::default()))?;
        found = ask(&mut entries)?;
        if found == 0 {
            return Ok(Polled::Idle(set));
        }
    }
    given.iter_mut().zip(&entries).for_each(|(given, entry)| given[6..].copy_from_slice(&entry.revents.to_ne_bytes()));
    caller.write(start, &bytes).map(|()| Polled::Ready(found))
}
