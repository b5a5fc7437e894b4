//! The exported symbols. Raw pointers become Rust types here, and errno is set here, last.
//!
//! Each function has the contract of the libc function of its name, and that is the promise behind its `unsafe` blocks.

mod api;
mod arguments;
mod batch;
mod descriptor;
mod edge;
mod epoll;
mod option;
mod poll;
mod process;
mod receive;
mod send;
mod socket;
mod start;
mod stdio;
mod syscall;
