//! The functions that take the place of glibc's. Each has the contract of the one whose name it bears.

use core::ffi::{CStr, c_int};

use hosted::errno::to_c;
use libc::*;
use seal::signals::{self, Action, MASK_LEN, SA_RESTORER};
use seal::{dispatch, kernel};
use stack::calls::{self, Arguments, padded};
use stack::ops::{Outcome, Stop};
use stack::sys::arch::{SYS_DUP2, SYS_EPOLL_CREATE, SYS_EPOLL_WAIT, SYS_POLL, SYS_SENDFILE};
use stack::sys::call::as_cancellation_point;
use stack::sys::errno::EINVAL;
use stack::sys::{Errno, Result};

/// Makes the call `number` as the kernel would get it. `waits` says that it is a cancellation point.
#[inline(always)]
unsafe fn pass_on(number: i64, arguments: Arguments, waits: bool) -> Result<usize> {
    // SAFETY: as for the system call.
    let call = || unsafe { kernel::pass_on(number, arguments) };
    if waits { as_cancellation_point(call) } else { call() }
}

#[inline(always)]
unsafe fn finish(number: i64, arguments: Arguments, waits: bool, outcome: Outcome<usize>) -> isize {
    let outcome = match outcome {
        // SAFETY: as for the system call.
        Err(Stop::PassThrough) => unsafe { pass_on(number, arguments, waits) }.map_err(Stop::from),
        outcome => outcome,
    };
    to_c(outcome, || -1)
}

/// Any call, for the functions whose speed matters less.
#[inline(never)]
unsafe fn make(number: i64, arguments: Arguments, waits: bool) -> isize {
    // SAFETY: as for the system call.
    unsafe {
        let next = move |arguments| pass_on(number, arguments, waits);
        let outcome = dispatch::answer(number, arguments, next, || calls::dispatch(number, arguments, next));
        finish(number, arguments, waits, outcome)
    }
}

/// One of glibc's functions, by its name with the final zero, and the address of its replacement.
pub type Visit<'a> = &'a mut dyn FnMut(&CStr, usize);

macro_rules! name {
    ($name:ident) => {
        CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()).unwrap_or_default()
    };
}

macro_rules! direct {
    ($($name:ident($($parameter:ident)*) $result:ty, $decoder:ident, $number:ident[$($register:expr),*] $($waits:ident)?;)*) => {
        #[allow(non_upper_case_globals)]
        fn for_each_direct(visit: Visit<'_>) {$({
            unsafe extern "C" fn entry($($parameter: usize),*) -> isize {
                const WAITS: bool = !stringify!($($waits)?).is_empty();
                let arguments = padded([$($register),*]);
                // SAFETY: as the caller has promised.
                unsafe {
                    let next = |arguments| pass_on($number, arguments, WAITS);
                    let outcome = dispatch::answer($number, arguments, next, || calls::$decoder(arguments, next));
                    finish($number, arguments, WAITS, outcome)
                }
            }
            visit(name!($name), entry as *const () as usize);
        })*}
    };
}

stack::c_functions!(direct);

macro_rules! adapted {
    ($($name:ident($($parameter:ident)*) $body:block)*) => {
        fn for_each_adapted(visit: Visit<'_>) {$({
            unsafe extern "C" fn entry($($parameter: usize),*) -> isize {
                // SAFETY: as the caller has promised.
                unsafe { $body }
            }
            visit(name!($name), entry as *const () as usize);
        })*}
    };
}

const HERE: usize = AT_FDCWD as usize;

adapted! {
    // glibc calls these where a thread must not be cancelled.
    __read_nocancel(a b c) { make(SYS_read, padded([a, b, c]), false) }
    __write_nocancel(a b c) { make(SYS_write, padded([a, b, c]), false) }
    __close_nocancel(a) { make(SYS_close, padded([a]), false) }
    __open64_nocancel(a b c) { make(SYS_openat, padded([HERE, a, b, c]), false) }

    open64(a b c) { make(SYS_openat, padded([HERE, a, b, c]), true) }
    openat64(a b c d) { make(SYS_openat, padded([a, b, c, d]), true) }
    fstatat64(a b c d) { make(SYS_newfstatat, padded([a, b, c, d]), false) }
    statx(a b c d e) { make(SYS_statx, padded([a, b, c, d, e]), false) }
    access(a b) { make(SYS_faccessat, padded([HERE, a, b]), false) }
    chdir(a) { make(SYS_chdir, padded([a]), false) }
    execve(a b c) { make(SYS_execve, padded([a, b, c]), false) }
    execveat(a b c d e) { make(SYS_execveat, padded([a, b, c, d, e]), false) }
    ptrace(a b c d) { trace(a as c_int, b, c, d) }
    uname(a) { make(SYS_uname, padded([a]), false) }
    setrlimit(a b) { make(SYS_prlimit64, padded([0, a, b, 0]), false) }
    fcntl(a b c) { control(a, b, c) }
    sigaction(a b c) { set_action(a as c_int, b as _, c as _) }
    pthread_sigmask(a b c) { set_mask(a, b as _, c).err().map_or(0, |Errno(errno)| errno as isize) }
    bindresvport(a b) { bind_reserved(a, b) }

    ppoll(a b time mask) {
        let mut copy = (time as *const timespec).as_ref().copied();
        make(SYS_ppoll, padded([a, b, address_of(&mut copy), mask, MASK_LEN]), true)
    }

    pselect(a b c d time mask) {
        let mut copy = (time as *const timespec).as_ref().copied();
        make(SYS_pselect6, [a, b, c, d, address_of(&mut copy), [mask, MASK_LEN].as_ptr() as usize], true)
    }

    select(a b c d time) { select_with([a, b, c, d], (time as *mut timeval).as_mut()) }
}

