//! Giving Go's signal handlers their goroutine. On aarch64 they expect it in `x28`, which the stack's code uses too.
//!
//! The gate notes that register in the spare stack that it takes. A handler that runs on the signal stack, as all of
//! Go's do, is entered through `enter`, which puts the register back if the signal came during the stack's work.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::spare;

/// The program's handler for each signal whose real one is `enter`.
static HANDLERS: [AtomicUsize; 65] = [const { AtomicUsize::new(0) }; 65];

/// The handler that the kernel gets in place of the program's `handler`.
pub fn wrap(number: c_int, handler: usize) -> usize {
    match HANDLERS.get(number as usize).filter(|_| handler > libc::SIG_IGN) {
        Some(place) => {
            place.store(handler, Relaxed);
            enter as *const () as usize
        }
        None => handler,
    }
}

/// The handler that was last wrapped for this signal.
pub fn wrapped(number: c_int) -> usize {
    HANDLERS.get(number as usize).map_or(0, |place| place.load(Relaxed))
}

pub fn is_wrapper(handler: usize) -> bool {
    handler == enter as *const () as usize
}

#[repr(C)]
struct Entry {
    handler: usize,
    goroutine: usize,
}

extern "C" fn find(number: c_int, _: *mut c_void, context: &libc::ucontext_t) -> Entry {
    let noted = spare::holding(context.uc_mcontext.sp as usize).map(|spare| spare.goroutine.load(Relaxed));
    let [.., own, _, _] = context.uc_mcontext.regs;
    Entry { handler: wrapped(number), goroutine: noted.unwrap_or(own as usize) }
}

/// The return from the signal restores every register.
#[unsafe(naked)]
unsafe extern "C" fn enter() {
    core::arch::naked_asm!(
        "stp x0, x1, [sp, #-32]!",
        "stp x2, x30, [sp, #16]",
        "bl {find}",
        "mov x16, x0",
        "mov x28, x1",
        "ldp x2, x30, [sp, #16]",
        "ldp x0, x1, [sp], #32",
        "br x16",
        find = sym find,
    )
}
