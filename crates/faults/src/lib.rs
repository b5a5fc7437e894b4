//! The rules of faults: what each matches, and what it does to a stream or a datagram.
//!
//! Nothing here does I/O or reads a clock. Time is an argument, counted from any start.

#![forbid(unsafe_code)]

mod congestion;
mod direction;
mod end;
pub mod fault;
pub mod handshake;
mod keepalive;
mod link;
pub mod post;
mod receiver;
pub mod rules;
pub mod selector;
mod sender;
pub mod stream;
pub mod value;
pub mod words;

pub use end::{End, Read, Written};
