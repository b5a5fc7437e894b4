//! Where every call of a sealed process arrives, whichever way it came in. The seal answers a few itself, and hands
//! the others to the stack.

use core::ffi::c_int;

use stack::calls::{self, Arguments, Next};
use stack::ops::{Outcome, Stop};
use stack::sys::arch::SYS_DUP2;
use stack::sys::{Fd, Result};

use crate::exec::{self, Request};
use crate::files::{self, PathCall};
use crate::loaded::{self, LOADED};
use crate::program::{Program, START_LEN};
use crate::{badge, debugger, kernel, machine, netlink, signals};

#[cfg(target_arch = "x86_64")]
use libc::{
    SYS_access as SYS_ACCESS, SYS_fork as SYS_FORK, SYS_lstat as SYS_LSTAT, SYS_open as SYS_OPEN,
    SYS_readlink as SYS_READLINK, SYS_stat as SYS_STAT, SYS_vfork as SYS_VFORK,
};
#[cfg(target_arch = "aarch64")]
use missing::*;

/// aarch64 has no such calls, and no program asks for these numbers.
#[cfg(target_arch = "aarch64")]
mod missing {
    pub const SYS_OPEN: i64 = -101;
    pub const SYS_READLINK: i64 = -102;
    pub const SYS_STAT: i64 = -103;
    pub const SYS_FORK: i64 = -104;
    pub const SYS_VFORK: i64 = -105;
    pub const SYS_ACCESS: i64 = -106;
    pub const SYS_LSTAT: i64 = -107;
}

/// `RLIMIT_LOCKS`, whose type differs between C libraries.
const LOCKS: u32 = 10;

/// The calls that the seal answers, beyond those of the stack.
const ANSWERED: [i64; 8] = [
    libc::SYS_ptrace,
    libc::SYS_execve,
    libc::SYS_execveat,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_uname,
    libc::SYS_openat,
    SYS_OPEN,
];
/// The calls that matter only in a program that the loader has started.
const ANSWERED_WHEN_LOADED: [i64; 3] = [libc::SYS_readlinkat, SYS_READLINK, libc::SYS_mmap];
/// The calls that look at a path.
const LOOKS: [i64; 8] = [
    libc::SYS_newfstatat,
    libc::SYS_statx,
    SYS_STAT,
    SYS_LSTAT,
    SYS_ACCESS,
    libc::SYS_faccessat,
    libc::SYS_faccessat2,
    libc::SYS_chdir,
];
/// The calls that the seal only takes note of. Some of them return twice, so they cannot be made in a handler.
const NOTED: [i64; 6] =
    [libc::SYS_clone, libc::SYS_clone3, SYS_FORK, SYS_VFORK, libc::SYS_set_tid_address, libc::SYS_mprotect];

/// The calls that must come here from code that is not rewritten.
pub fn trapped() -> impl Iterator<Item = i64> + Clone {
    let when_loaded = ANSWERED_WHEN_LOADED.into_iter().chain(LOOKS).filter(|_| LOADED.get().is_some());
    calls::NUMBERS.iter().copied().chain(ANSWERED).chain(when_loaded)
}

/// The calls that must come here from code that is.
pub fn rewritten() -> impl Iterator<Item = i64> {
    trapped().chain(LOOKS).chain(NOTED)
}

/// Answers the call `number`, or has the stack's `decode` do so.
///
/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn answer(
    number: i64,
    arguments: Arguments,
    next: impl Next,
    decode: impl FnOnce() -> Outcome<usize>,
) -> Outcome<usize> {
    // SAFETY: as promised.
    match unsafe { own_answer(number, arguments, next) } {
        Err(Stop::PassThrough) => {}
        outcome => return outcome,
    }
    let outcome = decode();
    let copies = matches!(number, libc::SYS_dup | SYS_DUP2 | libc::SYS_dup3 | libc::SYS_fcntl);
    if let (true, Ok(copy)) = (copies && netlink::may_be_at(arguments[0]), outcome) {
        netlink::copied_to(copy);
    }
    outcome
}

/// Like `answer`, for a call whose number is known only now. `PassThrough` leaves it to the caller to make the call.
///
/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn answer_any(number: i64, arguments: Arguments) -> Outcome<usize> {
    // SAFETY: as promised.
    unsafe {
        let next = move |arguments| kernel::pass_on(number, arguments);
        match answer(number, arguments, next, || calls::dispatch(number, arguments, next)) {
            Err(Stop::PassThrough) if kernel::is_always_trapped(number) => Ok(next(arguments)?),
            outcome => outcome,
        }
    }
}

/// Like `answer_any`, and it makes the call itself if need be.
///
/// # Safety
/// As for the system call.
#[inline(never)]
pub unsafe fn make(number: i64, arguments: Arguments) -> Result<usize> {
    // SAFETY: as promised.
    unsafe {
        match answer_any(number, arguments) {
            Ok(value) => Ok(value),
            Err(Stop::Failed(errno)) => Err(errno),
            Err(Stop::PassThrough) => kernel::pass_on(number, arguments),
        }
    }
}

