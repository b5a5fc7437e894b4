//! An `LD_PRELOAD` library that turns TCP and UDP sockets into Unix sockets in a directory.
//!
//! This crate has the exports, and what only a C library needs: errno, thread cancellation and stdio. What the calls
//! mean is in `crates/stack`. Each export has the contract of the C function of its name, and that is the promise
//! behind its `unsafe` blocks.
#![no_std]
#![deny(clippy::undocumented_unsafe_blocks)]
// A panic would end the program, so what can panic is refused here.
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]

stack::without_std!();

mod exports;
mod start;
mod syscall;
mod variants;

mod stdio;

mod real;
mod streams;
