//! The formats and rules of the virtual network, with no I/O and no allocation.
//!
//! Whatever parses here takes untrusted bytes and answers `None` to bad ones; nothing may panic.
#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod address;
pub mod badge;
pub mod binding;
pub mod bytes;
pub mod control;
pub mod echo;
pub mod extended;
pub mod frame;
pub mod hash;
pub mod index;
pub mod journal;
pub mod kernel;
pub mod label;
pub mod lan;
pub mod life;
pub mod name;
pub mod queue;
pub mod relay;
pub mod seccomp;
pub mod sockaddr;
pub mod tag;
pub mod variable;

pub use address::{Address, Family, Flow, Host, Scope, Subnet};
pub use binding::Binding;
pub use bytes::Buffer;
pub use name::{Name, Place, Protocol};
