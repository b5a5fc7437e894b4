//! The shared state of a network: a file in its directory that all its processes map, to tell each other of changes
//! without a system call.
//!
//! A harness may remove the file under live processes, and the next `bind` then makes another. So whoever goes to the
//! directory anyway asks for the `current` file, and those from before stay mapped for the connections that began
//! there.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;

use super::directory::{Access, Directory};
use crate::log::log;
use crate::sys::mutex::Mutex;
use crate::sys::once::OnceRef;
use crate::sys::shared::{self, Common, SharedState, Window};
use crate::sys::{Result, time};

pub const FILE: &[u8] = b"swrap.hints";
/// A sender that has paused for this long makes sure that the file is still there.
const PAUSE: Duration = Duration::from_millis(20);

struct Mapping {
    window: Window,
    /// The address of the directory's `Location`, and the identity of the file.
    location: AtomicUsize,
    file: AtomicU64,
}

/// Used in turn, so that a process that goes through many networks pins the files of only a few.
static MAPPINGS: [Mapping; 16] =
    [const { Mapping { window: Window::new(), location: AtomicUsize::new(0), file: AtomicU64::new(0) } }; 16];
static MAPPED: AtomicUsize = AtomicUsize::new(0);
static MAPPING: Mutex<()> = Mutex::new(());
static FORMAT_1: OnceRef<Common> = OnceRef::new();
static EPOCH: AtomicU32 = AtomicU32::new(0);

/// Changes whenever this process comes to use other shared state.
#[inline(always)]
pub fn epoch() -> u32 {
    EPOCH.load(Acquire)
}

#[inline]
fn mappings(directory: Directory) -> impl Iterator<Item = &'static Mapping> {
    let count = MAPPED.load(Acquire);
    let location = core::ptr::from_ref(directory.location).addr();
    let newest_first = (count.saturating_sub(MAPPINGS.len())..count).rev();
    newest_first
        .filter_map(|index| MAPPINGS.get(index % MAPPINGS.len()))
        .filter(move |it| it.location.load(Acquire) == location)
}

/// The files that this process has mapped in `directory`, newest first.
#[inline]
pub fn all(directory: Directory) -> impl Iterator<Item = &'static SharedState> {
    mappings(directory).filter_map(|mapping| mapping.window.get())
}

/// The last file that this process has seen, at no cost if it has seen one.
#[inline]
pub fn known(directory: Directory) -> Option<&'static SharedState> {
    all(directory).next().or_else(|| current(directory, Access::Write))
}

/// The file that is in the directory now. If there is none, and `access` makes none, the last that was.
/// `None` if there is no shared state to be had, and then nothing may be remembered.
#[inline(never)]
pub fn current(directory: Directory, access: Access) -> Option<&'static SharedState> {
    let last = mappings(directory).next();
    let outcome = directory.status(FILE).and_then(|file| match file {
        Some(file) if last.is_some_and(|last| last.file.load(Relaxed) == file.identity) => Ok(()),
        None if access != Access::Create => Ok(()),
        _ => MAPPING.with(|()| map(directory, access)),
    });
    if let Err(errno) = outcome {
        log!(DEBUG, "hints", "going without swrap.hints, which is slower: {errno}");
    }
    all(directory).next().filter(|_| outcome.is_ok())
}

fn map(directory: Directory, access: Access) -> Result<()> {
    let count = MAPPED.load(Relaxed);
    let len = size_of::<SharedState>() as u64;
    let Some(mapping) = MAPPINGS.get(count % MAPPINGS.len()) else { return Ok(()) };
    let show = |file: crate::sys::Fd, status: crate::sys::status::Status| {
        if mappings(directory).next().is_some_and(|last| last.file.load(Relaxed) == status.identity) {
            return Ok(());
        }
        // Nobody maps a file that is too short, so the blocks of a failed attempt can go again.
        if status.size < len {
            file.reserve(len)
                .inspect_err(|_| _ = file.status().map(|now| (now.size < len).then(|| directory.remove(FILE))))?;
        }
        mapping.location.store(0, Release);
        note_relay(directory, mapping.window.show(file)?);
        mapping.file.store(status.identity, Relaxed);
        mapping.location.store(core::ptr::from_ref(directory.location).addr(), Release);
        MAPPED.store(count + 1, Release);
        EPOCH.fetch_add(1, Release);
        Ok(())
    };
    directory.with_file(FILE, access, show).map(|_| _ = join_format_1())
}

/// A relay marks the shared state that it finds, but the file may be newer than the relay, or older than its death.
fn note_relay(directory: Directory, shared_state: &SharedState) {
    let noted = shared_state.relayed.load(Acquire);
    match directory.status(wire::relay::CONTROL.as_bytes()).map(|file| u32::from(file.is_some())) {
        Ok(present) if present != noted => shared_state.relayed.store(present, Release),
        _ => {}
    }
}

/// For a sender that rests on memory alone. After a pause it looks whether the harness has cleaned up meanwhile.
#[inline(always)]
pub fn keep_fresh(directory: Directory) {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = time::coarse().as_millis() as u64;
    let last = LAST.load(Relaxed);
    if now != last {
        LAST.store(now, Relaxed);
        if last != 0 && now.saturating_sub(last) >= PAUSE.as_millis() as u64 {
            current(directory, Access::Write);
        }
    }
}

/// The segment in which processes of format 1 keep their shared state, if we have joined it. We never make it.
#[inline(always)]
pub fn format_1() -> Option<&'static Common> {
    FORMAT_1.get()
}

/// Like `format_1`, after another try.
#[cold]
pub fn join_format_1() -> Option<&'static Common> {
    format_1().or_else(|| {
        let joined = FORMAT_1.set(shared::attach_format_1().ok()?);
        EPOCH.fetch_add(1, Release);
        Some(joined)
    })
}
