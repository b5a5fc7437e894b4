//! A project as it was understood. Its JSON has the form that `docker compose config` gives the same keys.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Serialize, Serializer};

use crate::text::Place;
use crate::words::show_duration;

#[derive(Serialize)]
pub struct Project {
    pub name: String,
    pub services: BTreeMap<String, Service>,
    pub networks: BTreeMap<String, Network>,
    #[serde(rename = "x-swrap")]
    pub extension: Option<Extension>,
    /// The services' names, each after those that it depends on.
    #[serde(skip)]
    pub order: Vec<String>,
    /// The folder of the first file, from which relative paths start.
    #[serde(skip)]
    pub folder: PathBuf,
    #[serde(skip)]
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Extension {
    pub faults: Vec<Located>,
}

/// A string whose meaning is checked later.
#[derive(Clone, Serialize)]
#[serde(transparent)]
pub struct Located {
    pub text: String,
    #[serde(skip)]
    pub place: Place,
}

#[derive(Default, Serialize)]
pub struct Network {
    pub enable_ipv6: Option<bool>,
}

#[derive(Clone, Copy)]
pub struct Time(pub Duration);

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&show_duration(self.0))
    }
}

#[derive(Default, Serialize)]
pub struct Service {
    #[serde(skip)]
    pub place: Place,
    pub build: Option<Build>,
    pub command: Option<Vec<String>>,
    pub entrypoint: Option<Vec<String>>,
    /// With those of `env_file`. A variable that was named and has no value is left to the caller's environment.
    pub environment: BTreeMap<String, Option<String>>,
    pub working_dir: Option<Located>,
    pub hostname: Option<Located>,
    pub depends_on: BTreeMap<String, Dependency>,
    pub healthcheck: Option<Healthcheck>,
    pub ports: Vec<Port>,
    pub networks: BTreeMap<String, Option<Membership>>,
    pub extra_hosts: Vec<ExtraHost>,
    pub scale: Option<u32>,
    pub deploy: Option<Deploy>,
    pub restart: Option<Located>,
    pub stop_signal: Option<Located>,
    pub stop_grace_period: Option<Time>,
    pub profiles: Vec<String>,
}

impl Service {
    pub fn replicas(&self) -> u32 {
        self.scale.or(self.deploy.as_ref().map(|deploy| deploy.replicas)).unwrap_or(1)
    }

    /// The program and its arguments.
    pub fn words(&self) -> impl Iterator<Item = &String> {
        self.entrypoint.iter().chain(&self.command).flatten()
    }

    /// The words of its health check, if it has one that is on.
    pub fn health_command(&self) -> Option<Vec<String>> {
        match self.healthcheck.as_ref().filter(|check| check.disable != Some(true))?.test.split_first()? {
            (kind, words) if kind == "CMD" => Some(words.into()),
            (kind, words) if kind == "CMD-SHELL" => {
                Some(["/bin/sh".into(), "-c".into()].into_iter().chain(words.to_vec()).collect())
            }
            _ => None,
        }
    }
}

#[derive(Serialize)]
pub struct Build {
    pub context: PathBuf,
}

#[derive(Serialize)]
pub struct Deploy {
    pub replicas: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Condition {
    #[serde(rename = "service_started")]
    Started,
    #[serde(rename = "service_healthy")]
    Healthy,
    #[serde(rename = "service_completed_successfully")]
    Completed,
}

#[derive(Serialize)]
pub struct Dependency {
    #[serde(skip)]
    pub place: Place,
    pub condition: Condition,
    pub required: bool,
}

#[derive(Serialize)]
pub struct Healthcheck {
    pub test: Vec<String>,
    pub interval: Option<Time>,
    pub timeout: Option<Time>,
    pub start_period: Option<Time>,
    pub start_interval: Option<Time>,
    pub retries: Option<u32>,
    pub disable: Option<bool>,
}

#[derive(Clone, Serialize)]
pub struct Port {
    #[serde(skip)]
    pub place: Place,
    pub mode: String,
    pub host_ip: Option<IpAddr>,
    pub target: u16,
    /// The real ports to choose from. Without any, a free one is taken.
    #[serde(serialize_with = "range")]
    pub published: Option<RangeInclusive<u16>>,
    pub protocol: String,
}

fn range<S: Serializer>(ports: &Option<RangeInclusive<u16>>, out: S) -> Result<S::Ok, S::Error> {
    let show = |ports: &RangeInclusive<u16>| match (ports.start(), ports.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    ports.as_ref().map(show).serialize(out)
}

#[derive(Serialize)]
pub struct Membership {
    pub aliases: Vec<Located>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct ExtraHost {
    pub name: String,
    /// `None` for `host-gateway`.
    pub ip: Option<IpAddr>,
}

impl Serialize for ExtraHost {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&format!("{}={}", self.name, self.ip.map_or("host-gateway".into(), |ip| ip.to_string())))
    }
}

impl Project {
    /// The project without its empty keys. A dollar sign is doubled, so that the result can be read as a compose file.
    pub fn to_json(&self) -> serde_json::Value {
        fn tidy(value: &mut serde_json::Value, keeps_empty: bool) {
            use serde_json::Value::{Array, Null, Object, String};
            match value {
                String(text) => *text = text.replace('$', "$$"),
                Array(items) => items.iter_mut().for_each(|item| tidy(item, false)),
                Object(map) => map.retain(|key, item| {
                    let holds_names = !keeps_empty && ["services", "environment", "networks"].contains(&key.as_str());
                    tidy(item, holds_names);
                    let is_empty = *item == Null || *item == Array(Vec::new()) || *item == Object(Default::default());
                    keeps_empty || !is_empty || ["command", "entrypoint"].contains(&key.as_str()) && *item != Null
                }),
                _ => {}
            }
        }
        let mut value = serde_json::to_value(self).unwrap_or_default();
        tidy(&mut value, false);
        value
    }
}
