//! One decoder for each system call, whichever way the call came in. Raw pointers become Rust types here.
//!
//! Each decoder takes the call's registers, and a `Next` that makes the call as it would be made without the stack.
//! It answers the call, fails it, or says to pass it through unchanged. Each has the contract of its system call, and
//! that is the promise behind its `unsafe` blocks.
#![allow(clippy::missing_safety_doc)]

mod arguments;
mod batch;
mod decode;
mod descriptor;
mod epoll;
mod option;
mod poll;
mod process;
mod receive;
mod send;
mod socket;
mod table;

pub use arguments::{offered, write_address};
pub use decode::{Arguments, Next, is_known_foreign, padded};
pub use descriptor::*;
pub use epoll::*;
pub use option::*;
pub use poll::*;
pub use process::*;
pub use receive::*;
pub use send::*;
pub use socket::*;
pub use table::{NUMBERS, dispatch};
