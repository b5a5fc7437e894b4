//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use wire::Subnet;

use crate::fault;
use crate::host_options::{HostOptions, subnet};

const EXAMPLES: &str = "Examples:
  swrap run -- sh                                          a shell in a fresh network, and inside it:
  swrap run --host 10 -- python3 -m http.server 80 &       a server on 127.0.0.10
  swrap run --host 20 --pcap web.pcap -- curl 127.0.0.10   a client on 127.0.0.20, captured
  swrap ls                                                 who has which port

  swrap run --lan --faults -- sh                           a LAN of machines, and inside it:
  swrap run --host 10 --name db -- redis-server &          a server on 10.53.57.10
  swrap fault delay 80ms --host db                         and a slow link to it";

/// Run programs on the hosts of a virtual network, without root or namespaces
#[derive(Parser)]
#[command(name = "swrap", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    /// Run a command on a virtual host
    ///
    /// Without --dir or $SOCKET_WRAPPER_DIR it makes a fresh network, and removes that when the command ends.
    /// The exit status is the command's; 126 if it cannot be run, 127 if it is not found, 2 for any other error.
    Run {
        #[command(flatten)]
        host: HostOptions,
        #[command(flatten)]
        lab: LabOptions,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
        command: Vec<OsString>,
    },
    /// List the sockets of a network
    Ls(ListOptions),
    /// Break the network on purpose, or mend it
    ///
    /// The network needs a relay, which swrap run --faults starts. A new fault's number is printed.
    #[command(after_help = fault::EXAMPLES)]
    Fault {
        /// The network's directory [default: $SOCKET_WRAPPER_DIR]
        #[arg(long, global = true, value_hint = ValueHint::DirPath)]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        action: fault::Action,
    },
    /// Print the variables that put a shell on a virtual host, for eval
    ///
    /// Use it as: eval "$(swrap env --host 10)". Without --dir or $SOCKET_WRAPPER_DIR it makes a fresh network,
    /// which is yours to remove.
    Env {
        #[command(flatten)]
        host: HostOptions,
    },
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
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
    /// The host's name on a LAN [default: hostN]
    #[arg(long, allow_hyphen_values = true)]
    pub name: Option<String>,
    /// Start a static, Go or setuid program without the seal, although it will use the real network
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct ListOptions {
    /// The network's directory [default: $SOCKET_WRAPPER_DIR]
    #[arg(long, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
    /// Show IPv4 addresses in this network [default: the one that each socket's process uses]
    #[arg(long, value_name = "ADDRESS", value_parser = subnet)]
    pub network: Option<Subnet>,
    /// List each end of each open connection, with both addresses and its state
    #[arg(long)]
    pub connections: bool,
    /// Keep the list up to date, with the faults in force
    #[arg(long, conflicts_with = "json")]
    pub watch: bool,
    /// Print a JSON array, for scripts
    #[arg(long)]
    pub json: bool,
}
