//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueHint};
use wire::Subnet;

use crate::host_options::{HostOptions, LabOptions, subnet};
use crate::hosts::{self, HostList};
use crate::target::Target;
use crate::{chaos, config, dns, events, fault, logs, up, wait};

const EXAMPLES: &str = "Examples:
  swrap run -- sh                                          a shell in a fresh network, and inside it:
  swrap run --host 10 -- python3 -m http.server 80 &       a server on 127.0.0.10
  swrap run --host 20 --pcap web.pcap -- curl 127.0.0.10   a client on 127.0.0.20, captured
  swrap ls                                                 who has which port

  swrap up -d                                              a lab that stays, from compose.yaml if there is one
  swrap start db -- redis-server --protected-mode no       a machine called db
  swrap fault delay 80ms --host db                         a slow link to it
  swrap down";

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
    /// The network needs a relay, which swrap up or swrap run --faults starts. A new fault's number is printed.
    #[command(after_help = fault::EXAMPLES)]
    Fault {
        #[command(flatten)]
        lab: Target,
        #[command(subcommand)]
        action: fault::Action,
    },
    /// Start a lab in this folder, with the services of its compose file if it has one
    ///
    /// The lab is a LAN with faults. In the foreground it shows the logs until Ctrl-C. With a command, it waits until
    /// the services are ready, runs the command on host 1, goes down and gives the command's status. A service that
    /// fails to come up gives status 1.
    Up(up::Options),
    /// Stop every host, and end the lab
    Down {
        #[command(flatten)]
        lab: Target,
        /// Remove the services' own folders too
        #[arg(short, long)]
        volumes: bool,
    },
    /// Print the compose file as it was understood
    Config {
        #[command(flatten)]
        files: config::Files,
        /// Print JSON, for scripts
        #[arg(long)]
        json: bool,
    },
    /// Start a service in the background, or start a host's services again
    Start(hosts::StartOptions),
    /// Run a command on a host, and give its status
    Exec {
        #[command(flatten)]
        lab: Target,
        /// The host's name or number
        name: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
        command: Vec<OsString>,
    },
    /// Wait until hosts listen on ports, without connecting to them
    ///
    /// The status is 1 if the time runs out, or as soon as a host's services have failed.
    Wait(wait::Options),
    /// List the hosts that have run something
    Ps {
        #[command(flatten)]
        lab: Target,
        /// Print a JSON array, for scripts
        #[arg(long)]
        json: bool,
    },
    /// Print the services' output
    Logs(logs::Options),
    /// End every process of the hosts: with TERM, and with KILL if they take too long
    Stop {
        #[command(flatten)]
        hosts: HostList,
        /// How long to wait before KILL [default: 10s]
        #[arg(short, long, value_name = "TIME", value_parser = hosts::seconds)]
        timeout: Option<Duration>,
    },
    /// Kill every process of the hosts
    Kill {
        #[command(flatten)]
        hosts: HostList,
        /// Send this signal in place of KILL
        #[arg(short, long, value_parser = hosts::signal)]
        signal: Option<i32>,
    },
    /// Stop the hosts, and start their services again
    Restart {
        #[command(flatten)]
        hosts: HostList,
        /// How long to wait before KILL [default: 10s]
        #[arg(short, long, value_name = "TIME", value_parser = hosts::seconds)]
        timeout: Option<Duration>,
    },
    /// Freeze every process of the hosts, which still accept and acknowledge
    Pause(HostList),
    /// Let paused hosts go on
    Unpause(HostList),
    /// Cut the hosts' power: their processes die, and nobody is told
    Poweroff(HostList),
    /// Lead a real port to a host, and print its address
    Publish {
        #[command(flatten)]
        lab: Target,
        /// The real port is by default a free one on 127.0.0.1
        #[arg(value_name = "[[ADDRESS:]PORT:]NAME:PORT[/udp]")]
        port: String,
    },
    /// Make a host whose one port leads to a real service
    Forward {
        #[command(flatten)]
        lab: Target,
        #[arg(value_name = "NAME:PORT")]
        port: String,
        #[arg(value_name = "ADDRESS:PORT")]
        real: String,
    },
    /// Change what names resolve to
    Dns {
        #[command(flatten)]
        lab: Target,
        #[command(subcommand)]
        action: dns::Action,
    },
    /// List what has happened in the lab
    Events(events::Options),
    /// Disturb and heal the lab in turn, by a seed that repeats the steps
    Chaos(chaos::Options),
    /// Draw the lab's run as one page
    Report {
        #[command(flatten)]
        lab: Target,
        #[arg(value_name = "FILE.html", value_hint = ValueHint::FilePath)]
        file: PathBuf,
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
pub struct ListOptions {
    #[command(flatten)]
    pub lab: Target,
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
