//! An `LD_PRELOAD` library that turns TCP and UDP sockets into Unix sockets in a directory.
//!
//! Calls flow down the list of modules and never up; `doc/architecture.md` has the design.
#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]
// A panic would end the host, so what can panic is refused here.
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]

#[cfg(not(all(target_os = "linux", target_env = "gnu", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("socket_wrapper needs Linux with glibc, on x86-64 or aarch64");

#[allow(unsafe_code)]
mod ffi;

mod ready;

mod ops;

mod socket;

mod capture;
mod table;

mod net;

mod config;

mod log;

#[allow(unsafe_code)]
mod sys;
