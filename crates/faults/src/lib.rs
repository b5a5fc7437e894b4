//! The rules of faults: what each matches, and what it does to a stream or a datagram.
//!
//! Nothing here does I/O or reads a clock. Time is an argument, counted from any start.

#![forbid(unsafe_code)]

pub mod fault;
pub mod handshake;
mod lane;
mod patience;
pub mod post;
pub mod rules;
pub mod selector;
pub mod stream;
pub mod value;

pub use lane::{End, Read, Written};
