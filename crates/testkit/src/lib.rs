//! What the tests share. They load the built library into real processes, since linking it would interpose the
//! test runner itself.

pub mod body;
pub mod capture;
pub mod lab;
pub mod process;
mod random;
pub mod ready;
pub mod sandbox;
pub mod sock;
mod unlike;
pub mod way;
mod world;

pub use process::*;
pub use random::Random;
pub use ready::*;
pub use sock::*;
pub use world::*;
