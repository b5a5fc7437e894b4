//! Sockets that connect and accept: TCP, and where it is said, QUIC.

pub mod accept;
pub mod connect;
pub mod control;
pub mod defer;
pub mod dial;
mod fill;
pub mod linger;
pub mod pending;
pub mod receive;
pub mod reset;
pub mod send;
pub mod state;
pub mod tuning;
mod wait;
