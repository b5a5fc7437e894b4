//! The seccomp filters that the program puts on itself.
//!
//! Each gets a preface that lets the library's own calls through. A call that the library answers never reaches the
//! kernel as the program made it, so it is put to the filters first.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use wire::seccomp::{self, ALLOW, Call, Instruction, JUMP_IF_EQUAL, LOAD, PREFACE, RETURN, jump, statement};

use super::arena::{self, List};
use super::call::{self, raw};
use super::errno::{EBADF, EINVAL, Errno, Result};
use super::fd::Fd;
use super::memory::Scratch;
use super::{arch, process, user};

static FILTERS: List<&'static [Instruction]> = List::new();
static FILTERED: AtomicBool = AtomicBool::new(false);
/// An earlier program put a filter in place, of which there is no copy here.
static INHERITED: AtomicBool = AtomicBool::new(false);

/// What `SECCOMP_MODE_STRICT` allows, as a filter.
pub const STRICT: [Instruction; 7] = [
    statement(LOAD, 0),
    jump(JUMP_IF_EQUAL, libc::SYS_read as u32, 4, 0),
    jump(JUMP_IF_EQUAL, libc::SYS_write as u32, 3, 0),
    jump(JUMP_IF_EQUAL, libc::SYS_exit as u32, 2, 0),
    jump(JUMP_IF_EQUAL, libc::SYS_rt_sigreturn as u32, 1, 0),
    statement(RETURN, seccomp::KILL_THREAD),
    statement(RETURN, ALLOW),
];

/// Learns whether the process starts under a filter with our preface. One call tells that or else the process's id.
pub fn start() -> i32 {
    // SAFETY: no arguments are used.
    match unsafe { call::unmarked(libc::SYS_getpid, [0, 0, 0, 0, 0, (seccomp::QUERY as usize) << 32]) } {
        Ok(id) => id as i32,
        Err(errno) => {
            [&FILTERED, &INHERITED].iter().for_each(|flag| flag.store(errno.0 == seccomp::PRESENT as i32, Relaxed));
            process::id()
        }
    }
}

/// The instructions of a `sock_fprog`, if there is room for the preface before them.
///
/// # Safety
/// If the memory exists, it stays during `'a`.
pub unsafe fn instructions<'a>(program: *const libc::sock_fprog) -> Result<&'a [Instruction]> {
    // SAFETY: as promised.
    unsafe {
        let libc::sock_fprog { len, filter } = user::read(program)?;
        let fits = (1..=seccomp::MOST_INSTRUCTIONS - PREFACE.len()).contains(&len.into());
        if fits && filter.is_aligned() { user::slice(filter.cast(), len.into()) } else { Err(EINVAL) }
    }
}

/// Hands `filter`, with the preface, to `install`, and remembers it if that succeeds.
pub fn install(filter: &[Instruction], install: impl FnOnce(&libc::sock_fprog) -> Result<usize>) -> Result<usize> {
    let len = PREFACE.len() + filter.len();
    let mut scratch = Scratch::new(len * size_of::<Instruction>())?;
    let whole = scratch.cells::<Instruction>();
    whole.iter_mut().zip(PREFACE.iter().chain(filter)).for_each(|(to, from)| *to = *from);
    let result = install(&libc::sock_fprog { len: len as u16, filter: whole.as_mut_ptr().cast() })?;
    if process::owns_memory() {
        FILTERED.store(true, Relaxed);
        if arena::keep_all(&[filter]).and_then(|copy| FILTERS.push(copy)).is_err() {
            INHERITED.store(true, Relaxed);
        }
    }
    Ok(result)
}

/// Adds `filter` to the calling thread's as it is, with these `SECCOMP_FILTER_FLAG`s.
pub fn add_filter(filter: &libc::sock_fprog, flags: u64) -> Result<usize> {
    // SAFETY: the kernel checks the filter.
    unsafe {
        raw!(SYS_prctl, libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)?;
        raw!(SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, core::ptr::from_ref(filter))
    }
}

#[inline(always)]
pub fn is_filtered() -> bool {
    FILTERED.load(Relaxed)
}

fn is_stopped(number: i64, arguments: [usize; 6]) -> bool {
    let call = Call {
        number: number as u32,
        architecture: arch::AUDIT_ARCHITECTURE,
        arguments: arguments.map(|word| word as u64),
    };
    FILTERS.iter().any(|filter| seccomp::verdict(filter, &call).is_some_and(seccomp::stops))
}

/// What the program's filters make of its call, unless they let it run. They may kill or trap here.
///
/// A filter may be another thread's, so the kernel has the last word, on a form of the call that can do nothing.
///
/// # Safety
/// The arguments are those of the program's call.
#[cold]
pub unsafe fn objection(number: i64, arguments: [usize; 6]) -> Option<Result<usize>> {
    const NO_DESCRIPTOR: usize = u32::MAX as usize;
    let stopped = is_stopped(number, arguments);
    if !stopped && !INHERITED.load(Relaxed) {
        return None;
    }
    let [_, b, c, d, e, f] = arguments;
    let harmless = [NO_DESCRIPTOR, b, c, d, e, f];
    // SAFETY: as promised. Without a descriptor nothing happens.
    unsafe {
        match number {
            libc::SYS_socket => match call::passed(number, arguments) {
                Ok(fd) => {
                    Fd(fd as i32).close();
                    None
                }
                // This is the seal's own refusal, and so the program's filters have no objection.
                Err(Errno(errno)) if errno == seccomp::SEALED as i32 => None,
                refusal => Some(refusal),
            },
            // The filter objects to this very descriptor.
            _ if stopped && !is_stopped(number, harmless) => Some(call::unmarked(number, arguments)),
            _ => Some(call::unmarked(number, harmless))
                .filter(|outcome| !matches!(outcome, Err(EBADF | Errno(libc::EFAULT)))),
        }
    }
}
