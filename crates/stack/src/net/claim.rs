//! Binding a socket to a name, and telling the network about it.

use core::time::Duration;

use wire::address::EPHEMERAL_PORTS;
use wire::binding::{LISTED_MODE, Membership, Traits};
use wire::index::Question;
use wire::label::{self, CaptureId};
use wire::{Binding, Family, Name, Place, Protocol};

use super::bindings::{self, Plain, is_alive};
use super::directory::{Access, Lock};
use super::port_table::{self, Extent};
use super::{Network, generation, ports, release, shared_state};
use crate::log::log;
use crate::sys::errno::{EADDRINUSE, ENAMETOOLONG, ENOENT};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::{Errno, Result, limits};

const REUSE: Traits = Traits::REUSE_ADDRESS.union(Traits::REUSE_PORT);

/// What a socket's name says besides its address; see `wire::label`.
#[derive(Clone, Copy)]
struct Spelling {
    capture: CaptureId,
    keeps_shared_state: bool,
}

/// How a socket comes by the port that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    /// The library picked it.
    Picked,
    /// The program asks for it.
    Chosen,
    /// The program chose it before its stream started over. Linux never gave it up, so nobody can object.
    Kept,
}

/// Binds the socket as `wanted`, on an ephemeral port if it names none, and returns the name that it got.
#[inline(never)]
pub fn claim(network: Network, wanted: &Binding, port: Port, capture: CaptureId) -> Result<Name> {
    let directory = network.directory();
    // Nobody remembers anything of a port that was unused, so stale shared state does no harm there.
    let keeps_shared_state = wanted.name.port == 0 && shared_state::all(directory).next().is_some()
        || shared_state::current(directory, Access::Create).is_some();
    let spelling = Spelling { capture, keeps_shared_state };
    let judged = (port != Port::Kept).then_some(wanted.traits);
    let claimed = match wanted.name.port {
        0 => claim_ephemeral(network, *wanted, spelling),
        _ => directory.locked(wanted.name, |lock| claim_port(network, lock, *wanted, judged, spelling)),
    };
    let name = claimed.map_err(|errno| directory.blame(errno))?;
    generation::advance_known(directory, name.port);
    Ok(name)
}

fn claim_ephemeral(network: Network, mut wanted: Binding, spelling: Spelling) -> Result<Name> {
    release::collect_litter(network, wanted.name.host());
    let mode = wanted.mode(network.subnet);
    for (tried, port) in ports::for_bind().enumerate() {
        wanted.name.port = port;
        let claimed = match mode.filter(|_| tried < ports::QUICK_TRIES) {
            Some(mode) => claim_unused(network, &wanted, mode, spelling),
            None => {
                let claim = |lock: &Lock| claim_port(network, lock, wanted, Some(wanted.traits - REUSE), spelling);
                // Any other port will do as well as one whose lock is taken.
                network.directory().locked_within(Duration::ZERO, wanted.name, claim).unwrap_or(Err(EADDRINUSE))
            }
        };
        if claimed != Err(EADDRINUSE) {
            return claimed;
        }
    }
    Err(EADDRINUSE)
}

/// Takes a plain name at which there is no file. The kernel settles races, so this needs no lock.
fn claim_unused(network: Network, wanted: &Binding, mode: u32, spelling: Spelling) -> Result<Name> {
    let name = wanted.name;
    // Whoever holds a host's address keeps a file at its plain name, but a wildcard covers further addresses.
    if wanted.ip.is_unspecified() && port_table::exists(network.directory(), name.protocol, name.port)? {
        return Err(EADDRINUSE);
    }
    bind(network, name, spelling)?;
    set_mode(network, name, mode).map(|()| name)
}

/// Takes a port that a socket with the traits `judged` may share with those who have it. A kept port is not judged.
fn claim_port(
    network: Network,
    lock: &Lock,
    mut wanted: Binding,
    judged: Option<Traits>,
    spelling: Spelling,
) -> Result<Name> {
    let directory = network.directory();
    wanted.order = match admit(network, lock, Binding { traits: judged.unwrap_or(wanted.traits), ..wanted }, None) {
        Err(EADDRINUSE) if judged.is_none() => 0,
        order => order?,
    };
    if judged.is_some_and(|traits| !traits.intersects(REUSE)) && is_held_by_client(network, wanted.name) {
        return Err(EADDRINUSE);
    }
    // A socket that hears only broadcast or multicast leaves the plain name to one that hears unicast.
    let unicast = wanted.name.host().is_none() || wanted.answers_for_host(network.subnet, wanted.name.family());
    // In a crowd, the slots before the newcomer's place in the order are most likely taken.
    let first = if wanted.order as usize > port_table::FEW { (wanted.order as u16).max(1) } else { 1 };
    for slot in unicast.then_some(0).into_iter().chain(first..=u16::MAX).chain(1..first) {
        wanted.name.slot = slot;
        let mut bound = bind(network, wanted.name, spelling);
        if bound == Err(EADDRINUSE) && release::sweep(network, lock, wanted.name)? {
            bound = bind(network, wanted.name, spelling);
        }
        if bound != Err(EADDRINUSE) {
            bound?;
            let undo = |_: &Errno| _ = directory.remove(&wanted.name.file());
            return describe(network, lock, wanted, core::iter::empty()).inspect_err(undo).map(|()| wanted.name);
        }
        if slot == 0 && directory.status(&wanted.name.file())?.is_some_and(|file| !file.is_socket()) {
            log!(ERROR, "bind", "{} in SOCKET_WRAPPER_DIR is not a socket, so its port is blocked", wanted.name);
            break;
        }
    }
    Err(EADDRINUSE)
}

