//! The network: a directory of Unix sockets, in which names are claimed, found and released.

pub mod claim;
mod courier;
pub mod deliver;
pub mod directory;
pub mod find;
pub mod generation;
pub mod hints;
pub mod intent;
pub mod members;
mod network;
pub mod overflow;
pub mod ports;
pub mod relay;
pub mod release;
pub mod roster;
mod route;
pub mod service;

pub use network::Network;
