//! `syscall`, through which libuv and others reach the same calls, and its hand-over with uid_wrapper.

use core::ffi::{c_long, c_void};

use hosted::errno::{from_c, to_c};
use stack::calls::{self, Arguments};

use crate::real;
use crate::start::RUNTIME;

/// # Safety
/// As for the system call.
unsafe fn pass_on(number: c_long, arguments @ [a, b, c, d, e, f]: Arguments, may_ask_uid_wrapper: bool) -> isize {
    // SAFETY: as promised.
    unsafe {
        if may_ask_uid_wrapper && real::swrap_uid_wrapper_handles(number) {
            real::swrap_uid_wrapper_syscall(number, a, b, c, d, e, f) as isize
        } else {
            real::syscall(number, arguments)
        }
    }
}

/// # Safety
/// As for the system call.
#[inline(never)]
unsafe fn answer(number: c_long, arguments: Arguments, may_ask_uid_wrapper: bool) -> isize {
    RUNTIME.attach();
    // SAFETY: as promised.
    unsafe {
        let call = move |arguments| pass_on(number, arguments, may_ask_uid_wrapper);
        to_c(calls::dispatch(number, arguments, move |arguments| from_c(call(arguments))), || call(arguments))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> isize {
    // SAFETY: the arguments are passed on unchanged.
    unsafe { answer(number, [a, b, c, d, e, f], true) }
}

#[unsafe(no_mangle)]
extern "C" fn socket_wrapper_syscall_valid(number: c_long) -> bool {
    calls::NUMBERS.contains(&number)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn socket_wrapper_syscall_va(number: c_long, list: *mut c_void) -> isize {
    let mut arguments = [0; 6];
    // SAFETY: the caller promises the system call's arguments in `list`, and the rest are never used.
    unsafe {
        real::swrap_unpack(list, &mut arguments);
        answer(number, arguments, false)
    }
}
