//! The hosts' names. Each is a symbolic link in the network directory, which only one process can make.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use unix::Directory;
use wire::lan::NAME_OF_HOST;
use wire::{Host, variable};

pub(crate) const BY_NAME: &str = ".swrap.name.";

#[derive(Clone, Copy)]
pub struct Names<'a>(pub &'a Path);

/// The host of a name such as `host10`.
fn numbered(name: &str) -> Option<Host> {
    variable::host(name.strip_prefix("host")?.as_bytes()).filter(|host| name == format!("host{}", host.number()))
}

/// A name that `uname` can give.
pub fn is_host_name(name: &str) -> bool {
    name.len() <= 64 && is_domain_name(name)
}

/// As RFC 1123 has it, and with underscores. Numbers alone would read as an address.
pub fn is_domain_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let letters = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        letters && (1..64).contains(&label.len()) && !label.starts_with('-') && !label.ends_with('-')
    };
    let is_number = |label: &str| label.starts_with("0x") || label.bytes().all(|byte| byte.is_ascii_digit());
    name.len() <= 253 && name.split('.').all(is_label) && !name.split('.').all(is_number)
}

impl Names<'_> {
    fn by_name(self, name: &str) -> PathBuf {
        self.0.join(format!("{BY_NAME}{}", name.to_ascii_lowercase()))
    }

    fn by_host(self, host: Host) -> PathBuf {
        self.0.join(format!("{NAME_OF_HOST}{}", host.number()))
    }

    /// The host that has this name, in any letter case.
    pub fn host(self, name: &str) -> Option<Host> {
        let given = || variable::host(fs::read_link(self.by_name(name)).ok()?.as_os_str().as_encoded_bytes());
        is_host_name(name).then(|| numbered(&name.to_ascii_lowercase()).or_else(given)).flatten()
    }

    /// The name that `host` was last given, or else `hostN`.
    pub fn of(self, host: Host) -> String {
        let given = fs::read_link(self.by_host(host)).ok().and_then(|name| name.into_os_string().into_string().ok());
        given.filter(|name| is_host_name(name)).unwrap_or_else(|| format!("host{}", host.number()))
    }

    /// Makes `name` what `uname` gives on `host`. Other hosts may show the same.
    pub fn show_as(self, host: Host, name: &str) -> Result<()> {
        ensure!(is_host_name(name), "{name}: not a host name");
        let link = format!("{NAME_OF_HOST}{}", host.number());
        Directory::open(self.0).and_then(|it| it.set_link(&link, name)).with_context(|| name.to_owned())
    }

    /// Names `host`. Its earlier names go on leading to it. Gives the last of those, if it had another.
    pub fn give(self, host: Host, name: &str) -> Result<Option<String>> {
        ensure!(
            is_host_name(name) && !name.eq_ignore_ascii_case("localhost"),
            "{name}: not a host name, which has up to 64 letters, digits, hyphens, underscores and dots, and is no number"
        );
        if self.host(name).is_none() {
            let made = symlink(host.number().to_string(), self.by_name(name));
            made.or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
                .with_context(|| name.to_owned())?;
        }
        let owner = self.host(name).map_or(0, Host::number);
        ensure!(owner == host.number(), "{name}: that is the name of host {owner}");
        let old = self.of(host);
        if old != name {
            self.show_as(host, name)?;
        }
        Ok(Some(old).filter(|old| numbered(old).is_none() && !old.eq_ignore_ascii_case(name)))
    }
}
