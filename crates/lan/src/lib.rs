//! What makes each host of a LAN a machine: its name, its interfaces and routes, and the DNS that all share.
//!
//! The seal's supervisor hands the programs' questions in as bytes. The library has the hosts' own loopbacks.

#![forbid(unsafe_code)]

pub mod diag;
pub mod dns;
pub mod interfaces;
pub mod ioctl;
mod name_service;
pub mod names;
pub mod netlink;
pub mod proc_net;
mod reply;
mod route;

pub use name_service::{NameService, name_servers};
