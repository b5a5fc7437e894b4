//! UDP sockets.

pub mod connect;
mod control;
mod cork;
pub mod error_wakeup;
pub mod errors;
mod plan;
pub mod receive;
pub mod send;
pub mod snapshot;
