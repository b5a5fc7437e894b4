//! What each call means for a wrapped socket.

pub mod address;
pub mod bind;
pub mod connect;
pub mod datagram;
pub mod descriptor;
pub mod destination;
mod error;
pub mod ioctl;
mod lifecycle;
mod message;
pub mod open;
pub mod options;
mod outcome;
mod quic;
pub mod sendfile;
pub mod shutdown;
pub mod stream;
pub mod transfer;

pub use message::{Arrival, Outgoing, Writer};
pub use outcome::{Outcome, Stop};
