//! Finding the system calls in machine code, and working out the jumps that lead them to the gate. It does no I/O.
//!
//! Each call is replaced by a jump to a *stub* of its own, which goes to the gate and back.

#[cfg(target_arch = "aarch64")]
mod aarch64;
#[cfg(target_arch = "x86_64")]
mod decode;
mod plan;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(target_arch = "aarch64")]
pub use aarch64::{ANSWERED_OFFSET, JUMP_LEN, REACH, find_call, jump, plan};
#[cfg(target_arch = "x86_64")]
pub use x86::{ANSWERED_OFFSET, JUMP_LEN, REACH, find_call, jump, plan};

pub use plan::{Code, Places, Plan};
