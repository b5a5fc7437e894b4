//! What makes each host of a LAN a machine: its name, its interfaces and routes, and the DNS that all share.
//!
//! Sealed processes ask over a socket in the network's directory. The stack itself has the hosts' own loopbacks.

#![forbid(unsafe_code)]

mod addresses;
pub mod census;
pub mod diag;
pub mod dns;
mod files;
pub mod interfaces;
pub mod ioctl;
mod lan;
pub mod names;
pub mod netlink;
pub mod proc_net;
mod reply;
pub mod route;
mod sockets;
mod unix_table;
pub mod zone;

pub use lan::{Lan, join, name_servers};
