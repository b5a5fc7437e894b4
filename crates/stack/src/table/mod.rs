//! The tables indexed by descriptor. The kernel holds the truth about each socket; these only remember it, and so
//! forgetting is always safe.

pub mod arrival;
pub mod class;
mod column;
pub mod entry;
pub mod fdset;
pub mod guard;
pub mod interest;
pub mod plan;
pub mod revoked;
pub mod rings;
pub mod snapshot;

pub use class::{Class, class};
pub use fdset::bits;
