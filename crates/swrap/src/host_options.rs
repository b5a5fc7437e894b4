//! The options that choose a host and its network, which `swrap run` and `swrap env` share.

use std::path::PathBuf;

use clap::{ArgAction, Args, ValueHint};
use lab::protocol::Features;
use wire::{Host, Subnet, variable};

/// An option that is left out keeps the value of its variable, so calls nest.
#[derive(Args, Default)]
pub struct HostOptions {
    /// The host, 1 to 254. It owns 127.0.0.N and fd00::5357:5fNN [default: the caller's, or 1]
    #[arg(long, value_name = "N", value_parser = host, allow_negative_numbers = true)]
    pub host: Option<Host>,
    /// Join the network in this directory [default: $SOCKET_WRAPPER_DIR, or a fresh one]
    #[arg(long, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
    /// Make a fresh network, even inside another
    #[arg(long, conflicts_with = "dir")]
    pub fresh: bool,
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

/// What `swrap run` does beyond setting variables.
#[derive(Args, Default)]
pub struct LabOptions {
    /// Send the network's traffic through a relay, so that swrap fault can break it
    #[arg(long)]
    pub faults: bool,
    /// Put every descendant on the network, also one that is static or in Go, or has a cleared environment
    #[arg(long)]
    pub seal: bool,
    /// Make each host a machine, with its own loopback, interfaces and name; implies --seal
    #[arg(long)]
    pub lan: bool,
    /// Give the LAN's hosts no IPv6 address but ::1
    #[arg(long, requires = "lan")]
    pub ipv4_only: bool,
    /// The host's name on a LAN [default: hostN]
    #[arg(long, allow_hyphen_values = true)]
    pub name: Option<String>,
    /// Start a static, Go or setuid program without the seal, although it will use the real network
    #[arg(long)]
    pub force: bool,
}

impl LabOptions {
    pub fn features(&self) -> Features {
        Features { faults: self.faults, lan: self.lan, ipv4_only: self.ipv4_only }
    }
}

fn host(text: &str) -> Result<Host, &'static str> {
    variable::host(text.as_bytes()).ok_or("a host is a number from 1 to 254")
}

pub fn subnet(text: &str) -> Result<Subnet, &'static str> {
    variable::subnet(text.as_bytes()).ok_or("the network is 127.0.0.0 or 10.53.57.0")
}
