//! The process that hosts us: its identity, environment, signals and clock.

use core::ffi::{CStr, c_char, c_int};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use core::time::Duration;

use once_cell::race::OnceRef;

use super::errno::EAGAIN;
use super::{Result, memory, raw};

unsafe extern "C" {
    static environ: *const *const c_char;
    static program_invocation_short_name: *const c_char;
    pub(super) static __libc_stack_end: *const usize;
    safe static __libc_single_threaded: AtomicBool;
    safe fn pthread_testcancel();
}

/// The process that this memory belongs to. A child with memory of its own finds 0 here, however it was made.
static OWNER: OnceRef<AtomicI32> = OnceRef::new();
static STARTED: AtomicBool = AtomicBool::new(false);
static SANDBOXED: AtomicBool = AtomicBool::new(false);

/// Runs once, when the library is loaded.
pub fn start() {
    // Left to the first who asks, that might be a vfork child.
    extern "C" fn adopt() {
        OWNER.get().into_iter().for_each(|owner| owner.store(id(), Relaxed));
    }
    let _ = OWNER.get_or_try_init(memory::wiped_on_fork);
    adopt();
    STARTED.store(true, Relaxed);
    // SAFETY: the handler is async-signal-safe, and the library is never unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(adopt)) };
}

pub fn id() -> i32 {
    // SAFETY: no arguments.
    unsafe { raw!(SYS_getpid) }.unwrap_or(0) as i32
}

/// Like `id` at no cost, except that a `vfork` child gets its parent's.
pub fn memory_owner() -> i32 {
    let Some(owner) = OWNER.get() else { return id() };
    // `clone` and `_Fork` run no fork handler.
    if owner.load(Relaxed) == 0 {
        owner.store(id(), Relaxed);
    }
    owner.load(Relaxed)
}

/// False in a `vfork` child, whose descriptors are not the ones that the table describes.
pub fn owns_memory() -> bool {
    memory_owner() == id()
}

/// Whether the process is known to have no other thread.
#[inline]
pub fn is_single_threaded() -> bool {
    __libc_single_threaded.load(Relaxed)
}

/// Runs `install`, and notes if it has put a seccomp filter in place. From then on a system call that the program
/// never makes itself may kill it.
pub fn install_filter<T: Copy + Into<i64>>(install: impl FnOnce() -> T) -> T {
    let (ours, result) = (owns_memory(), install());
    if ours && result.into() >= 0 {
        SANDBOXED.store(true, Relaxed);
    }
    result
}

#[inline]
pub fn is_sandboxed() -> bool {
    SANDBOXED.load(Relaxed)
}

/// The effective user as the kernel knows it.
pub fn real_user() -> u32 {
    // SAFETY: no arguments.
    unsafe { raw!(SYS_geteuid) }.unwrap_or(0) as u32
}

/// The effective user and group as the program sees them, perhaps faked by another preloaded library.
pub fn apparent_ids() -> (u32, u32) {
    // SAFETY: no arguments.
    unsafe { (libc::geteuid(), libc::getegid()) }
}

pub fn name() -> &'static [u8] {
    // SAFETY: glibc keeps this null or a string.
    unsafe { text(program_invocation_short_name) }
}

/// # Safety
/// `pointer` is null or a C string.
unsafe fn text<'a>(pointer: *const c_char) -> &'a [u8] {
    // SAFETY: as promised.
    if pointer.is_null() { b"" } else { unsafe { CStr::from_ptr(pointer) }.to_bytes() }
}

/// The value of a variable, empty if it is unset. Use it at once: it is the program's to change.
pub fn variable(name: &CStr) -> &[u8] {
    // SAFETY: `getenv` gives null or a string. Before libc has set `environ`, the initial environment still stands
    // on the stack, after the argument count and the arguments.
    unsafe {
        if STARTED.load(Relaxed) || !environ.is_null() {
            return text(libc::getenv(name.as_ptr()));
        }
        let entries = __libc_stack_end.add(*__libc_stack_end + 2).cast::<*const c_char>();
        let mut entries = (0..).map(|index| *entries.add(index)).take_while(|entry| !entry.is_null());
        entries.find_map(|entry| text(entry).strip_prefix(name.to_bytes())?.strip_prefix(b"=")).unwrap_or_default()
    }
}

