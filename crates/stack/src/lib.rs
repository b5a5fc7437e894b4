//! What every socket call means on the virtual network. The preloaded library, the seal and `swrap` all use this.
//!
//! It needs neither std nor a C library, and exports nothing. Whoever carries it attaches a `Runtime`, and hands it
//! system calls through `calls`. Imports run down the list of modules; `doc/architecture.md` has the design.
#![no_std]
#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]
// A panic would end the program that the stack runs in, so what can panic is refused here.
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
// The tables are statics, which need a `const fn new` and no `Default`.
#![allow(clippy::new_without_default, clippy::len_without_is_empty)]

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("socket_wrapper needs Linux, on x86-64 or aarch64");

#[allow(unsafe_code)]
pub mod calls;
pub mod inspect;

mod ready;

pub mod ops;

mod socket;

mod capture;
pub mod table;

pub mod net;

pub mod config;

pub mod log;

#[allow(unsafe_code)]
pub mod sys;

pub use libc;
