//! Checking one service, and giving its values their types.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::dotenv::{self, Variables};
use crate::model::{
    Build, Condition, Dependency, Deploy, ExtraHost, Healthcheck, Located, Membership, Port, Service, Time,
};
use crate::node::{Node, Value};
use crate::text::Result;
use crate::variables::{Expander, Lookup};
use crate::{keys, ports, words};

/// What reading a project's services needs, and what it finds along the way.
pub struct Reading<'a> {
    pub folder: &'a Path,
    pub lookup: Lookup<'a>,
    pub expander: Expander,
    /// Compose's keys that are used and not honoured.
    pub ignored: BTreeSet<String>,
    pub warnings: Vec<String>,
}

pub fn located(node: &Node, what: &str) -> Result<Located> {
    Ok(Located { text: node.text(what)?, place: node.place.clone() })
}

fn time(node: &Node, what: &str) -> Result<Time> {
    let text = node.text(what)?;
    words::duration(&text)
        .map(Time)
        .ok_or_else(|| node.error(format!("{what} must be a time such as 10s or 1m30s, and is '{text}'")))
}

fn extra_hosts(node: &Node, what: &str) -> Result<Vec<ExtraHost>> {
    let mut all = BTreeSet::new();
    for (name, addresses) in node.entries(what)? {
        for text in addresses.texts(what)? {
            let ip = text.trim_matches(['[', ']']).parse().ok();
            if ip.is_none() && text != "host-gateway" || name.is_empty() || name.contains(char::is_whitespace) {
                return Err(addresses.error(format!("'{name}={text}' is not a name and an IP address")));
            }
            all.insert(ExtraHost { name: name.into(), ip });
        }
    }
    Ok(all.into_iter().collect())
}

fn health_test(node: &Node, what: &str) -> Result<Vec<String>> {
    if let Value::Scalar(line) = &node.value {
        return Ok(vec!["CMD-SHELL".into(), line.clone()]);
    }
    let test = node.texts(what)?;
    match (test.first().map(String::as_str), test.len()) {
        (None | Some("NONE"), _) | (Some("CMD" | "CMD-SHELL"), 2..) => Ok(test),
        _ => Err(node.error("a test is a string, or a list of CMD or CMD-SHELL and a command, or of NONE")),
    }
}

