//! Turning a compose project into a lab's hosts, names, ports, faults and services.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use compose::model::{self, Located, Project};
use faults::selector::Hosts;
use lab::client::ask;
use lab::folder::Folder;
use lab::protocol::{Condition, Dependency, Healthcheck, Port, Request, Restart, Service, ServiceRow, Wiring};
use lan::names::{is_domain_name, is_host_name};

use crate::{dns, fault, hosts, ports, target};

/// The names of a service's hosts.
fn host_names(name: &str, service: &model::Service) -> Vec<String> {
    match service.replicas() {
        1 => vec![name.into()],
        count => (1..=count).map(|number| format!("{name}-{number}")).collect(),
    }
}

/// The further names under which a service's hosts are known.
fn aliases(service: &model::Service) -> impl Iterator<Item = &Located> {
    service.networks.values().flatten().flat_map(|membership| &membership.aliases).chain(&service.hostname)
}

fn restart_policy(service: &model::Service) -> Result<Restart> {
    let Some(Located { text, place }) = &service.restart else { return Ok(Restart::Never) };
    Ok(match (text.as_str(), text.strip_prefix("on-failure:").map(str::parse)) {
        ("no" | "false" | "", _) => Restart::Never,
        ("always" | "unless-stopped", _) => Restart::Always,
        ("on-failure", _) => Restart::OnFailure(None),
        (_, Some(Ok(most))) => Restart::OnFailure(Some(most).filter(|&most| most > 0)),
        _ => {
            return Err(place
                .error(format!("restart is no, always, unless-stopped or on-failure[:N], and not '{text}'"))
                .into());
        }
    })
}

fn stop_signal(service: &model::Service) -> Result<Option<i32>> {
    let read =
        |Located { text, place }: &Located| hosts::signal(text).map_err(|why| place.error(format!("'{text}': {why}")));
    Ok(service.stop_signal.as_ref().map(read).transpose()?)
}

fn faults(project: &Project) -> impl Iterator<Item = &Located> {
    project.extension.iter().flat_map(|extension| &extension.faults)
}

/// Fails at what the lab would refuse, so that a bad file starts nothing.
pub fn check(project: &Project) -> Result<()> {
    let mut names = BTreeSet::new();
    for (name, service) in &project.services {
        let is_reserved =
            |name: &str| name == "localhost" || name.strip_prefix("host").is_some_and(|it| it.parse::<u8>().is_ok());
        for host in host_names(name, service).into_iter().chain((service.replicas() != 1).then(|| name.clone())) {
            let lower = host.to_ascii_lowercase();
            if !is_host_name(&host) || is_reserved(&lower) || !names.insert(lower) {
                return Err(service.place.error(format!("'{host}' is no host name, or is another host's")).into());
            }
        }
        let bad_hostname = service.hostname.as_ref().filter(|it| !is_host_name(&it.text));
        if let Some(Located { text, place }) = aliases(service).find(|it| !is_domain_name(&it.text)).or(bad_hostname) {
            return Err(place.error(format!("'{text}' is no host name")).into());
        }
        restart_policy(service).and(stop_signal(service))?;
    }
    names.extend(project.services.values().flat_map(aliases).map(|alias| alias.text.to_ascii_lowercase()));
    let known = |name: &str| {
        Vec::from_iter(
            names.iter().zip(1..).find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, it)| (it % 254) as u8),
        )
    };
    for Located { text, place } in faults(project) {
        fault::parse(text, &|list| Hosts::parse(list, known).map_err(|why| anyhow!(why)))
            .map_err(|why| place.error(why))?;
    }
    Ok(())
}

/// Makes the folders that the services run in, by their hosts' names.
pub fn make_folders(project: &Project, lab: &Folder) -> Result<BTreeMap<String, PathBuf>> {
    let mut folders = BTreeMap::new();
    for (name, service) in &project.services {
        // An absolute path is most often one inside the image, and must not be made on this machine.
        if let Some(Located { text, place }) =
            service.working_dir.as_ref().filter(|it| it.text.starts_with('/') && !Path::new(&it.text).is_dir())
        {
            return Err(place
                .error(format!("the working_dir {text} is not on this machine; give {name} another under x-swrap"))
                .into());
        }
        let given =
            service.working_dir.as_ref().map(|it| project.folder.join(&it.text).components().collect::<PathBuf>());
        let context = service.build.as_ref().map(|build| build.context.clone()).filter(|context| context.is_dir());
        let shared = given.or(context);
        folders.extend(
            host_names(name, service)
                .into_iter()
                .map(|host| (host.clone(), shared.clone().unwrap_or(lab.data().join(host)))),
        );
    }
    lab.make()?;
    folders.values().try_for_each(|folder| fs::create_dir_all(folder).with_context(|| folder.display().to_string()))?;
    Ok(folders)
}