/// A hash of all variables that begin with `prefix`, in one pass. `None` where only `variable` knows the truth:
/// before libc has started, and in a program with a `getenv` of its own, as bash is.
pub fn hash_variables(prefix: &[u8]) -> Option<u64> {
    let (first, mut sum) = (*prefix.first()?, 0);
    // SAFETY: `environ` is null or a list of strings that ends in null.
    unsafe {
        let mut entry = Some(environ).filter(|list| !list.is_null() && super::real::is_libc_getenv())?;
        while !(*entry).is_null() {
            if **entry as u8 == first && text(*entry).starts_with(prefix) {
                sum = wire::bytes::hash(sum, text(*entry));
            }
            entry = entry.add(1);
        }
    }
    Some(sum)
}

/// Acts on a pending `pthread_cancel`, for calls that are cancellation points but reach none.
#[inline]
pub fn allow_cancellation() {
    pthread_testcancel();
}

/// The real time since the epoch, whatever libfaketime says.
pub fn now() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    match super::real::clock() {
        Some(clock) => _ = clock(libc::CLOCK_REALTIME, &mut time),
        // SAFETY: `time` is writable.
        None => _ = unsafe { raw!(SYS_clock_gettime, libc::CLOCK_REALTIME, &raw mut time) },
    }
    Duration::from_secs(time.tv_sec as u64).saturating_add(Duration::from_nanos(time.tv_nsec as u64))
}

/// Differs between calls and between processes. Not for secrets.
pub fn random() -> u64 {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    wire::bytes::mix(wire::bytes::mix(now().as_nanos() as u64, memory_owner() as u64), CALLS.fetch_add(1, Relaxed))
}

/// Waits for something that another process or thread holds briefly.
pub struct Backoff {
    pauses: u32,
    slept: Duration,
}

impl Backoff {
    /// After this long, the other side is taken to be stopped.
    pub const PATIENCE: Duration = Duration::from_secs(2);

    pub fn new() -> Self {
        Self { pauses: 0, slept: Duration::ZERO }
    }

    /// Waits a little longer than last time, and returns how long it has slept in all.
    pub fn pause(&mut self) -> Duration {
        self.pauses = self.pauses.saturating_add(1);
        let nap = Duration::from_micros(20 * u64::from(self.pauses.saturating_sub(8).min(100)));
        let time = libc::timespec { tv_sec: 0, tv_nsec: nap.subsec_nanos().into() };
        // SAFETY: `time` is readable.
        let _ = unsafe { if nap.is_zero() { raw!(SYS_sched_yield) } else { raw!(SYS_nanosleep, &raw const time, 0) } };
        self.slept += nap;
        self.slept
    }

    /// Repeats `attempt` while it gives `EAGAIN`, until it has slept for `limit` in all.
    #[inline]
    pub fn retry<T>(&mut self, limit: Duration, attempt: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match attempt() {
                Err(EAGAIN) if self.pause() < limit => {}
                outcome => return outcome,
            }
        }
    }
}

/// Holds back every signal, and thread cancellation with them, until it is dropped.
pub struct SignalsHeld(u64);

impl SignalsHeld {
    pub fn new() -> Self {
        let (all, mut before) = (u64::MAX, 0_u64);
        // SAFETY: both sets are eight bytes.
        let _ = unsafe { raw!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const all, &raw mut before, 8) };
        Self(before)
    }
}

impl Drop for SignalsHeld {
    fn drop(&mut self) {
        // SAFETY: the set is eight bytes.
        let _ = unsafe { raw!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const self.0, 0, 8) };
    }
}

/// Sends `signal` to the calling thread.
pub fn raise(signal: c_int) {
    // SAFETY: no pointers.
    let _ = unsafe { raw!(SYS_gettid).and_then(|thread| raw!(SYS_tgkill, id(), thread, signal)) };
}

/// Takes back a held signal that a write of ours has caused.
pub(super) fn discard(signal: c_int) {
    let (set, time) = (1_u64 << (signal - 1), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: both are readable.
    let _ = unsafe { raw!(SYS_rt_sigtimedwait, &raw const set, 0, &raw const time, 8) };
}
