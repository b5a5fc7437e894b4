//! The rules of faults, on a simulated clock and with seeded choices.

mod datagrams;
mod model;
mod streams;
mod words;
