//! Reading compose files as Docker Compose does. `doc/lab.md` says which keys are honoured.
//!
//! Each file is parsed, its variables are filled in, and its short forms become long ones. The files are then merged,
//! and the result is checked and typed. Imports run down the list of modules.

#![forbid(unsafe_code)]

mod load;
mod project;
mod service;

mod keys;
mod merge;
mod ports;

mod dotenv;
mod variables;
mod yaml;

pub mod model;
pub mod words;

mod node;
mod text;

pub use load::{Options, default_files, load};
pub use text::{Error, Place};
