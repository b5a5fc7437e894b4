//! What is known of a program that the loader has started. To the kernel, such a process runs the loader.

use core::ffi::CStr;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use stack::raw;
use stack::sys::once::OnceRef;
use stack::sys::runtime::{self, Environment};
use stack::sys::{process, user};

pub struct Loaded {
    /// What `/proc/self/exe` should read as.
    pub link: &'static [u8],
    /// A path that opens the program's file.
    pub file: &'static CStr,
    pub first_environment: usize,
    /// The writable segments of the program and of its dynamic loader, in one of which lies `environ`.
    pub data: [Range<usize>; 2],
    /// Makes newly mapped code call the stack.
    pub take_in: fn(Range<usize>),
}

pub static LOADED: OnceRef<Loaded> = OnceRef::new();
/// False once the program may have started a thread.
pub static SINGLE_THREADED: AtomicBool = AtomicBool::new(true);

/// The address of the program's `environ`, once it has been found.
static ENVIRON: AtomicPtr<Environment> = AtomicPtr::new(ptr::null_mut());
static SEARCHES_LEFT: AtomicUsize = AtomicUsize::new(12);

/// The program's environment as it is now, with what it has set for itself.
pub fn environment() -> Environment {
    // SAFETY: the address lies in a segment that is never unmapped.
    match unsafe { ENVIRON.load(Relaxed).as_ref() } {
        Some(current) => *current,
        None => LOADED.get().map_or(ptr::null(), |loaded| loaded.first_environment as Environment),
    }
}

/// Runs at the calls that a C library makes while it starts. A stripped program has no symbol for `environ`, but by
/// then that is the one variable which points to the first environment. A copy in the program itself outranks the
/// original in its dynamic loader.
pub fn search_environ() {
    let Some(loaded) = LOADED.get() else { return };
    if SEARCHES_LEFT.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err() {
        return;
    }
    let [own, of_loader] = &loaded.data;
    if let Some(place) = find_word(own, loaded.first_environment) {
        ENVIRON.store(place.cast(), Relaxed);
        SEARCHES_LEFT.store(0, Relaxed);
    } else if let Some(place) = find_word(of_loader, loaded.first_environment) {
        ENVIRON.store(place.cast(), Relaxed);
    }
}

/// Only the pages that are in memory are read, since a word that has been written lies in one of those.
fn find_word(data: &Range<usize>, wanted: usize) -> Option<*mut usize> {
    let page = runtime::page_size();
    let mut resident = [0_u8; 512];
    (data.start & !(page - 1)..data.end).step_by(page * resident.len()).find_map(|start| {
        let len = (data.end - start).min(page * resident.len());
        // SAFETY: there is a byte for each page.
        unsafe { raw!(SYS_mincore, start, len, resident.as_mut_ptr()) }.ok()?;
        let pages = (start..start + len).step_by(page).zip(resident).filter(|&(_, state)| state & 1 == 1);
        let mut words = pages.flat_map(|(first, _)| (first..first + page).step_by(size_of::<usize>()));
        // SAFETY: the page is in memory, and belongs to a writable segment.
        words.find(|&address| unsafe { (address as *const usize).read_volatile() } == wanted).map(|it| it as *mut usize)
    })
}

/// Notes that the program is about to make a thread or a process with these `clone` flags.
pub fn before_clone(flags: u64) {
    // The owner is settled now, or else a `vfork` child could be the first to ask.
    process::memory_owner();
    if flags & libc::CLONE_VM as u64 == 0 {
        process::note_fork();
    } else if flags & libc::CLONE_VFORK as u64 == 0 {
        SINGLE_THREADED.store(false, Relaxed);
    }
}

/// Like `before_clone`, for the `clone_args` of `clone3`.
pub fn before_clone3(arguments: usize) {
    // SAFETY: the flags are the first field, and any bytes are a number.
    if let Ok(flags) = unsafe { user::read(arguments as *const u64) } {
        before_clone(flags);
    }
}

/// Whether `path` is one of the kernel's names for the file of this process's program.
pub fn is_own_executable(path: &[u8]) -> bool {
    let Some(who) = path.strip_prefix(b"/proc/").and_then(|rest| rest.strip_suffix(b"/exe")) else { return false };
    let is_own_id = || str::from_utf8(who).ok().and_then(|id| id.parse().ok()) == Some(process::id());
    matches!(who, b"self" | b"thread-self") || is_own_id()
}
