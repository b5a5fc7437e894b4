//! The instructions that differ between x86-64 and aarch64.

use core::arch::asm;

use super::{Errno, Result};

/// # Safety
/// The arguments must be what the system call demands.
#[inline]
pub unsafe fn syscall<const N: usize>(number: i64, given: [usize; N]) -> Result<usize> {
    let [a, b, c, d, e, f] = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let result: isize;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the kernel's calling convention; the caller vouches for the call.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the kernel's calling convention; the caller vouches for the call.
    unsafe {
        asm!("svc 0", in("x8") number, inlateout("x0") a as isize => result, in("x1") b, in("x2") c,
            in("x3") d, in("x4") e, in("x5") f, options(nostack));
    }
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as usize) }
}

/// The body of a naked function that hands its arguments, untouched, to `$target`.
#[cfg(target_arch = "x86_64")]
macro_rules! jump {
    ($target:path) => { core::arch::naked_asm!("jmp {}", sym $target) };
}
#[cfg(target_arch = "aarch64")]
macro_rules! jump {
    ($target:path) => { core::arch::naked_asm!("b {}", sym $target) };
}
pub(crate) use jump;

/// `dup2`, which aarch64 has no system call for.
#[cfg(target_arch = "x86_64")]
pub const SYS_DUP2: i64 = libc::SYS_dup2;
#[cfg(target_arch = "aarch64")]
pub const SYS_DUP2: i64 = i64::MIN;

#[cfg(target_arch = "x86_64")]
pub const SYS_SENDFILE: i64 = libc::SYS_sendfile;
#[cfg(target_arch = "aarch64")]
pub const SYS_SENDFILE: i64 = 71;
