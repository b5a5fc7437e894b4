//! The options that choose a host and its network, which `swrap run` and `swrap env` share.

use std::path::PathBuf;

use clap::{ArgAction, Args, ValueHint};
use wire::{Host, Subnet, variable};

/// An option that is left out keeps the value of its variable, so calls nest.
#[derive(Args)]
pub struct HostOptions {
    /// The host, 1 to 254. It owns 127.0.0.N and fd00::5357:5fNN [default: the caller's, or 1]
    #[arg(long, value_name = "N", value_parser = host, allow_negative_numbers = true)]
    pub host: Option<Host>,
    /// Join the network in this directory [default: $SOCKET_WRAPPER_DIR, or a fresh one]
    #[arg(long, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
    /// Append the traffic to this pcap file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub pcap: Option<PathBuf>,
    /// The IPv4 network: 127.0.0.0 or 10.53.57.0
    #[arg(long, value_name = "ADDRESS", value_parser = subnet)]
    pub network: Option<Subnet>,
    /// Let every unicast address be bound and reached
    #[arg(long)]
    pub any_address: bool,
    /// Log each bind, connect and accept; twice for more
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
}

fn host(text: &str) -> Result<Host, &'static str> {
    variable::host(text.as_bytes()).ok_or("a host is a number from 1 to 254")
}

pub fn subnet(text: &str) -> Result<Subnet, &'static str> {
    variable::subnet(text.as_bytes()).ok_or("the network is 127.0.0.0 or 10.53.57.0")
}
