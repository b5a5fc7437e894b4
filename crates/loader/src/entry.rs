//! The loader's first and last instructions.

use core::arch::{asm, naked_asm};
use core::ffi::CStr;

use elf::abi::{DT_NULL, DT_RELA, DT_RELASZ};
use stack::sys::Fd;
use wire::variable::LOAD;

use crate::process::{FirstStack, fail};
use crate::{launch, load};

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn _start() -> ! {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        "lea rdi, [rip + __ehdr_start]", "lea rsi, [rip + _DYNAMIC]", "call {relocate}",
        "mov rdi, rsp", "call {main}",
        relocate = sym relocate, main = sym main,
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        "adrp x0, __ehdr_start", "add x0, x0, :lo12:__ehdr_start", "adrp x1, _DYNAMIC", "add x1, x1, :lo12:_DYNAMIC",
        "bl {relocate}",
        "mov x0, sp", "bl {main}",
        relocate = sym relocate, main = sym main,
    );
}

/// Adds `base` to the addresses in the loader's own data. Until then no code may use any of them.
unsafe extern "C" fn relocate(base: usize, mut dynamic: *const [usize; 2]) {
    let mut start = 0;
    let mut len = 0;
    // SAFETY: the linker has made these tables, and a static program has only relative relocations.
    unsafe {
        while let [tag, value] = *dynamic
            && tag as i64 != DT_NULL
        {
            if tag as i64 == DT_RELA {
                start = base + value;
            } else if tag as i64 == DT_RELASZ {
                len = value;
            }
            dynamic = dynamic.add(1);
        }
        let mut relocation = start as *const [usize; 3];
        while (relocation as usize) < start + len {
            let [offset, _, addend] = *relocation;
            ((base + offset) as *mut usize).write_volatile(base + addend);
            relocation = relocation.add(1);
        }
    }
}

/// The value of `LOAD` has these, with commas between them.
struct Order<'a> {
    /// The program's open file, or -1 to put the seal on first.
    file: Fd,
    /// The network's open directory, or -1.
    directory: Fd,
    is_for_debugger: bool,
    path: &'a CStr,
}

fn parse_order(order: &[u8]) -> Option<Order<'_>> {
    let mut parts = order.splitn(4, |&byte| byte == b',');
    let mut number = || str::from_utf8(parts.next()?).ok()?.parse().ok();
    Some(Order {
        file: Fd(number()?),
        directory: Fd(number()?),
        is_for_debugger: number()? == 1,
        path: CStr::from_bytes_until_nul(parts.next()?).ok()?,
    })
}

unsafe extern "C" fn main(start: *mut usize) -> ! {
    // SAFETY: `_start` passes the first stack pointer.
    let mut stack = unsafe { FirstStack::new(start) };
    let Some(Order { file, directory, is_for_debugger, path }) =
        stack.take_variable(LOAD).and_then(|order| parse_order(order))
    else {
        fail(2, format_args!("this is the loader of swrap run --seal, and is not run by hand"))
    };
    if file.0 < 0 {
        launch::launch(&stack, path);
    }
    let entry = load::load(&mut stack, file, directory, path);
    if is_for_debugger && let Err(errno) = seal::debugger::stop() {
        fail(126, format_args!("the program cannot be traced: {errno}"));
    }
    // SAFETY: the program is in place, and expects the first stack and no function to call at its exit.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov rsp, rdi", "xor ebp, ebp", "jmp rsi", in("rdi") stack.start(), in("rsi") entry, in("rdx") 0, options(noreturn));
        #[cfg(target_arch = "aarch64")]
        asm!("mov sp, x1", "mov x29, xzr", "mov x30, xzr", "br x16", in("x1") stack.start(), in("x16") entry, in("x0") 0, options(noreturn));
    }
}