#[inline(never)]
fn bind(network: Network, name: Name, Spelling { capture, keeps_shared_state }: Spelling) -> Result<()> {
    let lead: &[u8] = if keeps_shared_state { b"/" } else { b"" };
    let spelled =
        |capture| network.directory().reach_led(network.fd, lead, &label::spelled(name, capture), socket::bind);
    // A name that has no room for its capture leaves that to one-shot senders.
    [capture, 0].into_iter().map(spelled).find(|outcome| *outcome != Err(ENAMETOOLONG)).unwrap_or(Err(ENAMETOOLONG))
}

#[inline(never)]
fn set_mode(network: Network, name: Name, mode: u32) -> Result<()> {
    network.directory().with_path(&name.file(), |path| path.set_mode(mode))
}

/// Checks `wanted` against the live sockets on its port other than `own`, and gives its place in their order.
pub fn admit(network: Network, lock: &Lock, wanted: Binding, own: Option<Name>) -> Result<u32> {
    let alone = |family| {
        let plain =
            wanted.host(network.subnet).map(|host| Name { place: Place::Host(host, family), slot: 0, ..wanted.name });
        plain.map_or(Ok(None), |name| bindings::plain(network, name)).map(|file| file.and_then(Plain::binding))
    };
    let port = (wanted.name.protocol, wanted.name.port);
    let mut question = Some(Question::Rivals);
    let mut swept = None;
    loop {
        let mut order = 0;
        let mut dead = None;
        let mut hides = false;
        let extent = bindings::ask(network, port, question, [alone(Family::V4)?, alone(Family::V6)?], |other| {
            if Some(other.name) == own {
                // It may stand for others of its class, which it must be able to share with.
                hides = !wanted.may_share_with(&other);
            } else if !wanted.overlaps(network.subnet, &other) {
            } else if !is_alive(network, other.name)? {
                dead = Some(other.name);
                release::sweep(network, lock, other.name)?;
            } else if wanted.may_share_with(&other) {
                order = other.order.saturating_add(1).max(order);
            } else {
                return Err(EADDRINUSE);
            }
            Ok(())
        })?;
        if extent == Extent::Whole || dead.is_none() && !hides {
            return Ok(order);
        }
        if hides || core::mem::replace(&mut swept, dead) == dead {
            question = None;
        }
    }
}

/// Whether a stream that has no file, only an abstract name, uses this address.
fn is_held_by_client(network: Network, name: Name) -> bool {
    let directory = network.directory();
    let take = || {
        socket::bind(*socket::helper(libc::SOCK_STREAM)?, &UnixAddress::new(&label::client(directory.identity(), name)))
    };
    let ephemeral = name.protocol == Protocol::Tcp && EPHEMERAL_PORTS.contains(&name.port);
    ephemeral && directory.check().and_then(|()| limits::despite(None, take)) == Err(EADDRINUSE)
}

/// Tells the network what has changed about a bound socket.
pub fn publish(
    network: Network,
    lock: &Lock,
    binding: Binding,
    memberships: impl Iterator<Item = Membership> + Clone,
) -> Result<()> {
    let described = port_table::record(network.directory(), binding.name).and_then(|listed| {
        describe(network, lock, Binding { order: listed.map_or(0, |listed| listed.order), ..binding }, memberships)
    });
    // A socket whose file was removed can be reached by nobody, so there is nobody to tell.
    described.or_else(|errno| if errno == ENOENT { Ok(()) } else { Err(network.directory().blame(errno)) })
}

/// Puts `binding` in the mode of its file if it fits there, and in the port table if not.
fn describe(
    network: Network,
    lock: &Lock,
    binding: Binding,
    memberships: impl Iterator<Item = Membership> + Clone,
) -> Result<()> {
    let directory = network.directory();
    let name = binding.name;
    let mode = binding.mode(network.subnet).filter(|_| memberships.clone().next().is_none());
    // A daemon that has dropped root can no longer change the mode, so a record always outranks it.
    if mode.is_some_and(|mode| set_mode(network, name, mode).is_ok()) {
        return port_table::list(directory, name, core::iter::empty()).map(drop);
    }
    directory.status(&name.file())?.ok_or(ENOENT)?;
    let joined = memberships.map(|membership| Binding { membership: Some(membership), ..binding });
    port_table::list(directory, name, core::iter::once(binding).chain(joined))?;
    if set_mode(network, name, LISTED_MODE).is_ok() {
        release::take_plain_names(network, lock, binding)
    } else {
        Ok(())
    }
}
