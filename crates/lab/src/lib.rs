//! The lab: one process, with one event loop, that owns a network's hosts, its relay and its names.
//!
//! `swrap` and the pytest plugin are its clients, over a control socket. Imports run down the list of modules.

pub mod launch;

mod event_loop;
mod requests;

mod ending;
mod lab;

mod control;
mod hosts;
mod jobs;
mod ports;
mod services;

mod health;
mod logs;
mod processes;
mod signals;

pub mod client;
pub mod events;
pub mod folder;
pub mod protocol;
