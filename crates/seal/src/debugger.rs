//! Letting a debugger find a program that the loader starts.
//!
//! A debugger's child asks to be traced, and the kernel stops it after its `execve`. The debugger then sets breakpoints
//! in the program, which the loader has yet to map. So the request waits until the program is in place. Only the
//! request of a `vfork` child can wait, because its parent sleeps meanwhile and sees no difference.

use stack::ops::{Outcome, Stop};
use stack::raw;
use stack::sys::{Result, process, signal};

use crate::vfork::Notes;

const TRACE_ME: usize = libc::PTRACE_TRACEME as usize;

static WAITING: Notes = Notes::new();

pub(crate) fn ptrace(request: usize) -> Outcome<usize> {
    if request != TRACE_ME || process::owns_memory() {
        return Err(Stop::PassThrough);
    }
    WAITING.leave(0);
    Ok(0)
}

/// Whether this process has a request that waits. The caller must see to it now.
pub(crate) fn take_request() -> bool {
    WAITING.take().is_some()
}

pub(crate) fn ask_to_be_traced() -> Result<()> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_ptrace, TRACE_ME, 0, 0, 0) }.map(drop)
}

/// Stops for the debugger, as the kernel would have done after `execve`.
pub fn stop() -> Result<()> {
    ask_to_be_traced()?;
    signal::raise(libc::SIGTRAP);
    Ok(())
}
