//! `getsockopt` and `setsockopt`.

mod buffers;
mod computed;
mod get;
mod multicast;
mod set;
mod table;

pub use computed::{IPPROTO_QUIC, fake_peer_credentials};
pub use get::get;
pub use set::set;
