//! The seal's loader. It holds the stack, maps a program into its own process as the kernel would, rewrites that
//! program's system calls and starts it. `swrap` also runs it to put the seal on.
//!
//! It is told what to do by the last variable of its environment, `wire::variable::LOAD`.
#![no_std]
#![no_main]
#![deny(clippy::undocumented_unsafe_blocks, clippy::indexing_slicing, clippy::unwrap_used, clippy::panic)]

stack::without_std!();

mod entry;
mod image;
mod launch;
mod load;
mod memory;
mod process;
