//! What makes each host of a LAN a machine: its name, its interfaces and routes, and the DNS that all share.
//!
//! Sealed processes ask over a socket in the network's directory. The stack itself has the hosts' own loopbacks.

#![forbid(unsafe_code)]

pub mod census;
pub mod diag;
pub mod dns;
pub mod interfaces;
pub mod ioctl;
mod lan;
mod machine;
pub mod names;
pub mod netlink;
pub mod proc_net;
mod reply;
mod route;
mod unix_table;

pub use lan::{Lan, name_servers};
