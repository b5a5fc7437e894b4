//! Sockets for `swrap`'s own use.
//!
//! Every call bears the stack's seccomp mark and goes straight to the kernel. `swrap` may itself run under the library
//! or the seal, and must still see the Unix sockets beneath.

mod desk;
mod socket;
mod view;

pub use desk::{Call, Desk, unwatch, watch, watch_again};
pub use socket::{Address, Count, Directory, Socket, name_of};
pub use view::view;
