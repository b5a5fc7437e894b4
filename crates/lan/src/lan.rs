//! A LAN's life: while the lab listens at its two sockets in the network's directory, the network is a LAN.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use unix::{Directory, Socket};
use wire::lan::SERVICE;
use wire::variable::NAME_SERVICE;

use crate::names::Names;
use crate::{dns, machine};

/// The machine's name servers, as the value of `SOCKET_WRAPPER_LAN`. With none, resolvers ask the loopback.
pub fn name_servers() -> String {
    let settings = fs::read("/etc/resolv.conf").unwrap_or_default();
    let server = |line: &str| {
        line.strip_prefix("nameserver")?.split_whitespace().next()?.split('%').next()?.parse::<IpAddr>().ok()
    };
    let servers: Vec<_> =
        String::from_utf8_lossy(&settings).lines().filter_map(server).take(3).map(|ip| ip.to_string()).collect();
    if servers.is_empty() { "127.0.0.1,::1".into() } else { servers.join(",") }
}

pub struct Lan(&'static Path);

impl Lan {
    /// `None` if the network is a LAN already.
    pub fn start(network: &Path) -> Result<Option<Self>> {
        let cannot_serve = || format!("cannot serve a LAN in {}", network.display());
        // If there is a socket and we can take its place, nobody serves it.
        let was_killed = Self::is_in(network);
        let directory = Directory::open(network).with_context(cannot_serve)?;
        let questions = match directory.listen(SERVICE, libc::SOCK_SEQPACKET) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(None),
            outcome => outcome.with_context(cannot_serve)?,
        };
        let names = directory.listen(NAME_SERVICE, libc::SOCK_STREAM).with_context(cannot_serve)?;
        let network: &'static Path = network.to_owned().leak();
        if was_killed {
            Names(network).clear();
        }
        serve("dns", names, move |caller| answer_names(Names(network), caller))?;
        serve("machines", questions, move |caller| machine::converse(network, caller))?;
        Ok(Some(Self(network)))
    }

    pub fn is_in(network: &Path) -> bool {
        network.join(NAME_SERVICE).exists()
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        Names(self.0).clear();
        for file in [NAME_SERVICE, SERVICE] {
            let _ = fs::remove_file(self.0.join(file));
        }
    }
}

/// Has a thread of its own `converse` with each caller.
fn serve(name: &str, listener: Socket, converse: impl Fn(&Socket) -> Option<()> + Copy + Send + 'static) -> Result<()> {
    let accept_all = move || loop {
        let served = listener.accept(0).and_then(|caller| thread::Builder::new().spawn(move || converse(&caller)));
        if served.is_err() {
            thread::sleep(Duration::from_millis(10));
        }
    };
    thread::Builder::new().name(name.into()).spawn::<_, ()>(accept_all)?;
    Ok(())
}

/// The stack brings both UDP and TCP questions here, in the framing of TCP.
fn answer_names(names: Names<'_>, caller: &Socket) -> Option<()> {
    const IDLE: Duration = Duration::from_secs(30);
    let read = |len: usize| {
        let mut bytes = vec![0; len];
        (len == 0 || caller.receive(&mut bytes, libc::MSG_WAITALL).ok()? == len).then_some(bytes)
    };
    caller.set_timeout(IDLE).ok()?;
    loop {
        let reply = dns::answer(names, &read(u16::from_be_bytes(read(2)?.try_into().ok()?).into())?)?;
        caller.send(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat(), 0).ok()?;
    }
}
