//! The rules of faults: what each matches, and what it does to a stream or a datagram.
//!
//! Nothing here does I/O or reads a clock. Time is an argument, counted from any start.

#![forbid(unsafe_code)]

mod direction;
pub mod fault;
pub mod handshake;
pub mod post;
pub mod rules;
pub mod selector;
pub mod stream;
mod timeouts;
pub mod value;

pub use direction::{End, Read, Written};
