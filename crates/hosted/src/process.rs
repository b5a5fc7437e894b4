//! The stack's runtime in a process that has a C library.

use core::ffi::{c_char, c_int};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use stack::sys::runtime::{Cancellation, Environment, Runtime};
use stack::sys::{process, sandbox};

use crate::errno;

unsafe extern "C" {
    static environ: Environment;
    static program_invocation_short_name: *const c_char;
    safe fn pthread_testcancel();
    safe fn pthread_setcanceltype(kind: c_int, before: &mut c_int) -> c_int;
}

#[cfg(target_env = "gnu")]
unsafe extern "C" {
    safe static __libc_single_threaded: AtomicBool;
    static __libc_stack_end: *const usize;
}

/// The C library has set `environ`, so null means an empty environment from now on.
static HAS_ENVIRONMENT: AtomicBool = AtomicBool::new(false);

pub const RUNTIME: Runtime = Runtime {
    environment,
    // SAFETY: the C library keeps this null or a string.
    program: || unsafe { program_invocation_short_name },
    #[cfg(target_env = "gnu")]
    single_threaded: &__libc_single_threaded,
    // SAFETY: no arguments.
    thread: || unsafe { libc::pthread_self() as usize },
    cancellation: Some(Cancellation { test: pthread_testcancel, set_type: pthread_setcanceltype }),
    // SAFETY: no arguments.
    apparent_ids: Some(|| unsafe { (libc::geteuid(), libc::getegid()) }),
    // SAFETY: no pointers.
    auxiliary: |key| errno::kept(|| unsafe { libc::getauxval(key) as usize }),
    // SAFETY: the loader sets it once.
    #[cfg(target_env = "gnu")]
    stack_end: || unsafe { __libc_stack_end }.addr(),
    ..Runtime::BARE
};

pub fn has_environment() -> bool {
    environment();
    HAS_ENVIRONMENT.load(Relaxed)
}

fn environment() -> Environment {
    // SAFETY: the variable is only read.
    let current = unsafe { environ };
    if !current.is_null() && !HAS_ENVIRONMENT.load(Relaxed) {
        HAS_ENVIRONMENT.store(true, Relaxed);
    }
    #[cfg(target_env = "gnu")]
    if !HAS_ENVIRONMENT.load(Relaxed) {
        // SAFETY: before glibc has set `environ`, the first environment still follows the arguments on the stack.
        return unsafe { __libc_stack_end.add(*__libc_stack_end + 2).cast() };
    }
    current
}

/// Runs once, when the library is loaded and has attached its runtime.
pub fn start() {
    extern "C" fn before_fork() {
        process::note_fork();
    }
    extern "C" fn in_child() {
        process::adopt_memory();
    }
    process::start(sandbox::start());
    // SAFETY: the handlers are async-signal-safe, and the library is never unloaded.
    unsafe { libc::pthread_atfork(Some(before_fork), None, Some(in_child)) };
    stack::config::start();
}

/// Defines the functions of `socket_wrapper.h` but for QUIC's. `$runtime` is the library's.
#[macro_export]
macro_rules! public_functions {
    ($runtime:path) => {
        #[unsafe(no_mangle)]
        extern "C" fn socket_wrapper_enabled() -> bool {
            $runtime.attach();
            stack::config::is_on()
        }

        #[unsafe(no_mangle)]
        extern "C" fn socket_wrapper_indicate_no_inet_fd(fd: core::ffi::c_int) {
            stack::table::entry::forget(stack::sys::Fd(fd));
            stack::table::entry::PENDING.remove(stack::sys::Fd(fd));
        }
    };
}
