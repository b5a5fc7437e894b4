//! Removing the names of sockets that are gone, and passing their plain names on.

use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use wire::address::EPHEMERAL_PORTS;
use wire::binding::Traits;
use wire::index::Question;
use wire::{Binding, Family, Host, Name, Protocol};

use super::bindings::{self, Plain, is_alive};
use super::directory::Lock;
use super::{Network, generation, overflow, port_table};
use crate::sys::{Result, process, time};

/// How many live sockets a search for litter probes before it only samples.
const LITTER_PROBES: u64 = 32;

/// Frees `name` after a close, unless a copy of the socket is still open somewhere. What a failure leaves goes at the
/// next `bind` to the port.
#[inline(never)]
pub fn release(network: Network, name: Name) {
    if is_alive(network, name) == Ok(false) {
        let _ = network.directory().locked_within(Duration::from_millis(100), name, |lock| sweep(network, lock, name));
    }
}

/// Removes the socket file at `name` if nothing is bound to it. Returns whether the name is free now.
fn remove_if_stale(network: Network, _: &Lock, name: Name) -> Result<bool> {
    let directory = network.directory();
    let file = name.file();
    let Some(status) = directory.status(&file)? else { return Ok(true) };
    // A socket in the middle of `bind` has a file and yet looks dead. It holds the kernel's lock on the directory until
    // it is done, and this link, which always fails, waits for that.
    let _ = directory.with_path(&file, |path| path.link(path));
    Ok(status.is_socket() && !is_alive(network, name)? && directory.remove(&file).is_ok())
}

/// Removes all trace of the socket at `name` if it is dead. Returns whether the name is free now.
pub fn sweep(network: Network, lock: &Lock, name: Name) -> Result<bool> {
    let free = remove_if_stale(network, lock, name)?;
    // A name that another user left in a sticky directory stays, but must no longer count.
    if !free && is_alive(network, name)? {
        return Ok(false);
    }
    if port_table::list(network.directory(), name, core::iter::empty())? {
        pass_plain_names_on(network, lock, name)?;
    }
    if name.protocol == Protocol::Udp {
        overflow::discard(network, name);
    }
    generation::advance(network.directory(), name.port);
    Ok(free)
}

/// Gives the plain names that led to the dead socket at `name` to others of its host.
fn pass_plain_names_on(network: Network, lock: &Lock, name: Name) -> Result<()> {
    let is_listed = |name| bindings::plain(network, name).map(|file| matches!(file, Some(Plain::Listed)));
    for plain in [Family::V4, Family::V6].into_iter().filter_map(|family| name.plain(family)) {
        if is_listed(plain)? {
            remove_if_stale(network, lock, plain)?;
        }
    }
    let inherit = |heir: Binding| {
        let fit = heir.name.host() == name.host() && heir.membership.is_none();
        if fit && is_listed(heir.name)? && is_alive(network, heir.name)? {
            take_plain_names(network, lock, heir)
        } else {
            Ok(())
        }
    };
    port_table::ask(network.directory(), (name.protocol, name.port), Some(Question::Rivals), inherit).map(drop)
}

/// Links a listed socket to the free plain names that it answers for, where the C original looks for it.
pub(super) fn take_plain_names(network: Network, lock: &Lock, binding: Binding) -> Result<()> {
    let families =
        [Family::V4, Family::V6].into_iter().filter(|&family| binding.answers_for_host(network.subnet, family));
    for plain in families.filter_map(|family| binding.name.plain(family)).filter(|&plain| plain != binding.name) {
        if remove_if_stale(network, lock, plain)? {
            let _ = network.directory().link(&binding.name.file(), &plain.file());
        }
    }
    Ok(())
}

/// Once in each process, removes the ephemeral names that killed or careless programs left on `host` and at
/// addresses of no host. Nobody would ask for those ports again, so they would pile up.
#[inline(never)]
pub(super) fn collect_litter(network: Network, host: Option<Host>) {
    static DONE_IN: AtomicI32 = AtomicI32::new(0);
    if DONE_IN.swap(process::memory_owner(), Relaxed) == process::memory_owner() {
        return;
    }
    let mut alive = 0;
    let luck = time::random();
    let ours = |name| {
        bindings::plain(network, name)
            .is_ok_and(|file| file.and_then(Plain::binding).is_none_or(|it| !it.traits.contains(Traits::ORIGINAL)))
    };
    let _ = network.directory().for_each_entry(|file| {
        let name = Name::parse(file).filter(|name| EPHEMERAL_PORTS.contains(&name.port));
        let Some(name) = name.filter(|name| name.host().is_none() || name.host() == host) else { return };
        let sampled = alive < LITTER_PROBES || wire::hash::hash(luck, file) % alive < LITTER_PROBES / 8;
        if !sampled || is_alive(network, name) != Ok(false) {
            alive += 1;
        } else if ours(name) {
            let _ = network.directory().locked_within(Duration::ZERO, name, |lock| sweep(network, lock, name));
        }
    });
}
