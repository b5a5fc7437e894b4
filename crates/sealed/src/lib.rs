//! The library that a sealed glibc program preloads. It interposes nothing. Instead glibc's own functions begin with a
//! jump to ours, so that calls from inside glibc and from `RTLD_DEEPBIND` plugins reach the stack too.
//!
//! Where musl is the system's C library this is empty, and the loader starts every program.
#![no_std]
#![deny(clippy::undocumented_unsafe_blocks, clippy::indexing_slicing, clippy::unwrap_used, clippy::panic)]

stack::without_std!();

#[cfg(target_env = "gnu")]
mod entries;
#[cfg(target_env = "gnu")]
mod start;