impl Reading<'_> {
    pub fn service(&mut self, name: &str, node: &Node) -> Result<Service> {
        let context = node.get("build").map(|build| build.optional("context", Node::text)).transpose()?;
        let networks =
            node.optional("networks", |node, what| self.memberships(node, what))?.filter(|all| !all.is_empty());
        let service = Service {
            place: node.place.clone(),
            build: context
                .map(|context| Build { context: self.folder.join(context.unwrap_or_default()).components().collect() }),
            command: node.optional("command", |node, what| self.command(node, what))?,
            entrypoint: node.optional("entrypoint", |node, what| self.command(node, what))?,
            environment: self.environment(node)?,
            working_dir: node.optional("working_dir", located)?,
            hostname: node.optional("hostname", located)?,
            depends_on: node.optional("depends_on", |node, what| self.dependencies(node, what))?.unwrap_or_default(),
            healthcheck: node.optional("healthcheck", |node, _| self.healthcheck(node))?,
            ports: node.optional("ports", |node, what| self.ports(node, what))?.unwrap_or_default(),
            networks: networks.unwrap_or_else(|| [("default".into(), None)].into()),
            extra_hosts: node.optional("extra_hosts", extra_hosts)?.unwrap_or_default(),
            scale: node.optional("scale", Node::number)?,
            deploy: node.optional("deploy", |node, _| self.deploy(node))?.flatten(),
            restart: node.optional("restart", located)?,
            stop_signal: node.optional("stop_signal", located)?,
            stop_grace_period: node.optional("stop_grace_period", time)?,
            profiles: profiles(node)?,
        };
        if service.deploy.as_ref().is_some_and(|deploy| deploy.replicas != service.replicas()) {
            return Err(node.error(format!("{name} has a scale and a deploy.replicas that differ")));
        }
        Ok(service)
    }

    fn command(&mut self, node: &Node, what: &str) -> Result<Vec<String>> {
        let Value::Scalar(line) = &node.value else { return node.texts(what) };
        let (words, operator) =
            words::split(line).map_err(|why| node.error(format!("{what} cannot be split into words: {why}")))?;
        let cut = |operator| {
            format!("{}: as in Compose, {what} ends at the {operator}; for a shell, write sh -c '...'", node.place)
        };
        self.warnings.extend(operator.map(cut));
        Ok(words)
    }

    fn environment(&mut self, service: &Node) -> Result<BTreeMap<String, Option<String>>> {
        let mut own = BTreeMap::new();
        for (name, node) in service.get("environment").map_or(Ok(Vec::new()), |node| node.entries("environment"))? {
            let value = if node.is_null() { (self.lookup)(name) } else { Some(node.text(name)?) };
            if name.is_empty() || name.contains(['=', '\0']) || value.as_ref().is_some_and(|value| value.contains('\0'))
            {
                return Err(node.error(format!("'{name}' cannot be put into an environment")));
            }
            own.insert(name.to_owned(), value);
        }
        let mut from_files = Variables::new();
        let lookup = |name: &str| (self.lookup)(name).or_else(|| own.get(name).cloned().flatten());
        for item in service.get("env_file").map_or(Ok(&[][..]), |node| node.items("env_file"))? {
            if matches!(item.value, Value::Map(_)) {
                keys::ENV_FILE.check(item, &mut self.ignored)?;
            }
            let given = item.get("path").unwrap_or(item).text("the path of env_file")?;
            let path = self.folder.join(&given);
            if path.exists() {
                let is_raw = item.optional("format", Node::text)?.is_some_and(|format| format == "raw");
                dotenv::read(&path, is_raw, &lookup, &mut self.expander, &mut from_files)?;
            } else if item.optional("required", Node::switch)? != Some(false) {
                return Err(item.error(format!("the env_file {given} is missing")));
            }
        }
        Ok(from_files.into_iter().map(|(name, value)| (name, Some(value))).chain(own).collect())
    }

    fn dependencies(&mut self, node: &Node, what: &str) -> Result<BTreeMap<String, Dependency>> {
        let dependency = |(name, node): (&str, &Node)| {
            keys::DEPENDENCY.check(node, &mut self.ignored)?;
            let condition = match node.optional("condition", Node::text)?.as_deref() {
                None | Some("service_started") => Condition::Started,
                Some("service_healthy") => Condition::Healthy,
                Some("service_completed_successfully") => Condition::Completed,
                Some(other) => {
                    let known = "service_started, service_healthy and service_completed_successfully";
                    return Err(node.error(format!("{other} is no condition; there are {known}")));
                }
            };
            let required = node.optional("required", Node::switch)?.unwrap_or(true);
            Ok((name.into(), Dependency { place: node.place.clone(), condition, required }))
        };
        node.entries(what)?.into_iter().map(dependency).collect()
    }

    fn healthcheck(&mut self, node: &Node) -> Result<Healthcheck> {
        keys::HEALTHCHECK.check(node, &mut self.ignored)?;
        Ok(Healthcheck {
            test: node.optional("test", health_test)?.unwrap_or_default(),
            interval: node.optional("interval", time)?,
            timeout: node.optional("timeout", time)?,
            start_period: node.optional("start_period", time)?,
            start_interval: node.optional("start_interval", time)?,
            retries: node.optional("retries", Node::number)?,
            disable: node.optional("disable", Node::switch)?.filter(|&is_off| is_off),
        })
    }

    fn ports(&mut self, node: &Node, what: &str) -> Result<Vec<Port>> {
        const MOST: usize = 4096;
        let mut all = indexmap::IndexMap::new();
        for item in node.items(what)? {
            if matches!(item.value, Value::Map(_)) {
                keys::PORT.check(item, &mut self.ignored)?;
            }
            let key = |port: &Port| (port.host_ip, port.target, port.published.clone(), port.protocol.clone());
            all.extend(ports::read(item)?.into_iter().map(|port| (key(&port), port)));
            if all.len() > MOST {
                return Err(item.error(format!("a service has {MOST} ports at most")));
            }
        }
        Ok(all.into_values().collect())
    }

    fn memberships(&mut self, node: &Node, what: &str) -> Result<BTreeMap<String, Option<Membership>>> {
        let membership = |(name, node): (&str, &Node)| {
            keys::MEMBERSHIP.check(node, &mut self.ignored)?;
            let aliases = node.get("aliases").map_or(Ok(&[][..]), |node| node.items("aliases"))?;
            let mut aliases = aliases.iter().map(|alias| located(alias, "an alias")).collect::<Result<Vec<_>>>()?;
            let mut seen = BTreeSet::new();
            aliases.retain(|alias| seen.insert(alias.text.clone()));
            Ok((name.into(), (!node.is_null()).then_some(Membership { aliases })))
        };
        node.entries(what)?.into_iter().map(membership).collect()
    }

    fn deploy(&mut self, node: &Node) -> Result<Option<Deploy>> {
        keys::DEPLOY.check(node, &mut self.ignored)?;
        Ok(node.optional("replicas", Node::number)?.map(|replicas| Deploy { replicas }))
    }
}

pub fn profiles(service: &Node) -> Result<Vec<String>> {
    let all: indexmap::IndexSet<_> = service.optional("profiles", Node::texts)?.into_iter().flatten().collect();
    Ok(all.into_iter().collect())
}
