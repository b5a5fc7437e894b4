//! The seal: it brings every system call of a process to the stack inside that process, and keeps it so across `exec`.
//!
//! Two programs carry this crate. `crates/sealed` is preloaded into glibc programs, and `crates/loader` starts all
//! others. Imports run down the list of modules; `doc/architecture.md` has the design.
#![no_std]
#![deny(clippy::undocumented_unsafe_blocks)]
// A panic would end the program that the seal runs in, so what can panic is refused here.
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]

pub mod start;

pub mod code;
mod gate;
pub mod rewrite;
mod trap;

pub mod dispatch;

mod badge;
pub mod exec;
mod files;
mod host_files;
mod machine;
mod netlink;
pub mod signals;

pub mod debugger;
pub mod filter;
#[cfg(target_arch = "aarch64")]
mod goroutine;
pub mod kernel;
pub mod loaded;
pub mod program;
mod spare;
pub mod variables;
mod vfork;
