//! The library's behaviour, tested in real processes. Nothing here needs more than Rust and a C compiler.

mod addresses;
mod binding;
mod capture;
mod crowds;
mod datagrams;
mod descriptors;
mod epoll;
mod exports;
mod faults;
mod formats;
mod fuzz;
mod guest;
mod hints;
mod hosts;
mod imports;
mod kernel;
mod limits;
mod options;
mod quic;
mod quirks;
mod races;
mod readiness;
mod sandbox;
mod settings;
mod streams;
