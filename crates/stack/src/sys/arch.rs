//! What differs between x86-64 and aarch64: a few instructions, and the system calls that only one of them has.

pub use native::*;

/// What `on_stack` and `clone_and_wait` run, with its argument.
pub type Entry = unsafe extern "C" fn(*mut u8);

/// The upper half of the argument by which a seccomp filter knows the stack's own call `number`.
#[inline(always)]
pub fn mark(number: i64) -> usize {
    (wire::seccomp::mark(number) as usize) << 32
}

#[cfg(target_arch = "x86_64")]
mod native {
    use core::arch::{asm, naked_asm};
    use core::sync::atomic::AtomicBool;
    use core::sync::atomic::Ordering::Relaxed;

    use crate::sys::once::OnceNumber;

    pub const AUDIT_ARCHITECTURE: u32 = 0xc000_003e;
    pub const VDSO_CLOCK: &core::ffi::CStr = c"__vdso_clock_gettime";
    pub const SYS_DUP2: i64 = libc::SYS_dup2;
    pub const SYS_SENDFILE: i64 = libc::SYS_sendfile;
    pub const SYS_POLL: i64 = libc::SYS_poll;
    pub const SYS_SELECT: i64 = libc::SYS_select;
    pub const SYS_EPOLL_CREATE: i64 = libc::SYS_epoll_create;
    pub const SYS_EPOLL_WAIT: i64 = libc::SYS_epoll_wait;

    /// The registers that may hold a seccomp mark are cleared afterwards.
    ///
    /// # Safety
    /// The arguments must be what the system call demands.
    #[inline(always)]
    pub unsafe fn trap(number: i64, [a, b, c, d, e, f]: [usize; 6]) -> isize {
        let result;
        // SAFETY: the kernel's calling convention; the caller vouches for the call.
        unsafe {
            asm!("syscall", "xor edi, edi", "xor r8d, r8d", "xor r9d, r9d",
                inlateout("rax") number as isize => result, inlateout("rdi") a => _, in("rsi") b, in("rdx") c,
                in("r10") d, inlateout("r8") e => _, inlateout("r9") f => _, lateout("rcx") _, lateout("r11") _,
                options(nostack));
        }
        result
    }

    /// Calls `entry(argument)` on the stack that ends at `top`.
    ///
    /// # Safety
    /// The stack is free, aligned and large enough.
    #[unsafe(naked)]
    pub unsafe extern "C" fn on_stack(argument: *mut u8, entry: super::Entry, top: *mut u8) {
        naked_asm!(
            ".cfi_startproc",
            "push rbp",
            ".cfi_def_cfa_offset 16",
            ".cfi_offset rbp, -16",
            "mov rbp, rsp",
            ".cfi_def_cfa_register rbp",
            "mov rsp, rdx",
            "call rsi",
            "leave",
            ".cfi_def_cfa rsp, 8",
            "ret",
            ".cfi_endproc"
        )
    }

    /// Calls `entry(argument)` in a child that borrows this memory and stack. `marks` are for `clone` and `exit`.
    ///
    /// # Safety
    /// `flags` must keep the caller waiting until the child is gone.
    pub unsafe fn clone_and_wait(flags: usize, entry: super::Entry, argument: *mut u8, marks: [usize; 2]) -> isize {
        let result;
        // SAFETY: the child runs below the caller's frame and never returns into it.
        unsafe {
            asm!("syscall", "test rax, rax", "jnz 2f", "mov rdi, r12", "call r13", "mov eax, 60", "xor edi, edi",
                "mov r9, r14", "syscall", "2:", "xor r9d, r9d",
                inlateout("rax") libc::SYS_clone as isize => result, in("rdi") flags, in("rsi") 0, in("r9") marks[0],
                in("r12") argument, in("r13") entry, in("r14") marks[1], clobber_abi("C"));
        }
        result
    }

    /// Whether the stack's callers expect it to change the upper halves of the vector registers.
    pub static WIDE_VECTORS: AtomicBool = AtomicBool::new(true);

    fn has_avx2() -> bool {
        use core::arch::x86_64::{__cpuid, __cpuid_count, _xgetbv};
        const XGETBV: u32 = 1 << 27;
        const AVX2: u32 = 1 << 5;
        const SAVED_BY_KERNEL: u64 = 0b110;
        let has_instructions =
            __cpuid(0).eax >= 7 && __cpuid(1).ecx & XGETBV != 0 && __cpuid_count(7, 0).ebx & AVX2 != 0;
        // SAFETY: the processor has the instruction.
        has_instructions && unsafe { _xgetbv(0) } & SAVED_BY_KERNEL == SAVED_BY_KERNEL
    }

