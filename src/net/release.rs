//! Removing the names of sockets that are gone.

use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::Relaxed;

use wire::address::EPHEMERAL_PORTS;
use wire::member::{LISTED_MODE, Traits};
use wire::{Family, Host, Member, Name, Protocol};

use super::directory::Lock;
use super::{Network, bell};
use crate::sys::errno::ENOENT;
use crate::sys::process;

/// How many live sockets a search for litter probes before it only samples.
const LITTER_PROBES: u64 = 32;

impl Network {
    /// Frees `name` after a close, unless a copy of the socket is still open somewhere.
    pub fn release(self, name: Name) {
        if !self.is_alive(name) {
            self.sweep(&self.directory().lock(), name);
        }
    }

    /// Removes the socket file at `name` if nothing is bound to it. Returns whether the name is free now.
    pub(super) fn remove_if_stale(self, _: &Lock, name: Name) -> bool {
        let Ok(file) = self.directory().entry(&name.file()) else { return false };
        match file.status() {
            Ok(status) if status.is_socket() => {
                // A socket in the middle of `bind` has a file and yet looks dead. It holds the kernel's lock on the
                // directory until it is done, and this link, which always fails, waits for that.
                let _ = file.link(&file);
                !self.is_alive(name) && matches!(file.remove(), Ok(()) | Err(ENOENT))
            }
            other => other.err() == Some(ENOENT),
        }
    }

    /// Removes all trace of the socket at `name` if it is dead. Returns whether the name is free now.
    pub(super) fn sweep(self, lock: &Lock, name: Name) -> bool {
        let free = self.remove_if_stale(lock, name);
        // A name that another user left in a sticky directory stays, but must no longer count.
        if !free && self.is_alive(name) {
            return false;
        }
        let directory = self.directory();
        if directory.list(lock, name, core::iter::empty()).is_ok() {
            let is_link = |plain: &Name| directory.status(&plain.file()).is_ok_and(|file| file.mode == LISTED_MODE);
            for plain in [Family::V4, Family::V6].into_iter().filter_map(|family| name.plain(family)).filter(is_link) {
                self.remove_if_stale(lock, plain);
            }
            directory.for_each_listed(name.protocol, name.port, |heir| {
                let listed = || directory.status(&heir.name.file()).is_ok_and(|file| file.mode == LISTED_MODE);
                if heir.name.host() == name.host() && heir.membership.is_none() && listed() && self.is_alive(heir.name)
                {
                    self.take_plain_names(lock, heir);
                }
            });
        }
        if name.protocol == Protocol::Udp {
            self.drop_backlog(name);
            bell::ring(name.port);
        }
        free
    }

    /// Once in each process, removes the ephemeral names that killed or careless programs left on `host` and at
    /// addresses of no host. Nobody would ask for those ports again, so they would pile up.
    pub(super) fn collect_litter(self, host: Option<Host>) {
        static DONE_IN: AtomicI32 = AtomicI32::new(0);
        if DONE_IN.swap(process::memory_owner(), Relaxed) == process::memory_owner() {
            return;
        }
        let (mut alive, luck) = (0, process::random());
        let ours = |name| {
            let file = self.directory().status(&Name::file(name));
            let member = file.ok().and_then(|file| Member::from_mode(self.subnet, name, file.mode));
            member.is_none_or(|member| !member.traits.contains(Traits::ORIGINAL))
        };
        let _ = self.directory().for_each_entry(|file| {
            let name = Name::parse(file).filter(|name| EPHEMERAL_PORTS.contains(&name.port));
            let Some(name) = name.filter(|name| name.host().is_none() || name.host() == host) else { return };
            let sampled = alive < LITTER_PROBES || wire::bytes::hash(luck, file) % alive < LITTER_PROBES / 8;
            if !sampled || self.is_alive(name) {
                alive += 1;
            } else if ours(name) {
                self.sweep(&self.directory().lock(), name);
            }
        });
    }
}
