//! UDP sockets.

pub mod connect;
mod control;
mod cork;
pub mod errors;
pub mod notice;
mod plan;
pub mod receive;
pub mod send;
pub mod snapshot;
