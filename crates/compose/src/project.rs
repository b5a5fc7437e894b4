//! Checking the merged files as a whole: which services are on, their networks, and their order.

use std::collections::BTreeMap;

use crate::keys;
use crate::merge::merge;
use crate::model::{Condition, Extension, Network, Project, Service};
use crate::node::Node;
use crate::service::{self, Reading, located};
use crate::text::Result;

/// The hosts of a network, without the one that runs the test.
const MOST_HOSTS: u64 = 253;
/// A host's networks are the bits of one word.
const MOST_NETWORKS: usize = 64;

pub fn build(root: &Node, name: String, profiles: &[String], mut reading: Reading<'_>) -> Result<Project> {
    keys::TOP.check(root, &mut reading.ignored)?;
    let listed = root.get("services").map_or(Ok(Vec::new()), |node| node.entries("services"))?;
    let mut services = BTreeMap::new();
    for &(name, node) in &listed {
        let mut node = node.clone();
        keys::SERVICE.check(&node, &mut reading.ignored)?;
        if let Some(overrides) = node.get("x-swrap").cloned() {
            keys::SERVICE.check(&overrides, &mut reading.ignored)?;
            merge(&mut node, overrides, true);
        }
        let own = service::profiles(&node)?;
        if own.is_empty() || profiles.iter().any(|active| active == "*" || own.contains(active)) {
            services.insert(name.to_owned(), reading.service(name, &node)?);
        }
    }
    let names: Vec<&str> = listed.iter().map(|&(name, _)| name).collect();
    check_services(&services, &names)?;
    let networks = networks(root, &services, &mut reading)?;
    let extension = root.optional("x-swrap", |node, _| {
        keys::EXTENSION.check(node, &mut reading.ignored)?;
        let faults = node.get("faults").map_or(Ok(&[][..]), |node| node.items("faults"))?;
        Ok(Extension { faults: faults.iter().map(|fault| located(fault, "a fault")).collect::<Result<_>>()? })
    })?;
    let mut order = Vec::new();
    names.iter().try_for_each(|name| visit(name, &services, &mut Vec::new(), &mut order))?;
    let Reading { folder, expander, ignored, mut warnings, .. } = reading;
    let listing = |what: &str, names: Vec<String>| (!names.is_empty()).then(|| format!("{what}: {}", names.join(", ")));
    warnings.extend(listing("these variables are not set, and count as empty", expander.unset.into_iter().collect()));
    warnings.extend(listing(
        "these keys have no effect, since the services are this machine's programs",
        ignored.into_iter().collect(),
    ));
    Ok(Project { name, services, networks, extension, order, folder: folder.into(), warnings })
}

/// `names` has those of the services that their profiles leave out too.
fn check_services(services: &BTreeMap<String, Service>, names: &[&str]) -> Result<()> {
    let mut hosts = 0;
    for (name, service) in services {
        hosts += u64::from(service.replicas().max(1));
        if hosts > MOST_HOSTS {
            return Err(service.place.error(format!("with {name} there are more than {MOST_HOSTS} hosts")));
        }
        if service.words().next().is_none() && service.replicas() > 0 {
            let why = "swrap runs this machine's programs and no images, so give it one, if need be under x-swrap";
            return Err(service.place.error(format!("{name} has no command; {why}")));
        }
        for (needed, dependency) in &service.depends_on {
            let why = match services.get(needed) {
                None if !names.contains(&needed.as_str()) => "which is no service",
                None if dependency.required => "whose profile is not active",
                Some(it) if dependency.condition == Condition::Healthy && it.health_command().is_none() => {
                    "which has no healthcheck"
                }
                _ => continue,
            };
            return Err(dependency.place.error(format!("{name} depends on {needed}, {why}")));
        }
    }
    Ok(())
}

/// The networks that some service is on.
fn networks(
    root: &Node,
    services: &BTreeMap<String, Service>,
    reading: &mut Reading<'_>,
) -> Result<BTreeMap<String, Network>> {
    let declared: BTreeMap<_, _> =
        root.get("networks").map_or(Ok(Vec::new()), |node| node.entries("networks"))?.into_iter().collect();
    declared.values().try_for_each(|node| keys::NETWORK.check(node, &mut reading.ignored))?;
    let mut used = BTreeMap::new();
    for (name, service) in services {
        for network in service.networks.keys() {
            let enable_ipv6 = match declared.get(network.as_str()) {
                Some(node) => node.optional("enable_ipv6", Node::switch)?,
                None if network == "default" => None,
                None => {
                    return Err(service
                        .place
                        .error(format!("{name} is on the network {network}, which the file does not list")));
                }
            };
            used.insert(network.clone(), Network { enable_ipv6 });
        }
        if used.len() > MOST_NETWORKS {
            return Err(service.place.error(format!("with {name} there are more than {MOST_NETWORKS} networks")));
        }
    }
    Ok(used)
}

/// Adds `name` to `order`, after all that it depends on. `path` is the services that wait for it.
fn visit(
    name: &str,
    services: &BTreeMap<String, Service>,
    path: &mut Vec<String>,
    order: &mut Vec<String>,
) -> Result<()> {
    let Some(service) = services.get(name).filter(|_| !order.iter().any(|done| done == name)) else { return Ok(()) };
    path.push(name.into());
    for (needed, dependency) in &service.depends_on {
        if let Some(start) = path.iter().position(|waiting| waiting == needed) {
            return Err(dependency
                .place
                .error(format!("the services wait for each other: {} -> {needed}", path[start..].join(" -> "))));
        }
        visit(needed, services, path, order)?;
    }
    order.extend(path.pop());
    Ok(())
}