    pub fn crash() -> ! {
        // SAFETY: this ends the process.
        unsafe { asm!("ud2", options(noreturn)) }
    }

    /// `Payload::of`, with the widest vectors that this processor has.
    #[inline]
    pub fn summarise(bytes: &[u8]) -> wire::frame::Payload {
        #[target_feature(enable = "avx2")]
        fn wide(bytes: &[u8]) -> wire::frame::Payload {
            wire::frame::Payload::of(bytes)
        }
        static HAS_AVX2: OnceNumber = OnceNumber::new();
        // A rewritten system call saves only the narrow vector registers of its caller.
        if WIDE_VECTORS.load(Relaxed) && HAS_AVX2.get_or(|| has_avx2().into()) != 0 {
            // SAFETY: the processor has the feature.
            unsafe { wide(bytes) }
        } else {
            wire::frame::Payload::of(bytes)
        }
    }

    /// The body of a naked function that hands its arguments, untouched, to `$target`.
    #[macro_export]
    macro_rules! jump {
        ($target:path) => { core::arch::naked_asm!("jmp {}", sym $target) };
    }
}

#[cfg(target_arch = "aarch64")]
mod native {
    use core::arch::{asm, naked_asm};

    pub const AUDIT_ARCHITECTURE: u32 = 0xc000_00b7;
    pub const VDSO_CLOCK: &core::ffi::CStr = c"__kernel_clock_gettime";
    pub const SYS_SENDFILE: i64 = 71;
    // There are no such calls, and no program asks for these numbers.
    pub const SYS_DUP2: i64 = i64::MIN;
    pub const SYS_POLL: i64 = i64::MIN + 1;
    pub const SYS_SELECT: i64 = i64::MIN + 2;
    pub const SYS_EPOLL_CREATE: i64 = i64::MIN + 3;
    pub const SYS_EPOLL_WAIT: i64 = i64::MIN + 4;

    /// # Safety
    /// As on x86-64.
    #[inline(always)]
    pub unsafe fn trap(number: i64, [a, b, c, d, e, f]: [usize; 6]) -> isize {
        let result;
        // SAFETY: the kernel's calling convention; the caller vouches for the call.
        unsafe {
            asm!("svc 0", "mov x4, xzr", "mov x5, xzr", in("x8") number, inlateout("x0") a as isize => result,
                in("x1") b, in("x2") c, in("x3") d, inlateout("x4") e => _, inlateout("x5") f => _, options(nostack));
        }
        result
    }

    /// # Safety
    /// As on x86-64.
    #[unsafe(naked)]
    pub unsafe extern "C" fn on_stack(argument: *mut u8, entry: super::Entry, top: *mut u8) {
        naked_asm!(
            ".cfi_startproc",
            "stp x29, x30, [sp, #-16]!",
            "mov x29, sp",
            ".cfi_def_cfa x29, 16",
            ".cfi_offset x29, -16",
            ".cfi_offset x30, -8",
            "mov sp, x2",
            "blr x1",
            "mov sp, x29",
            "ldp x29, x30, [sp], #16",
            "ret",
            ".cfi_endproc"
        )
    }

    /// # Safety
    /// As on x86-64.
    pub unsafe fn clone_and_wait(flags: usize, entry: super::Entry, argument: *mut u8, marks: [usize; 2]) -> isize {
        let result;
        // SAFETY: the child runs below the caller's frame and never returns into it.
        unsafe {
            asm!("svc 0", "cbnz x0, 2f", "mov x0, x20", "blr x21", "mov x8, #93", "mov x0, xzr", "mov x5, x22", "svc 0",
                "2:", "mov x5, xzr", in("x8") libc::SYS_clone, inlateout("x0") flags as isize => result, in("x1") 0,
                in("x5") marks[0], in("x20") argument, in("x21") entry, in("x22") marks[1], clobber_abi("C"));
        }
        result
    }

    pub fn crash() -> ! {
        // SAFETY: this ends the process.
        unsafe { asm!("udf #0", options(noreturn)) }
    }

    #[inline]
    pub fn summarise(bytes: &[u8]) -> wire::frame::Payload {
        wire::frame::Payload::of(bytes)
    }

    #[macro_export]
    macro_rules! jump {
        ($target:path) => { core::arch::naked_asm!("b {}", sym $target) };
    }
}