/// A frame of its own, so that no call needs the stack space of all.
#[inline(never)]
fn apart<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[inline(always)]
unsafe fn own_answer(number: i64, arguments: Arguments, next: impl Next) -> Outcome<usize> {
    let [a, b, c, d, e, f] = arguments;
    let execute = |base, [path, arguments, environment]: [usize; 3], flags| {
        // SAFETY: as for the system call.
        Err(unsafe { exec::execute(Request { base, path, arguments, environment, flags }) }.into())
    };
    let path_call = |index, flags: usize| PathCall {
        arguments,
        index,
        follows_links: flags as c_int & libc::AT_SYMLINK_NOFOLLOW == 0,
    };
    // SAFETY: as for the system call.
    unsafe {
        match number {
            libc::SYS_execve => return execute(None, [a, b, c], 0),
            libc::SYS_execveat => return execute(Some(Fd(a as c_int)), [b, c, d], e as c_int),
            libc::SYS_rt_sigaction => return apart(|| signals::set_action(arguments, next)),
            libc::SYS_rt_sigprocmask => return apart(|| signals::set_mask(arguments, next)),
            libc::SYS_uname => return apart(|| machine::uname(arguments, next)),
            libc::SYS_ptrace => return debugger::ptrace(a),
            libc::SYS_ioctl => return machine::interfaces(arguments),
            libc::SYS_socket if a as c_int == libc::AF_NETLINK => {
                return apart(|| netlink::open(b as c_int, c as c_int));
            }
            libc::SYS_openat => return files::open(arguments, 1, next),
            SYS_OPEN => return files::open(arguments, 0, next),
            libc::SYS_readlinkat => return files::read_link(arguments, 1),
            SYS_READLINK => return files::read_link(arguments, 0),
            libc::SYS_newfstatat | libc::SYS_faccessat2 => return files::look(path_call(1, d), next),
            libc::SYS_statx => return files::look(path_call(1, c), next),
            libc::SYS_faccessat => return files::look(path_call(1, 0), next),
            SYS_STAT | SYS_ACCESS => return files::look(path_call(0, 0), next),
            SYS_LSTAT => return files::look(path_call(0, libc::AT_SYMLINK_NOFOLLOW as usize), next),
            libc::SYS_chdir => return files::enter(arguments, next),
            libc::SYS_prlimit64 if b as u32 == LOCKS && c != 0 => return badge::keep(number, arguments, next),
            libc::SYS_setrlimit if a as u32 == LOCKS => return badge::keep(number, arguments, next),
            libc::SYS_mmap
                if c as c_int & libc::PROT_EXEC != 0 && d as c_int & (libc::MAP_ANONYMOUS | libc::MAP_SHARED) == 0 =>
            {
                return Ok(next(arguments).inspect(|&start| after_mapping_code(start, b, Fd(e as c_int), f as u64))?);
            }
            libc::SYS_chroot => exec::before_chroot(),
            libc::SYS_clone => loaded::before_clone(a as u64),
            libc::SYS_clone3 => loaded::before_clone3(a),
            SYS_FORK => loaded::before_clone(0),
            SYS_VFORK => loaded::before_clone((libc::CLONE_VM | libc::CLONE_VFORK) as u64),
            libc::SYS_set_tid_address | libc::SYS_mprotect => loaded::search_environ(),
            libc::SYS_connect if !netlink::may_be_at(a) => machine::hide_name_daemons(arguments)?,
            _ if netlink::may_be_at(a) && is_about_socket(number) => return netlink::answer(number, arguments, next),
            _ => {}
        }
    }
    Err(Stop::PassThrough)
}

#[inline(always)]
fn is_about_socket(number: i64) -> bool {
    use libc::*;
    const OF_SOCKETS: [i64; 16] = [
        SYS_bind,
        SYS_connect,
        SYS_listen,
        SYS_accept,
        SYS_accept4,
        SYS_shutdown,
        SYS_getsockname,
        SYS_getpeername,
        SYS_getsockopt,
        SYS_setsockopt,
        SYS_write,
        SYS_writev,
        SYS_sendto,
        SYS_sendmsg,
        SYS_recvfrom,
        SYS_recvmsg,
    ];
    OF_SOCKETS.contains(&number)
}

/// Takes in the code of a library, of which a dynamic loader has just mapped `len` bytes from `offset` at `start`.
#[cold]
fn after_mapping_code(start: usize, len: usize, file: Fd, offset: u64) {
    let Some(loaded) = LOADED.get() else { return };
    stack::sys::signal_free::run(|| {
        let mut headers = [0; START_LEN];
        let Program::Native(elf) = Program::of(file.read_at(&mut headers, 0).unwrap_or_default()) else { return };
        if !file.status().is_ok_and(|status| elf.is_whole(status.size)) {
            return;
        }
        for code in elf.loads().filter(|segment| segment.p_flags & elf::abi::PF_X != 0) {
            let first = code.p_offset.max(offset);
            let end = (code.p_offset + code.p_filesz).min(offset.saturating_add(len as u64));
            if first < end {
                (loaded.take_in)(start + (first - offset) as usize..start + (end - offset) as usize);
            }
        }
    });
}
