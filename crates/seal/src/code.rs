//! Changing a program's code, before any thread runs it, so that its calls reach the stack.
//!
//! Where a policy forbids that, or a call cannot be replaced, the code's calls are trapped instead.

use core::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use stack::log::log;
use stack::raw;
use stack::sys::errno::ENOMEM;
use stack::sys::memory::Scratch;
use stack::sys::{Result, memory};

use crate::rewrite::{self, Code, JUMP_LEN, Places, Plan, REACH};
use crate::{gate, trap};

/// Room for the stubs of one piece of code. Only the pages that are used cost anything.
const STUB_ROOM: usize = 256 << 10;
const CHANGEABLE: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;

/// Takes in the system calls in the mapped `code`.
pub fn take_in(code: Range<usize>) {
    if rewrite_calls(&code) != Ok(true) {
        log!(DEBUG, "seal", "the system calls at {:#x} are trapped, since not all can be rewritten", code.start);
        trap::take_in(code);
    }
}

/// Makes each function begin with a jump to its replacement. `code` holds them all.
pub fn redirect(code: Range<usize>, functions: impl Iterator<Item = (usize, usize)>) {
    // SAFETY: the code stays readable and executable, and no thread is in the bytes that change.
    unsafe {
        if memory::protect(code.clone(), CHANGEABLE).is_err() {
            return trap::take_in(code);
        }
        functions.for_each(|(function, replacement)| store(function, &rewrite::jump(function, replacement)));
        let _ = memory::protect(code, PROT_READ | PROT_EXEC);
    }
}

/// # Safety
/// The memory is writable code that no thread is running.
unsafe fn store(address: usize, bytes: &[u8]) {
    // SAFETY: as promised.
    unsafe { (address as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    #[cfg(target_arch = "aarch64")]
    for word in (address..address + bytes.len()).step_by(4) {
        // SAFETY: this only makes the processor fetch the new instruction.
        unsafe { core::arch::asm!("dc cvau, {0}", "dsb ish", "ic ivau, {0}", "dsb ish", "isb", in(reg) word) };
    }
}

/// Maps room for stubs from which all of `code` can be reached.
fn map_near(code: &Range<usize>) -> Result<usize> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let below = code.start.saturating_sub(4 * STUB_ROOM);
    let above = (1..8).map(|eighth| code.start + eighth * (REACH / 8));
    for hint in [below].into_iter().chain(above) {
        // SAFETY: a mapping that is only hinted at disturbs nothing.
        let start = unsafe { raw!(SYS_mmap, hint & !0xffff, STUB_ROOM, CHANGEABLE, flags, -1_isize, 0) }?;
        if start.abs_diff(code.start).max(start.abs_diff(code.end)) < REACH - STUB_ROOM {
            return Ok(start);
        }
        // SAFETY: the mapping is ours.
        let _ = unsafe { raw!(SYS_munmap, start, STUB_ROOM) };
    }
    Err(ENOMEM)
}

/// Tells whether every call that the stack needs has been rewritten.
fn rewrite_calls(code: &Range<usize>) -> Result<bool> {
    let gate = gate::open();
    // SAFETY: the code is mapped, and the slice is not used once the code changes.
    let bytes = unsafe { core::slice::from_raw_parts(code.start as *const u8, code.len()) };
    let Some(first) = rewrite::find_call(bytes, 0) else { return Ok(true) };
    let room = map_near(code)?;
    let mut places = Places { gate_pointer: room, stub: room + size_of::<usize>() };
    let mut original = Code { bytes, address: code.start, free_from: 0 };
    let mut is_complete = true;
    // Every call is planned from the original code, so the jumps are only noted for now. Each is an offset and bytes.
    let mut notes = Scratch::new(STUB_ROOM)?;
    let notes = notes.cells::<[usize; 2]>();
    let mut count = 0;
    for offset in core::iter::successors(Some(first), |offset| rewrite::find_call(bytes, offset + 1)) {
        match (rewrite::plan(original, offset, places, gate::wants), notes.get_mut(count)) {
            (Plan::Leave, _) => {}
            (Plan::Replace { moved, jump, stub }, Some(note)) if places.stub + stub.len() <= room + STUB_ROOM => {
                // SAFETY: the room is ours.
                unsafe { store(places.stub, &stub) };
                places.stub += stub.len();
                original.free_from = moved.end;
                *note = [moved.start, jump.iter().rev().fold(0, |word, &byte| word << 8 | usize::from(byte))];
                count += 1;
            }
            _ => {
                log!(TRACE, "seal", "the system call at {:#x} cannot be rewritten", code.start + offset);
                is_complete = false;
            }
        }
    }
    // SAFETY: the room is ours. The code stays readable and executable, and no thread runs it yet.
    unsafe {
        (room as *mut usize).write(gate);
        memory::protect(room..room + STUB_ROOM, PROT_READ | PROT_EXEC)?;
        memory::protect(code.clone(), CHANGEABLE)?;
        for &[offset, jump] in notes.iter().take(count) {
            store(code.start + offset, jump.to_le_bytes().get(..JUMP_LEN).unwrap_or_default());
        }
        memory::protect(code.clone(), PROT_READ | PROT_EXEC)?;
    }
    Ok(is_complete)
}
