//! The files in `/etc`, `/proc/sys` and `/sys` that are a host's own. The seal opens these in place of the machine's.

use std::fs::{self, DirBuilder};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use wire::lan::GATEWAY;
use wire::{Scope, Subnet};

use crate::interfaces::{Interface, QUEUE_LENGTH};

/// The policy of RFC 6724, which musl, Go and c-ares follow. glibc's older default would put our IPv6 addresses first.
const ADDRESS_ORDER: &str = "\
precedence ::1/128 50
precedence ::/0 40
precedence ::ffff:0:0/96 35
precedence fc00::/7 3
";
const COUNTERS: [&str; 4] = ["bytes", "packets", "errors", "dropped"];

fn of_machine(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

fn name_server(line: &str) -> Option<IpAddr> {
    line.strip_prefix("nameserver")?.split_whitespace().next()?.split('%').next()?.parse().ok()
}

/// The machine's name servers, as many as glibc uses.
pub fn name_servers() -> Vec<IpAddr> {
    of_machine("/etc/resolv.conf").lines().filter_map(name_server).take(3).collect()
}

/// A machine that names a host of the LAN has been set up for a test's own DNS server.
fn resolver_settings() -> String {
    let is_host = |ip| matches!(Subnet::Ten.scope(ip), Scope::Host(_));
    let text = of_machine("/etc/resolv.conf");
    if !text.lines().filter_map(name_server).any(is_host) {
        return format!("nameserver {GATEWAY}\n");
    }
    text.lines().filter(|line| name_server(line).is_none_or(is_host)).flat_map(|line| [line, "\n"]).collect()
}

fn name_switch() -> String {
    let text = of_machine("/etc/nsswitch.conf");
    let others = text.lines().filter(|line| line.split(':').next().map(str::trim) != Some("hosts"));
    others.chain(["hosts: files dns"]).flat_map(|line| [line, "\n"]).collect()
}

/// Writes a file that everybody can read, in one step.
fn put(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let draft = folder.join(".draft");
    fs::write(&draft, text)?;
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o644))?;
    fs::rename(draft, folder.join(name))
}

/// Makes a folder and those above it, for everybody to read whatever the umask is.
fn open_folder(path: &Path) -> io::Result<()> {
    if let Some(parent) = path.parent().filter(|_| !path.is_dir()) {
        open_folder(parent)?;
        DirBuilder::new().mode(0o755).create(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// `entries` come first in its `/etc/hosts`.
pub fn write_names(root: &Path, name: &str, entries: &[(IpAddr, String)]) -> io::Result<()> {
    let [etc, kernel] = ["etc", "proc/sys/kernel"].map(|folder| root.join(folder));
    let mut hosts: String = entries.iter().map(|(ip, name)| format!("{ip}\t{name}\n")).collect();
    let machines = of_machine("/etc/hosts");
    if !machines.split_whitespace().any(|word| word == "localhost") {
        hosts.push_str("127.0.0.1\tlocalhost\n::1\tlocalhost\n");
    }
    for folder in [&etc, &kernel] {
        open_folder(folder)?;
        put(folder, "hostname", &format!("{name}\n"))?;
    }
    put(&etc, "hosts", &(hosts + &machines))?;
    put(&etc, "resolv.conf", &resolver_settings())?;
    put(&etc, "nsswitch.conf", &name_switch())?;
    put(&etc, "gai.conf", ADDRESS_ORDER)
}

/// The interface's folder in `/sys/class/net`.
pub fn write_interface(root: &Path, interface: &Interface) -> io::Result<()> {
    let Interface { index, name, flags, mtu, hardware: (kind, address), broadcast, .. } = *interface;
    let folder = root.join("sys/class/net").join(name);
    let spelled = |bytes: [u8; 6]| bytes.map(|byte| format!("{byte:02x}")).join(":");
    let is_ethernet = broadcast.is_some();
    let values = [
        ("address", spelled(address)),
        ("addr_len", "6".into()),
        ("broadcast", spelled([if is_ethernet { 0xff } else { 0 }; 6])),
        ("carrier", "1".into()),
        ("dormant", "0".into()),
        ("duplex", "full".into()),
        ("flags", format!("{:#x}", flags & !((libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32))),
        ("ifindex", index.to_string()),
        ("iflink", index.to_string()),
        ("mtu", mtu.to_string()),
        ("operstate", if is_ethernet { "up" } else { "unknown" }.into()),
        ("speed", "10000".into()),
        ("tx_queue_len", QUEUE_LENGTH.to_string()),
        ("type", kind.to_string()),
        ("uevent", format!("INTERFACE={name}\nIFINDEX={index}")),
    ];
    let statistics = folder.join("statistics");
    open_folder(&statistics)?;
    values.iter().try_for_each(|(file, value)| put(&folder, file, &format!("{value}\n")))?;
    let mut counters = COUNTERS.iter().flat_map(|counter| [format!("rx_{counter}"), format!("tx_{counter}")]);
    counters.try_for_each(|file| put(&statistics, &file, "0\n"))
}