fn healthcheck(service: &model::Service) -> Option<Healthcheck> {
    const USUAL: Duration = Duration::from_secs(30);
    let check = service.healthcheck.as_ref()?;
    let time = |given: Option<model::Time>| given.map(|time| time.0).filter(|time| !time.is_zero());
    Some(Healthcheck {
        command: service.health_command()?,
        interval: time(check.interval).unwrap_or(USUAL),
        timeout: time(check.timeout).unwrap_or(USUAL),
        start_period: time(check.start_period).unwrap_or_default(),
        retries: check.retries.filter(|&retries| retries > 0).unwrap_or(3),
    })
}

fn dependency((group, dependency): (&String, &model::Dependency)) -> Dependency {
    let condition = match dependency.condition {
        model::Condition::Started => Condition::Started,
        model::Condition::Healthy => Condition::Healthy,
        model::Condition::Completed => Condition::Completed,
    };
    Dependency { group: group.clone(), condition, is_required: dependency.required }
}

/// One host of one service.
struct Instance<'a> {
    group: &'a str,
    service: &'a model::Service,
    name: String,
    host: u8,
}

impl Instance<'_> {
    fn wiring(&self, project: &Project) -> Wiring {
        let bits = project.networks.keys().zip(0..).filter(|(network, _)| self.service.networks.contains_key(*network));
        let extra_hosts =
            self.service.extra_hosts.iter().map(|it| (it.ip.unwrap_or(wire::lan::GATEWAY), it.name.clone())).collect();
        let hostname = self.service.hostname.as_ref().map(|it| it.text.clone());
        Wiring { host: self.host, networks: bits.map(|(_, bit)| 1_u64 << bit).sum(), extra_hosts, hostname }
    }

    /// Of a range of real ports, the first free one is taken.
    fn publish(&self, network: &Path, port: &model::Port) -> Result<()> {
        let attempt = |real| {
            let real = SocketAddr::new(port.host_ip.unwrap_or(ports::USUAL_ADDRESS), real);
            ask::<SocketAddr>(
                network,
                &Request::Publish(Port { real, host: self.host, port: port.target, udp: port.protocol == "udp" }),
            )
        };
        let choices = port.published.clone().unwrap_or(0..=0);
        let mut real = Err(anyhow!("no port"));
        for choice in choices {
            real = real.or_else(|_| attempt(choice));
        }
        let real = real.map_err(|why| port.place.error(format!("{}: {why}", self.name)))?;
        if port.published.as_ref().is_none_or(|ports| ports.len() > 1 || ports.contains(&0)) {
            eprintln!("swrap: {}:{} is published at {real}", self.name, port.target);
        }
        Ok(())
    }

    fn to_service(&self, folder: &Path) -> Result<Service> {
        let service = self.service;
        Ok(Service {
            variables: service
                .environment
                .iter()
                .filter_map(|(name, value)| Some((name.clone(), value.clone()?)))
                .collect(),
            group: Some(self.group.into()),
            depends_on: service.depends_on.iter().map(dependency).collect(),
            healthcheck: healthcheck(service),
            restart: restart_policy(service)?,
            stop_signal: stop_signal(service)?,
            stop_grace: service.stop_grace_period.map(|time| time.0),
            ..hosts::service(self.host, service.words(), folder)
        })
    }
}

/// Starts the project in the lab of `network`. A host that has a service there already keeps its ports.
pub fn deploy(project: &Project, network: &Path, folders: &BTreeMap<String, PathBuf>) -> Result<()> {
    let earlier: Vec<ServiceRow> = ask(network, &Request::Services)?;
    let mut instances = Vec::new();
    let mut records: BTreeMap<&str, Vec<u8>> = BTreeMap::new();
    for (group, service) in project.order.iter().map(|group| (group, &project.services[group])) {
        for name in host_names(group, service) {
            let host = ask(network, &Request::Claim(name.clone()))?;
            let shared = aliases(service).map(|alias| &alias.text).chain([group]).filter(|alias| **alias != name);
            shared.for_each(|alias| records.entry(alias).or_default().push(host));
            instances.push(Instance { group, service, name, host });
        }
    }
    for instance in instances.iter().filter(|it| !earlier.iter().any(|row| row.host == it.host)) {
        instance.service.ports.iter().try_for_each(|port| instance.publish(network, port))?;
    }
    records.into_iter().try_for_each(|(name, hosts)| dns::set_hosts(network, name, BTreeSet::from_iter(hosts)))?;
    instances.iter().try_for_each(|instance| ask::<()>(network, &Request::Connect(instance.wiring(project))))?;
    for Located { text, .. } in faults(project).filter(|_| earlier.is_empty()) {
        fault::add(network, fault::parse(text, &|list| target::hosts(network, list))?)?;
    }
    for instance in &instances {
        ask::<ServiceRow>(network, &Request::Start(instance.to_service(&folders[&instance.name])?.into()))?;
    }
    Ok(())
}
