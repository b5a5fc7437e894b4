//! The stack's view of a network, for a process that is not on it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use stack::config::Settings;
use stack::net::Network;
use stack::sys::Fd;
use wire::{Host, Subnet};

/// The network in the absolute `directory`, as a host sees it. On a LAN that is the host which `subnet` names.
pub fn view(directory: &Path, subnet: Subnet) -> io::Result<Network> {
    let host = if let Subnet::Lan(host) = subnet { host } else { Host::FIRST };
    let settings = Settings::of(directory.as_os_str().as_bytes(), subnet, host);
    let settings = settings.map_err(|errno| io::Error::from_raw_os_error(errno.0))?;
    Ok(Network { settings, subnet, fd: Fd(-1) })
}
