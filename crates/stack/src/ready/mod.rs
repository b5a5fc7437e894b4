//! Readiness: `poll`, `select` and `epoll` report on the Unix socket, and this translates what they say.
//!
//! A steady wait is the program's own one call. Only a descriptor that may look otherwise to TCP or UDP gets a closer
//! look.

pub mod epoll;
mod events;
pub mod poll;
pub mod registry;
pub mod select;
mod wait;

pub use wait::{Timeout, Wait};
