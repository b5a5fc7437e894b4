//! `swrap wait`.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use clap::Args;
use lab::client::ask;
use lab::folder::Folder;
use lab::protocol::{Progress, Request, ServiceRow};
use lan::Lan;
use wire::{Name, Place, Protocol, Subnet};

use crate::hosts::seconds;
use crate::logs::Failure;
use crate::ports::HostPort;
use crate::target::{self, Target};

const PERIOD: Duration = Duration::from_millis(10);
/// A `swrap run --name` in the background gives its host the name within this time.
const TIME_TO_NAME: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    lab: Target,
    #[arg(required = true, value_name = "NAME:PORT[/udp]")]
    ports: Vec<String>,
    #[arg(long, value_name = "TIME", value_parser = seconds, default_value = "30s")]
    timeout: Duration,
}

/// Whether a socket at one of the host's addresses is open to callers at the port.
fn is_open(network: &Path, names: &[Name], host: u8, wanted: &HostPort) -> bool {
    let protocol = if wanted.udp { Protocol::Udp } else { Protocol::Tcp };
    let Ok(view) = unix::view(network, if Lan::is_in(network) { Subnet::Ten } else { Subnet::Loopback }) else {
        return false;
    };
    let host_of = |name: Name| match name.place {
        Place::Host(host, _) | Place::Private(host, _) => Some(host),
        Place::Other(_) => stack::inspect::binding(view, name).ok()??.bound_by,
    };
    let on_port = names.iter().filter(|name| (name.protocol, name.port) == (protocol, wanted.port));
    on_port
        .filter(|&&name| host_of(name).is_some_and(|it| it.number() == host))
        .any(|&name| stack::inspect::is_open(view, name))
}

/// Why the host's services will never listen, if they have all failed.
fn failure_of(services: &[ServiceRow], host: u8) -> Option<String> {
    let why = |row: &ServiceRow| match &row.progress {
        // A service that is unhealthy still runs.
        Progress::Failed(why) if row.status.is_some() || row.pid.is_none() => Some(why.clone()),
        _ => None,
    };
    services.iter().filter(|row| row.host == host).map(why).collect::<Option<Vec<_>>>()?.pop()
}

pub fn wait(options: &Options) -> Result<String> {
    let network = &options.lab.network()?;
    let ports = options.ports.iter().map(|word| HostPort::parse(word)).collect::<Result<Vec<_>>>()?;
    let begun = Instant::now();
    let mut missing = loop {
        let hosts = ports
            .iter()
            .map(|port| Ok(target::hosts(network, &port.name)?.0.into_iter().map(move |host| (host, port))));
        match hosts.collect::<Result<Vec<_>>>() {
            Err(_) if begun.elapsed() < TIME_TO_NAME.min(options.timeout) => thread::sleep(PERIOD),
            all => break all?.into_iter().flatten().collect::<Vec<_>>(),
        }
    };
    loop {
        // A network without a lab has no services.
        let services: Vec<ServiceRow> = ask(network, &Request::Services).unwrap_or_default();
        let names: Vec<_> =
            fs::read_dir(network)?.flatten().filter_map(|it| Name::parse(it.file_name().as_encoded_bytes())).collect();
        missing.retain(|&(host, port)| !is_open(network, &names, host, port));
        if missing.is_empty() {
            return Ok(String::new());
        }
        if begun.elapsed() >= options.timeout || missing.iter().any(|&(host, _)| failure_of(&services, host).is_some())
        {
            let mut failure = Failure::default();
            for (host, port) in missing {
                let why = failure_of(&services, host).map(|why| format!(": its service {why}"));
                let why = why.unwrap_or_else(|| format!(" after {:.0?}", begun.elapsed()));
                failure.add(
                    &format!("nothing listens on {port}{why}"),
                    Folder::of_network(network).as_ref(),
                    Some(host),
                );
            }
            return Err(failure.into());
        }
        thread::sleep(PERIOD);
    }
}
