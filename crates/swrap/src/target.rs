//! Finding the lab that a verb is meant for, and its hosts.

use std::path::{Path, PathBuf};
use std::{fs, path};

use anyhow::{Context, Result, anyhow};
use clap::{Args, ValueHint};
use faults::selector::Hosts;
use lab::client;
use lab::folder::{Folder, IN_PROJECT};
use lab::protocol::Request;
use lan::names::Names;

use crate::settings;

const NO_LAB: &str = "there is no lab here: run swrap up, or give a network with --dir or SOCKET_WRAPPER_DIR";

#[derive(Args, Default)]
pub struct Target {
    /// The lab's network directory or folder [default: the lab that this runs in, or else the current folder's]
    #[arg(long, global = true, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
}

/// What a verb has been pointed at.
pub enum Found {
    Network(PathBuf),
    /// A project's `.swrap`, whose lab may have ended.
    Project(Folder),
}

pub fn project_folder(project: &Path) -> Result<Folder> {
    Ok(Folder(path::absolute(project.join(IN_PROJECT))?))
}

/// The network of the lab that runs in `folder`.
pub fn live_network(folder: &Folder) -> Option<PathBuf> {
    let network = fs::read_link(folder.network_link()).ok()?;
    // A copy of a project has a copy of the link.
    let is_own = |other: Folder| fs::canonicalize(other.0).ok() == fs::canonicalize(&folder.0).ok();
    (client::is_alive(&network) && Folder::of_network(&network).is_some_and(is_own)).then_some(network)
}

impl Target {
    pub fn find(&self) -> Result<Found> {
        let given = settings::directory(self.dir.clone(), 0)?;
        let is_network = |path: &PathBuf| Folder::of_network(path).is_some() || self.dir.is_none();
        let folder = project_folder(given.as_deref().unwrap_or(Path::new(".")))?;
        match given {
            Some(path) if path.ends_with(IN_PROJECT) => Ok(Found::Project(Folder(path))),
            Some(path) if is_network(&path) || !folder.0.is_dir() => Ok(Found::Network(path)),
            _ => folder.0.is_dir().then_some(Found::Project(folder)).context(NO_LAB),
        }
    }

    pub fn network(&self) -> Result<PathBuf> {
        match self.find()? {
            Found::Network(network) => Ok(network),
            Found::Project(folder) => live_network(&folder).context(NO_LAB),
        }
    }

    /// The folder with the logs and events, which outlasts the lab of a project.
    pub fn folder(&self) -> Result<Folder> {
        let folder = match self.find()? {
            Found::Network(network) => Folder::of_network(&network).context(NO_LAB)?,
            Found::Project(folder) => folder,
        };
        if let Some(network) = live_network(&folder) {
            client::ask::<()>(&network, &Request::Flush)?;
        }
        Ok(folder)
    }
}

/// The hosts that `name` stands for: one, or all the replicas of a service.
pub fn resolve(network: &Path, name: &str) -> Vec<u8> {
    let from_lab = || client::ask(network, &Request::Resolve(name.into())).unwrap_or_default();
    Names(network).host(name).map_or_else(from_lab, |host| vec![host.number()])
}

/// Reads a list of numbers, ranges and names.
pub fn hosts(network: &Path, list: &str) -> Result<Hosts> {
    Hosts::parse(list, |name| resolve(network, name)).map_err(|why| anyhow!(why))
}

/// The host that `name` stands for. Of a service's replicas, that is the first.
pub fn one_host(network: &Path, name: &str) -> Result<u8> {
    hosts(network, name)?.0.first().copied().context("a host is missing")
}
