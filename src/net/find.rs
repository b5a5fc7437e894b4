//! Finding the sockets on a port, and the one among them that traffic is for.

use wire::member::Traits;
use wire::{Family, Flow, Host, Member, Name, Place, Protocol, Scope};

use super::Network;
use crate::sys::errno::{ECONNREFUSED, ENOENT};
use crate::sys::socket;

impl Network {
    /// Whether a socket is still bound to `name`. Connecting with the wrong type tells, unseen by its owner.
    /// In doubt it is alive.
    pub fn is_alive(self, name: Name) -> bool {
        let wrong_type = if name.protocol == Protocol::Tcp { libc::SOCK_DGRAM } else { libc::SOCK_STREAM };
        !matches!(self.probe(name, wrong_type), Err(ECONNREFUSED | ENOENT))
    }

    /// What connecting a new socket of type `kind` to `name` gives.
    pub fn probe(self, name: Name, kind: i32) -> crate::sys::Result<()> {
        let probe = socket::helper(kind)?;
        self.directory().entry(&name.file())?.reach(|address| probe.connect(address))
    }

    /// The socket at a plain name, if the mode of its file describes it.
    pub(super) fn alone(self, name: Name) -> Option<Member> {
        let status = self.directory().status(&name.file()).ok().filter(|status| status.is_socket())?;
        Member::from_mode(self.subnet, name, status.mode)
    }

    /// Calls `visit` with each socket that is listed on the port, and with those of `alone` that are not.
    pub(super) fn for_each_member(
        self,
        protocol: Protocol,
        port: u16,
        mut alone: [Option<Member>; 2],
        mut visit: impl FnMut(Member),
    ) {
        self.directory().for_each_listed(protocol, port, |listed| {
            match alone.iter_mut().find(|alone| alone.is_some_and(|alone| alone.name == listed.name)) {
                // The C original has taken the name over, and knows nothing of the record.
                Some(Some(alone)) if alone.traits.contains(Traits::ORIGINAL) => return,
                Some(alone) => *alone = None,
                None => {}
            }
            if listed.membership.is_none() {
                visit(listed);
            }
        });
        alone.into_iter().flatten().for_each(visit);
    }

    /// The socket that unicast `flow` reaches. Unless `verify` is set, it may turn out to be dead.
    pub fn find(self, protocol: Protocol, flow: Flow, verify: bool) -> Option<Found> {
        let plain = |host| Name { protocol, place: Place::Host(host, flow.to.family()), port: flow.to.port, slot: 0 };
        let alone = self.subnet.owner(flow.to.ip).and_then(|host| self.alone(plain(host)));
        // No listener can stand beside one of these at a host's own address.
        let unrivalled = |member: &Member| {
            let exact = matches!(self.subnet.scope(flow.to.ip), Scope::Host(_));
            !verify && exact && protocol == Protocol::Tcp && member.traits.contains(Traits::LISTENING)
        };
        if let Some(member) = alone.filter(unrivalled) {
            return Some(Found { member, by_source: false });
        }
        let (mut best, mut by_source) = (None::<((u8, u64), Member)>, false);
        self.for_each_member(protocol, flow.to.port, [alone, None], |member| {
            by_source |= member.peer.is_some() || member.traits.contains(Traits::REUSE_PORT);
            let better = member.claim(self.subnet, flow).filter(|&claim| best.is_none_or(|(best, _)| claim > best));
            if let Some(claim) = better.filter(|_| !verify || self.is_alive(member.name)) {
                best = Some((claim, member));
            }
        });
        best.map(|(_, member)| Found { member, by_source })
    }

    /// Calls `deliver` with each socket that joined the group of multicast `flow`.
    pub(super) fn for_each_joined(self, flow: Flow, mut deliver: impl FnMut(Member)) {
        self.directory().for_each_listed(Protocol::Udp, flow.to.port, |member| {
            let joined = member.membership.is_some_and(|joined| {
                joined.group == flow.to.ip && joined.source.is_none_or(|source| source == flow.from.ip)
            });
            let bound = member.ip == flow.to.ip || member.takes_any(self.subnet, flow.to.family());
            if joined && bound && member.hears(flow.from) {
                deliver(member);
            }
        });
    }

    /// Calls `deliver`, which tells whether the socket was alive, with each socket that broadcast `flow` reaches.
    pub(super) fn for_each_hearing(self, flow: Flow, mut deliver: impl FnMut(Member) -> bool) {
        let (port, mut hosts) = (flow.to.port, [false; 256]);
        let mut note = |name: Name| {
            let host = name.host().filter(|_| (name.protocol, name.port) == (Protocol::Udp, port));
            host.and_then(|host| hosts.get_mut(usize::from(host.number()))).into_iter().for_each(|seen| *seen = true);
        };
        if self.directory().for_each_entry(|file| Name::parse(file).into_iter().for_each(&mut note)).is_err() {
            hosts.fill(true);
        }
        for host in (0..=u8::MAX).zip(hosts).filter_map(|(number, seen)| Host::new(number).filter(|_| seen)) {
            let plain = Name { protocol: Protocol::Udp, place: Place::Host(host, Family::V4), port, slot: 0 };
            let mut heard = false;
            self.for_each_member(Protocol::Udp, port, [self.alone(plain), None], |member| {
                let open =
                    member.takes_any(self.subnet, Family::V4) || self.subnet.scope(member.ip) == Scope::Broadcast;
                heard |= member.name.host() == Some(host) && open && member.hears(flow.from) && deliver(member);
            });
            let direct = Flow { to: plain.address(self.subnet), ..flow };
            if let Some(found) = (!heard).then(|| self.find(Protocol::Udp, direct, true)).flatten() {
                deliver(found.member);
            }
        }
    }
}

pub struct Found {
    pub member: Member,
    /// Another source might have reached another socket.
    pub by_source: bool,
}
