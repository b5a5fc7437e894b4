//! Binding a socket to a name, and telling the network about it.

use wire::address::EPHEMERAL_PORTS;
use wire::label::{self, CaptureId};
use wire::member::{LISTED_MODE, Membership, Traits};
use wire::{Family, Member, Name, Place, Protocol};

use super::directory::Lock;
use super::{Network, bell, ports};
use crate::log::log;
use crate::sys::errno::{EADDRINUSE, ENOENT};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::{Errno, Fd, Result};

const REUSE: Traits = Traits::REUSE_ADDRESS.union(Traits::REUSE_PORT);

impl Network {
    /// Binds `fd` as `wanted`, on an ephemeral port if it names none, and returns the name that it got.
    pub fn claim(self, fd: Fd, wanted: Member, capture: CaptureId) -> Result<Name> {
        let claimed = match wanted.name.port {
            0 => self.claim_ephemeral(fd, wanted, capture),
            _ => self.claim_port(fd, wanted, wanted, capture),
        };
        let name = claimed.map_err(|errno| self.blame_directory(errno))?;
        if name.protocol == Protocol::Udp {
            bell::ring(name.port);
        }
        Ok(name)
    }

    /// Names the directory in an error line if it is at fault.
    fn blame_directory(self, errno: Errno) -> Errno {
        match errno.0 {
            libc::EADDRINUSE | libc::EINVAL | libc::EMFILE | libc::ENFILE => errno,
            _ => self.directory().check().err().unwrap_or_else(|| self.settings.directory.fail(errno)),
        }
    }

    fn claim_ephemeral(self, fd: Fd, mut wanted: Member, capture: CaptureId) -> Result<Name> {
        self.collect_litter(wanted.name.host());
        for (tried, port) in ports::for_bind().enumerate() {
            wanted.name.port = port;
            let claimed = match wanted.mode(self.subnet).filter(|_| tried < ports::QUICK_TRIES) {
                Some(mode) => self.claim_unused(fd, wanted, mode, capture),
                None => self.claim_port(fd, wanted, Member { traits: wanted.traits - REUSE, ..wanted }, capture),
            };
            if claimed != Err(EADDRINUSE) {
                return claimed;
            }
        }
        Err(EADDRINUSE)
    }

    /// Takes a plain name at which there is no file. The kernel settles races, so this needs no lock.
    fn claim_unused(self, fd: Fd, wanted: Member, mode: u32, capture: CaptureId) -> Result<Name> {
        let name = wanted.name;
        // Whoever holds a host's address keeps a file at its plain name, but a wildcard covers further addresses.
        if wanted.ip.is_unspecified() && self.directory().has_roster(name.protocol, name.port) {
            return Err(EADDRINUSE);
        }
        self.bind(fd, name, capture)?;
        self.directory().entry(&name.file())?.set_mode(mode).map(|()| name)
    }

    /// Takes a port that `judged`, which stands in for `wanted`, may share with those who have it.
    fn claim_port(self, fd: Fd, mut wanted: Member, judged: Member, capture: CaptureId) -> Result<Name> {
        let lock = self.directory().lock();
        wanted.order = self.admit(&lock, judged, None)?;
        if !judged.traits.intersects(REUSE) && self.is_held_by_client(wanted) {
            return Err(EADDRINUSE);
        }
        // A socket that hears only broadcast or multicast leaves the plain name to one that hears unicast.
        let unicast = wanted.name.host().is_none() || wanted.answers_for_host(self.subnet, wanted.name.family());
        for slot in u16::from(!unicast)..=u16::MAX {
            wanted.name.slot = slot;
            let mut bound = self.bind(fd, wanted.name, capture);
            if bound == Err(EADDRINUSE) && self.sweep(&lock, wanted.name) {
                bound = self.bind(fd, wanted.name, capture);
            }
            if bound != Err(EADDRINUSE) {
                bound?;
                let undo = |_: &Errno| _ = self.directory().entry(&wanted.name.file()).and_then(|file| file.remove());
                return self.describe(&lock, wanted, core::iter::empty()).inspect_err(undo).map(|()| wanted.name);
            }
            if slot == 0 && self.directory().status(&wanted.name.file()).is_ok_and(|file| !file.is_socket()) {
                log!(ERROR, "bind", "{} in SOCKET_WRAPPER_DIR is not a socket, so its port is blocked", wanted.name);
                break;
            }
        }
        Err(EADDRINUSE)
    }

