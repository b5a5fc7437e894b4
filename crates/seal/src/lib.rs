//! The seal: a seccomp filter sends the socket calls that miss the library to a supervisor, which makes them through
//! the library on a copy of the caller's socket. It holds none of the library's rules itself.

#![deny(clippy::undocumented_unsafe_blocks)]

mod caller;
mod calls;
pub mod census;
mod descriptors;
mod dispatch;
pub mod filter;
mod library;
mod machine;
mod netlink;
mod notify;
mod poll;
pub mod profile;
#[path = "../../procnet/src/request.rs"]
mod request;
mod start;
mod supervisor;
mod transfer;
mod waiting;
mod warm;

pub use library::Library;
pub use start::{Seal, enrol, is_sealed};
