//! The library's behaviour, tested in real processes. Nothing here needs more than Rust and a C compiler.

mod addresses;
mod binding;
mod capture;
mod datagrams;
mod descriptors;
mod exports;
mod faults;
mod fuzz;
mod guest;
mod hosts;
mod options;
mod races;
mod settings;
mod streams;
