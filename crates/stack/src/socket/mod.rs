//! A wrapped socket as the kernel describes it, and the one way to change it.

pub mod buffers;
mod change;
pub mod inherit;
mod state;

pub use change::Change;
pub use state::{DEVICE, STREAM_BUFFER, Socket, source, unix_type};