    fn bind(self, fd: Fd, name: Name, capture: CaptureId) -> Result<()> {
        self.directory().entry(&label::spelled(name, capture))?.reach(|address| fd.bind(address))
    }

    /// Checks `wanted` against the live sockets on its port other than `own`, and gives its place in their order.
    fn admit(self, lock: &Lock, wanted: Member, own: Option<Name>) -> Result<u32> {
        let plain =
            |family| Some(Name { place: Place::Host(wanted.host(self.subnet)?, family), slot: 0, ..wanted.name });
        let alone = [Family::V4, Family::V6].map(|family| plain(family).and_then(|name| self.alone(name)));
        let mut order = Ok(0);
        self.for_each_member(wanted.name.protocol, wanted.name.port, alone, |other| {
            if Some(other.name) == own || !wanted.overlaps(self.subnet, &other) || order.is_err() {
                return;
            }
            if !self.is_alive(other.name) {
                self.sweep(lock, other.name);
            } else if wanted.may_share_with(&other) {
                order = order.map(|order: u32| order.max(other.order.saturating_add(1)));
            } else {
                order = Err(EADDRINUSE);
            }
        });
        order
    }

    /// Whether a stream that has no file, only an abstract name, uses this address.
    fn is_held_by_client(self, wanted: Member) -> bool {
        let name = wanted.name;
        let taken = || {
            self.directory().check()?;
            socket::helper(libc::SOCK_STREAM)?
                .bind(&UnixAddress::new(&label::client(self.directory().identity(), name)))
        };
        name.protocol == Protocol::Tcp && EPHEMERAL_PORTS.contains(&name.port) && taken() == Err(EADDRINUSE)
    }

    /// Starts to listen through `listen`, unless another socket that shares the port got there first.
    pub fn listen(self, member: Member, listen: impl FnOnce() -> Result<()>) -> Result<()> {
        let lock = self.directory().lock();
        self.admit(&lock, member, Some(member.name))?;
        listen()?;
        self.publish(&lock, Member { traits: member.traits | Traits::LISTENING, ..member }, core::iter::empty())
    }

    /// Tells the network what has changed about a bound socket.
    pub fn publish(self, lock: &Lock, member: Member, memberships: impl Iterator<Item = Membership>) -> Result<()> {
        let order = self.directory().listed(member.name).map_or(0, |listed| listed.order);
        let described = self.describe(lock, Member { order, ..member }, memberships);
        if member.name.protocol == Protocol::Udp {
            bell::ring(member.name.port);
        }
        // A socket whose file was removed can be reached by nobody, so there is nobody to tell.
        described.or_else(|errno| if errno == ENOENT { Ok(()) } else { Err(self.blame_directory(errno)) })
    }

    /// Puts `member` in the mode of its file if it fits there, and in the roster if not.
    fn describe(self, lock: &Lock, member: Member, memberships: impl Iterator<Item = Membership>) -> Result<()> {
        let (directory, name, mut memberships) = (self.directory(), member.name, memberships.peekable());
        let file = directory.entry(&name.file())?;
        let mode = member.mode(self.subnet).filter(|_| memberships.peek().is_none());
        // A daemon that has dropped root can no longer change the mode, so a record always outranks it.
        if mode.is_some_and(|mode| file.set_mode(mode).is_ok()) {
            let _ = directory.list(lock, name, core::iter::empty());
            return Ok(());
        }
        file.status()?;
        let joined = memberships.map(|membership| Member { membership: Some(membership), ..member });
        directory.list(lock, name, core::iter::once(member).chain(joined))?;
        if file.set_mode(LISTED_MODE).is_ok() {
            self.take_plain_names(lock, member);
        }
        Ok(())
    }

    /// Links a listed socket to the free plain names that it answers for, where the C original looks for it.
    pub(super) fn take_plain_names(self, lock: &Lock, member: Member) {
        let families =
            [Family::V4, Family::V6].into_iter().filter(|&family| member.answers_for_host(self.subnet, family));
        for plain in families.filter_map(|family| member.name.plain(family)).filter(|&plain| plain != member.name) {
            if self.remove_if_stale(lock, plain) {
                let entry = |name: Name| self.directory().entry(&name.file());
                let _ = entry(member.name).and_then(|file| file.link(&*entry(plain)?));
            }
        }
    }
}
