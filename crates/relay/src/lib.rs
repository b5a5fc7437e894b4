//! The relay, which carries a network's streams and judges its datagrams by the rules of the `faults` crate.
//!
//! It has no thread. The lab's event loop hands it events and the time.

#![forbid(unsafe_code)]

mod connection;
mod datagrams;
mod end;
pub mod news;
mod presence;
mod recent;
mod relay;
mod switch;
mod topology;

pub use datagrams::Datagram;
pub use relay::Relay;
