//! What the stack takes from the C library of a dynamically linked program: errno, the environment, thread
//! cancellation and the loader's list of objects. The preloaded library and the seal's library share this.
#![no_std]
#![deny(clippy::undocumented_unsafe_blocks, clippy::indexing_slicing, clippy::unwrap_used, clippy::panic)]

pub mod errno;
pub mod process;
#[cfg(target_env = "gnu")]
pub mod symbols;

// Without std, nothing else asks for the C library.
#[link(name = "c")]
unsafe extern "C" {}
