//! What a rewritten system call jumps to. Like the kernel, the gate keeps every register but the one with the result.
//!
//! A call that the stack leaves alone goes back to be made where it came from. So one that returns twice or on another
//! stack, as `clone` does, needs nothing special.

use core::arch::naked_asm;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use stack::calls::Arguments;
use stack::ops::Stop;

use crate::rewrite::ANSWERED_OFFSET;
use crate::signals::SMALL_STACKS;
use crate::{dispatch, kernel, spare};

const NUMBERS: usize = 512;

/// Whether the stack wants to see each call.
static WANTED: [AtomicBool; NUMBERS] = [const { AtomicBool::new(false) }; NUMBERS];

/// The caller's registers, as the gate has saved them.
#[repr(C)]
struct Saved {
    arguments: Arguments,
    number: usize,
    /// Where the caller goes on: at its own instruction for the call, or `ANSWERED_OFFSET` after that.
    resume: usize,
}

/// The gate's address, once it is ready.
pub fn open() -> usize {
    for wanted in dispatch::rewritten().filter_map(|number| WANTED.get(number as usize)) {
        wanted.store(true, Relaxed);
    }
    #[cfg(target_arch = "x86_64")]
    stack::sys::arch::WIDE_VECTORS.store(false, Relaxed);
    gate as *const () as usize
}

pub fn wants(number: u32) -> bool {
    WANTED.get(number as usize).is_some_and(|wanted| wanted.load(Relaxed))
}

unsafe extern "C" fn enter(saved: &mut Saved) {
    // SAFETY: the call is the program's own.
    let result = match unsafe { dispatch::answer_any(saved.number as i64, saved.arguments) } {
        Ok(value) => Ok(value),
        Err(Stop::Failed(errno)) => Err(errno),
        Err(Stop::PassThrough) => return,
    };
    let place = if cfg!(target_arch = "x86_64") { &mut saved.number } else { &mut saved.arguments[0] };
    *place = kernel::to_register(result);
    saved.resume += ANSWERED_OFFSET;
}

/// `r11` holds the address of the caller's `syscall`. That instruction destroys `rcx` and `r11` too.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn gate() {
    naked_asm!(
        "cmp rax, {numbers}",
        "jae 4f",
        "lea rcx, [rip + {wanted}]",
        "cmp byte ptr [rcx + rax], 0",
        "je 4f",
        // The caller may have data below its stack pointer.
        "lea rsp, [rsp - 128]",
        ".irp register, r11, rax, r9, r8, r10, rdx, rsi, rdi, rbx, rbp",
        "push \\register",
        ".endr",
        "mov rbp, rsp",
        "and rsp, -16",
        "xor ebx, ebx",
        "cmp byte ptr [rip + {small_stacks}], 0",
        "je 2f",
        "call {take_spare}",
        "mov rbx, rax",
        "test rax, rax",
        "jz 2f",
        "mov rsp, [rax + 8]",
        "2:",
        "sub rsp, 256",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps [rsp + 16 * \\n], xmm\\n",
        ".endr",
        "lea rdi, [rbp + 16]",
        "call {enter}",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps xmm\\n, [rsp + 16 * \\n]",
        ".endr",
        "mov rsp, rbp",
        "test rbx, rbx",
        "jz 3f",
        "mov dword ptr [rbx], 0",
        "3:",
        ".irp register, rbp, rbx, rdi, rsi, rdx, r10, r8, r9, rax, r11",
        "pop \\register",
        ".endr",
        "lea rsp, [rsp + 128]",
        "4:",
        "jmp r11",
        numbers = const NUMBERS,
        wanted = sym WANTED,
        small_stacks = sym SMALL_STACKS,
        take_spare = sym spare::take,
        enter = sym enter,
    )
}

/// The caller has saved `x16` and `x30`, and the latter leads back to its `svc`.
#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn gate() {
    naked_asm!(
        "lsr x16, x8, #{number_bits}",
        "cbnz x16, 4f",
        "adrp x16, {wanted}",
        "add x16, x16, :lo12:{wanted}",
        "ldrb w16, [x16, x8]",
        "cbz w16, 4f",
        "sub sp, sp, #176",
        "stp x0, x1, [sp]",
        "stp x2, x3, [sp, #16]",
        "stp x4, x5, [sp, #32]",
        "stp x8, x30, [sp, #48]",
        "stp x6, x7, [sp, #64]",
        "stp x9, x10, [sp, #80]",
        "stp x11, x12, [sp, #96]",
        "stp x13, x14, [sp, #112]",
        "stp x15, x17, [sp, #128]",
        "mrs x16, nzcv",
        "stp x16, x18, [sp, #144]",
        "stp x19, x20, [sp, #160]",
        "mov x19, sp",
        "mov x20, xzr",
        "adrp x16, {small_stacks}",
        "ldrb w16, [x16, :lo12:{small_stacks}]",
        "cbz w16, 2f",
        "bl {take_spare}",
        "mov x20, x0",
        "cbz x0, 2f",
        "str x28, [x0, #16]",
        "ldr x16, [x0, #8]",
        "mov sp, x16",
        "2:",
        "sub sp, sp, #512",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
        "str q\\n, [sp, #16 * \\n]",
        ".endr",
        "mov x0, x19",
        "bl {enter}",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
        "ldr q\\n, [sp, #16 * \\n]",
        ".endr",
        "mov sp, x19",
        "cbz x20, 3f",
        "stlr wzr, [x20]",
        "3:",
        "ldp x19, x20, [sp, #160]",
        "ldp x16, x18, [sp, #144]",
        "msr nzcv, x16",
        "ldp x15, x17, [sp, #128]",
        "ldp x13, x14, [sp, #112]",
        "ldp x11, x12, [sp, #96]",
        "ldp x9, x10, [sp, #80]",
        "ldp x6, x7, [sp, #64]",
        "ldp x8, x30, [sp, #48]",
        "ldp x4, x5, [sp, #32]",
        "ldp x2, x3, [sp, #16]",
        "ldp x0, x1, [sp]",
        "add sp, sp, #176",
        "4:",
        "ret",
        number_bits = const NUMBERS.ilog2(),
        wanted = sym WANTED,
        small_stacks = sym SMALL_STACKS,
        take_spare = sym spare::take,
        enter = sym enter,
    )
}
