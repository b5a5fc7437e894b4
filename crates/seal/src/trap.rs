//! The last way in: a filter turns a system call into `SIGSYS`, and the handler here makes the call.

use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use stack::calls::Arguments;
use stack::log::log;
use stack::sys::{fs, limits, runtime, signal_free};
use wire::Buffer;

use crate::filter::{Filter, TRAPPED_IN_CODE, TRAPPED_IN_TREE};
use crate::{dispatch, kernel, loaded, signals};

/// A `siginfo_t` as seccomp fills it in.
#[repr(C)]
struct Cause {
    signal: c_int,
    data: u32,
    code: c_int,
    /// The address after the instruction.
    address: usize,
    number: c_int,
}

const SYS_SECCOMP: c_int = 1;

/// Has the calls that the stack needs from `code` arrive by `SIGSYS`.
pub fn take_in(code: Range<usize>) {
    // Such code may start a thread unseen.
    loaded::SINGLE_THREADED.store(false, Relaxed);
    if let Err(errno) = Filter::for_code(&code, dispatch::trapped()).install() {
        log!(ERROR, "seal", "cannot trap the system calls at {:#x}, so they miss the network: {errno}", code.start);
    }
}

pub unsafe extern "C" fn on_signal(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel gives both, and the call is the program's own.
    unsafe {
        let Cause { data, code, address, number, .. } = info.cast::<Cause>().read();
        if code != SYS_SECCOMP || !matches!(data, TRAPPED_IN_TREE | TRAPPED_IN_CODE) {
            return signals::deliver(info, context, code == SYS_SECCOMP);
        }
        let number = i64::from(number);
        let context = &mut *context.cast::<libc::ucontext_t>();
        // Code that makes its own socket will use it with calls of its own too.
        if data == TRAPPED_IN_TREE && number == libc::SYS_socket {
            signal_free::run(|| take_in(mapping_around(address - 1)));
        }
        let result = kernel::to_register(dispatch::make(number, arguments(context)));
        set_result(context, result);
        // Returning from the handler would undo a change of the mask.
        if number == libc::SYS_rt_sigprocmask {
            (&raw mut context.uc_sigmask).cast::<u64>().write(signals::real_mask());
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn arguments(context: &libc::ucontext_t) -> Arguments {
    use libc::{REG_R8, REG_R9, REG_R10, REG_RDI, REG_RDX, REG_RSI};
    let register = |index: c_int| context.uc_mcontext.gregs.get(index as usize).map_or(0, |&word| word as usize);
    [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(register)
}

#[cfg(target_arch = "x86_64")]
fn set_result(context: &mut libc::ucontext_t, result: usize) {
    if let Some(rax) = context.uc_mcontext.gregs.get_mut(libc::REG_RAX as usize) {
        *rax = result as i64;
    }
}

#[cfg(target_arch = "aarch64")]
fn arguments(context: &libc::ucontext_t) -> Arguments {
    let [a, b, c, d, e, f, ..] = context.uc_mcontext.regs;
    [a, b, c, d, e, f].map(|word| word as usize)
}

#[cfg(target_arch = "aarch64")]
fn set_result(context: &mut libc::ucontext_t, result: usize) {
    context.uc_mcontext.regs[0] = result as _;
}

/// The mapping that holds `address`, or without `/proc` its page. Needs the stack of a signal-free scope.
fn mapping_around(address: usize) -> Range<usize> {
    let page = address & !(runtime::page_size() - 1);
    let mut found = page..page + runtime::page_size();
    let mut visit = |line: &Buffer<128>| {
        let number = |digits| usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        let mut ends = line.split(|byte| b"- ".contains(byte)).map(number);
        if let (Some(Some(start)), Some(Some(end))) = (ends.next(), ends.next())
            && (start..end).contains(&address)
        {
            found = start..end;
        }
    };
    let _ =
        limits::despite(None, || fs::for_each_line(*fs::open(c"/proc/thread-self/maps", libc::O_RDONLY)?, &mut visit));
    found
}
