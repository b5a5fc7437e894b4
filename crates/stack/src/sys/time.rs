//! The kernel's own clocks, whatever libfaketime says, and short waits.

use core::ffi::{CStr, c_int};
use core::num::NonZeroUsize;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym, clockid_t, timespec};
use wire::hash::mix;

use super::call::raw;
use super::errno::{EAGAIN, Result};
use super::once::OnceNumber;
use super::{arch, process, runtime, sandbox};

/// `coarse` may be behind by this much.
pub const TICK: Duration = Duration::from_millis(10);

/// The vDSO's `clock_gettime`. The loader could find it too, but not without `malloc`.
#[cold]
fn find_in_vdso() -> Option<NonZeroUsize> {
    const DT_HASH: usize = 4;
    const DT_STRTAB: usize = 5;
    const DT_SYMTAB: usize = 6;
    // SAFETY: the kernel maps a well-formed shared object there, linked at address 0.
    unsafe {
        let base = (runtime::get().auxiliary)(libc::AT_SYSINFO_EHDR) as *const u8;
        let header = base.cast::<Elf64_Ehdr>().as_ref()?;
        let segments = base.add(header.e_phoff as usize).cast::<Elf64_Phdr>();
        let mut segments = (0..header.e_phnum.into()).map(|index| &*segments.add(index));
        let dynamic = segments.find(|segment| segment.p_type == libc::PT_DYNAMIC)?;
        let dynamic = base.add(dynamic.p_offset as usize).cast::<[usize; 2]>();
        let table = |wanted| {
            let mut entries = (0..).map(|index| *dynamic.add(index)).take_while(|&[tag, _]| tag != 0);
            entries.find(|&[tag, _]| tag == wanted).map(|[_, offset]| base.add(offset))
        };
        let names = table(DT_STRTAB)?;
        let symbols = table(DT_SYMTAB)?.cast::<Elf64_Sym>();
        let mut symbols = (0..*table(DT_HASH)?.cast::<u32>().add(1) as usize).map(|index| &*symbols.add(index));
        let found =
            symbols.find(|symbol| CStr::from_ptr(names.add(symbol.st_name as usize).cast()) == arch::VDSO_CLOCK);
        NonZeroUsize::new(base.addr() + found?.st_value as usize)
    }
}

#[inline]
fn read(clock: clockid_t) -> Duration {
    static FUNCTION: OnceNumber = OnceNumber::new();
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // Where the hardware's clock is closed to it, the vDSO makes a system call, which has no mark.
    let may_trip = clock != libc::CLOCK_MONOTONIC_COARSE && sandbox::is_filtered();
    // SAFETY: `time` is writable, and the symbol has this signature.
    unsafe {
        match FUNCTION.get_or(|| find_in_vdso().map_or(0, NonZeroUsize::get)) {
            address if address == 0 || may_trip => _ = raw!(SYS_clock_gettime, clock, &raw mut time),
            address => {
                core::mem::transmute::<usize, extern "C" fn(clockid_t, &mut timespec) -> c_int>(address)(
                    clock, &mut time,
                );
            }
        }
    }
    duration(time).unwrap_or_default()
}

/// `None` for a time that the kernel would refuse.
#[inline]
pub fn duration(time: timespec) -> Option<Duration> {
    let nanoseconds = u32::try_from(time.tv_nsec).ok().filter(|&part| part < 1_000_000_000)?;
    Some(Duration::new(time.tv_sec.try_into().ok()?, nanoseconds))
}

#[inline]
pub fn to_timespec(time: Duration) -> timespec {
    timespec { tv_sec: time.as_secs().min(i64::MAX as u64) as i64, tv_nsec: time.subsec_nanos().into() }
}

/// The time since the epoch.
pub fn now() -> Duration {
    read(libc::CLOCK_REALTIME)
}

pub fn monotonic() -> Duration {
    read(libc::CLOCK_MONOTONIC)
}

/// The monotonic clock as of the last tick, which is the cheapest to read.
#[inline]
pub fn coarse() -> Duration {
    read(libc::CLOCK_MONOTONIC_COARSE)
}

/// Differs between calls and between processes. Not for secrets.
pub fn random() -> u64 {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    mix(mix(now().as_nanos() as u64, process::memory_owner() as u64), CALLS.fetch_add(1, Relaxed))
}

/// Waits for something that another process or thread holds briefly.
pub struct Backoff {
    pauses: u32,
    slept: Duration,
}

impl Backoff {
    /// After this long, the other side is taken to be stopped.
    pub const TIMEOUT: Duration = Duration::from_secs(2);

    pub fn new() -> Self {
        Self { pauses: 0, slept: Duration::ZERO }
    }

    /// Waits a little longer than last time, and returns how long it has slept in all.
    pub fn pause(&mut self) -> Duration {
        self.pauses = self.pauses.saturating_add(1);
        let nap = Duration::from_micros(20 * u64::from(self.pauses.saturating_sub(8).min(100)));
        let time = to_timespec(nap);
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

/// The lengths of the naps in a long wait for something that wakes nobody: soon at first, and then seldom.
pub struct Slices(Duration);

impl Slices {
    #[inline]
    pub const fn new() -> Self {
        Self(Duration::from_micros(800))
    }

    pub fn lengthen(&mut self) -> Duration {
        self.0 = (self.0 + self.0 / 4).min(Duration::from_millis(50));
        self.0
    }
}