pub fn for_each(visit: Visit<'_>) {
    for_each_direct(visit);
    for_each_adapted(visit);
    visit(c"syscall", any_call as *const () as usize);
}

fn address_of<T>(value: &mut Option<T>) -> usize {
    value.as_mut().map_or(0, |value| core::ptr::from_mut(value) as usize)
}

/// `syscall`. A call that the stack leaves alone is made in this frame, so that `clone` can be made this way too.
unsafe extern "C" fn any_call(number: i64, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> isize {
    let arguments = [a, b, c, d, e, f];
    // SAFETY: as the caller has promised.
    unsafe {
        match number {
            // Runtimes wait and wake this way, and for them it must stay as quick as it is.
            libc::SYS_futex | libc::SYS_clone | libc::SYS_clone3 => {
                finish(number, arguments, false, Err(Stop::PassThrough))
            }
            _ => make(number, arguments, false),
        }
    }
}

unsafe fn control(fd: usize, command: usize, argument: usize) -> isize {
    const F_GETOWN_EX: usize = 16;
    const OWNED_BY_GROUP: c_int = 2;
    // SAFETY: as the caller has promised.
    unsafe {
        // The kernel gives a process group as a negative number, which would read as an error.
        if command as c_int == F_GETOWN {
            let mut owner: [c_int; 2] = [0; 2];
            let result = make(SYS_fcntl, padded([fd, F_GETOWN_EX, owner.as_mut_ptr() as usize]), false);
            let [kind, id] = owner;
            return if result < 0 {
                result
            } else if kind == OWNED_BY_GROUP {
                -id as isize
            } else {
                id as isize
            };
        }
        make(SYS_fcntl, padded([fd, command, argument]), matches!(command as c_int, F_SETLKW | F_OFD_SETLKW))
    }
}

unsafe fn trace(request: c_int, process: usize, address: usize, data: usize) -> isize {
    // The kernel stores a word that is peeked at, and glibc returns it.
    let peeks = (1..=3).contains(&request);
    let mut word = 0_isize;
    let data = if peeks { &raw mut word as usize } else { data };
    // SAFETY: as the caller has promised.
    let result = unsafe { make(SYS_ptrace, padded([request as usize, process, address, data]), false) };
    if peeks && result == 0 {
        hosted::errno::set(Errno(0));
        return word;
    }
    result
}

unsafe fn bind_reserved(fd: usize, address: usize) -> isize {
    let next = |_| Err(EINVAL);
    // SAFETY: as the caller has promised. A socket that is not ours is no IP socket, and has no port to bind.
    to_c(unsafe { calls::bindresvport(padded([fd, address]), next) }, || {
        hosted::errno::set(stack::sys::errno::EAFNOSUPPORT);
        -1
    })
}

unsafe fn select_with([count, read, write, except]: [usize; 4], time: Option<&mut timeval>) -> isize {
    const SECOND: i64 = 1_000_000;
    let convert = |it: &&mut timeval| timespec {
        tv_sec: it.tv_sec.saturating_add(it.tv_usec / SECOND),
        tv_nsec: if it.tv_usec < 0 { -1 } else { it.tv_usec % SECOND * 1000 },
    };
    let mut left = time.as_ref().map(convert);
    // SAFETY: as the caller has promised.
    let result = unsafe { make(SYS_pselect6, [count, read, write, except, address_of(&mut left), 0], true) };
    if let Some((time, left)) = time.zip(left.filter(|left| left.tv_nsec >= 0)) {
        *time = timeval { tv_sec: left.tv_sec, tv_usec: left.tv_nsec / 1000 };
    }
    result
}

/// The signals 32 and 33, which glibc keeps for itself.
const RESERVED: u64 = 3 << 31;

unsafe fn set_mask(how: usize, new: *const u64, old: usize) -> Result<usize> {
    // SAFETY: as the caller has promised.
    unsafe {
        let mut new = new.as_ref().map(|mask| mask & !RESERVED);
        dispatch::make(SYS_rt_sigprocmask, padded([how, address_of(&mut new), old, MASK_LEN]))
    }
}

unsafe fn set_action(number: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> isize {
    if !(1..=64).contains(&number) || RESERVED >> (number - 1) & 1 == 1 {
        return to_c(Err(EINVAL.into()), || -1);
    }
    // SAFETY: as the caller has promised. The kernel's mask is the start of glibc's.
    unsafe {
        let mut new = new.as_ref().map(|action| Action {
            handler: action.sa_sigaction,
            flags: action.sa_flags as u32 as u64 | SA_RESTORER,
            restorer: signals::restorer(),
            mask: (&raw const action.sa_mask).cast::<u64>().read(),
        });
        let mut before = (!old.is_null()).then(Action::default);
        let arguments = padded([number as usize, address_of(&mut new), address_of(&mut before), MASK_LEN]);
        let result = make(SYS_rt_sigaction, arguments, false);
        if let Some(before) = before.filter(|_| result == 0) {
            (*old).sa_sigaction = before.handler;
            (*old).sa_flags = before.flags as c_int;
            (&raw mut (*old).sa_restorer).cast::<usize>().write(before.restorer);
            (&raw mut (*old).sa_mask).cast::<u64>().write(before.mask);
        }
        result
    }
}
