//! The network: a directory of Unix sockets, in which names are claimed, found and released.

pub mod bindings;
pub mod claim;
pub mod close_flags;
pub mod deliver;
pub mod directory;
pub mod find;
pub mod generation;
mod network;
pub mod one_shot;
pub mod overflow;
pub mod port_table;
pub mod ports;
pub mod relay;
pub mod release;
mod route;
pub mod service;
pub mod shared_state;

pub use network::Network;
