//! A change to a socket. Nothing else stores a tag or an extended state, publishes a socket, or refreshes what is
//! remembered of it.
//!
//! The kernel cannot compare and swap an option, and no lock may be held across a call that waits. So a change is made
//! on a copy of the tag, and its commit stores only the fields that differ, under a lock that lasts a few system calls.

use core::net::IpAddr;

use wire::address::{LOOPBACK_V4, LOOPBACK_V6};
use wire::binding::Membership;
use wire::extended::{ExtendedState, Key, Values};
use wire::life::{SHUT, Step};
use wire::tag::{Flags, Kind, Local, Peer, Pending, Phase, Tag};
use wire::{Address, Binding, Buffer, Family, Flow, Name, Scope, Subnet};

use super::state::{DEVICE, RECEIVE_BUFFER, Socket, Stored, local_ip_of};
use crate::config::Settings;
use crate::log::log;
use crate::net::close_flags::{self, CloseFlags};
use crate::net::directory::Lock;
use crate::net::{claim, generation};
use crate::sys::errno::{EAGAIN, ENOBUFS, ENOPROTOOPT};
use crate::sys::mutex::Mutex;
use crate::sys::store::{self, Store};
use crate::sys::time::Backoff;
use crate::sys::{Fd, Result, call, lock, signal_free};
use crate::table::{Class, entry, guard, interest};

/// One for all sockets, because a number does not tell which others are its copies.
static STORING: Mutex<()> = Mutex::new(());

/// A change to the extended state. It runs in a signal-free scope, under the socket's lock.
pub type Edit<'a> = &'a mut dyn FnMut(&mut ExtendedState) -> Result<()>;

#[derive(Clone)]
#[must_use = "a change does nothing until it is committed"]
pub struct Change {
    pub tag: Tag,
    base: Tag,
    settings: &'static Settings,
    /// Values for the extended state.
    notes: Values<64>,
    /// What the caller knows already, and a commit would otherwise have to ask the kernel.
    name: Option<Name>,
    flow: Option<Flow>,
    /// Publish the socket even if nothing of it has changed, and with this peer if there is one.
    publish: Option<Option<Address>>,
    /// Tell the peer of this end's close flags even if the tag shows no change, and whether it resets the connection.
    close_flags: Option<bool>,
}

/// Whether this is a kind of socket that a server's processes use together. For the others, a lock between processes
/// would slow every connection down.
fn is_communal(tag: &Tag) -> bool {
    tag.phase == Phase::Listening || tag.kind == Kind::Udp && tag.local != Local::Unbound
}

/// What the network is told of a tag.
fn shown(tag: &Tag) -> (Flags, bool, Option<(Peer, u16)>) {
    let peer = (tag.kind == Kind::Udp && tag.peer != Peer::None).then_some((tag.peer, tag.peer_port));
    let only = if tag.local == Local::Wildcard { Flags::V6_ONLY } else { Flags::empty() };
    (tag.flags & (Flags::REUSE_ADDRESS | Flags::REUSE_PORT | only), tag.phase == Phase::Listening, peer)
}

/// A hash of what the network is told of an extended state.
fn shown_in(extended: &ExtendedState) -> u64 {
    let shown = [Key::MEMBERSHIP, Key::PEER_IP, RECEIVE_BUFFER, DEVICE];
    let told = extended.entries().filter(|entry| shown.contains(&entry.0));
    told.fold(0, |sum, (_, value)| wire::hash::hash(sum, value))
}

impl Change {
    #[inline]
    pub fn of(socket: &Socket) -> Self {
        Self::fresh(*socket.tag, socket.settings)
    }

    /// For a Unix socket that has no tag yet.
    #[inline]
    pub fn fresh(tag: Tag, settings: &'static Settings) -> Self {
        Self {
            tag,
            base: tag,
            settings,
            notes: Values::default(),
            name: None,
            flow: None,
            publish: None,
            close_flags: None,
        }
    }

    #[inline]
    pub fn step(&mut self, step: Step) -> &mut Self {
        self.tag.step(step);
        self
    }

    #[inline]
    pub fn flag(&mut self, flags: Flags, on: bool) -> &mut Self {
        self.tag.flags.set(flags, on);
        self
    }

    pub fn pending(&mut self, error: Pending) -> &mut Self {
        self.tag.pending = error;
        self
    }

    /// Makes other settings hold for a socket that has no address yet.
    pub fn adopt(&mut self, settings: &'static Settings) -> Result<&mut Self> {
        (self.tag.subnet, self.settings) = (settings.usable()?, settings);
        Ok(self)
    }

    /// Puts one of the few small values in the extended state that a step brings with it.
    pub fn note(&mut self, key: Key, value: &[u8]) -> &mut Self {
        self.notes.push(key, value);
        self
    }

    /// The socket is named `name`, and `getsockname` is to give `ip`.
    #[inline]
    pub fn local(&mut self, name: Name, ip: IpAddr) -> &mut Self {
        let spellings = [Local::AsNamed, Local::Wildcard, Local::OtherFamily, Local::LoopbackV6, Local::LoopbackV4];
        let local = spellings.into_iter().find(|&local| local_ip_of(&self.tag, local, name) == Some(ip));
        (self.tag.local, self.name) = (local.unwrap_or(Local::Extended), Some(name));
        if local.is_some() { self } else { self.note(Key::LOCAL_IP, Buffer::<16>::new().put_ip(ip)) }
    }

    /// The socket talks, or tries to, over `flow`.
    #[inline]
    pub fn peer(&mut self, flow: Flow) -> &mut Self {
        (self.tag.peer_port, self.flow) = (flow.to.port, Some(flow));
        self.tag.peer = match self.tag.subnet.scope(flow.to.ip) {
            Scope::Host(host) => Peer::Host(host, flow.to.family()),
            _ if flow.to.ip == LOOPBACK_V4 && matches!(self.tag.subnet, Subnet::Lan(_)) => Peer::LoopbackV4,
            _ if flow.to.ip == LOOPBACK_V6 => Peer::LoopbackV6,
            _ => Peer::Extended,
        };
        if self.tag.peer == Peer::Extended {
            self.note(Key::PEER_IP, Buffer::<16>::new().put_ip(flow.to.ip))
        } else {
            self
        }
    }

    /// Lists a bound client with the peer that it is about to call, or without one again.
    pub fn calling(&mut self, peer: Option<Address>) -> &mut Self {
        self.publish = Some(peer);
        self
    }

    /// An option has changed that the peer should know of; or this end `resets` the connection.
    pub fn tell_peer(&mut self, resets: bool) -> &mut Self {
        self.close_flags = Some(resets);
        self
    }

    /// Makes the new Unix socket `fd` a wrapped one. No other call can know of it yet.
    #[inline]
    pub fn install(&self, fd: Fd, edit: Option<Edit<'_>>) -> Result<Socket> {
        let base = Tag { flags: self.tag.flags - Flags::HAS_EXTENDED, ..self.tag };
        let store = store::write_tag(fd, None, &base).inspect_err(|errno| {
            log!(
                ERROR,
                "socket",
                "this kernel has neither a 64-bit SO_MAX_PACING_RATE nor F_OFD_SETLK on sockets: {errno}"
            );
        });
        let mut socket =
            Socket { fd, tag: Stored(base), settings: self.settings, store: store.map_err(|_| ENOPROTOOPT)? };
        if edit.is_some() || !self.notes.bytes().is_empty() {
            signal_free::run(|| Self { tag: base, base, ..self.clone() }.store(&mut socket, edit))?;
        }
        guard::renew(fd);
        entry::detach(fd);
        socket.remember();
        if socket.tag.is_connected() {
            self.tell_close_flags(&socket);
        }
        Ok(socket)
    }

    #[inline]
    pub fn commit(&self, socket: &mut Socket) -> Result<()> {
        self.commit_fully(socket, None, None)
    }

    /// Like `commit`, with a change to the extended state. If `edit` fails, nothing is stored.
    pub fn commit_with(&self, socket: &mut Socket, edit: Edit<'_>) -> Result<()> {
        self.commit_fully(socket, Some(edit), None)
    }

    /// Like `commit`, for a caller that holds the lock of the socket's port.
    pub fn commit_under(&self, socket: &mut Socket, lock: &Lock) -> Result<()> {
        self.commit_fully(socket, None, Some(lock))
    }

    /// The one safe order: the socket itself, then the directory, then the shared state, by which others know to look
    /// again, and last this process's tables. What is stored stays so even if the directory cannot be told.
    #[inline(never)]
    fn commit_fully(&self, socket: &mut Socket, edit: Option<Edit<'_>>, lock: Option<&Lock>) -> Result<()> {
        let in_extended_state = edit.is_some() || !self.notes.bytes().is_empty();
        let idle =
            self.publish.is_none() && self.close_flags.is_none() && core::ptr::eq(self.settings, socket.settings);
        if idle && !in_extended_state && self.tag == self.base {
            return Ok(());
        }
        let class = socket.class();
        socket.settings = self.settings;
        let (before, extended_shows) = self.store_exclusively(socket, edit, in_extended_state)?;
        let tag = *socket.tag;

        // `claim` has published a new name, but only as the socket was then.
        let outdated = match before.has(Flags::FILED) {
            true => extended_shows || shown(&before) != shown(&tag),
            false => shown(&self.tag) != shown(&tag) || tag.kind == Kind::Udp && tag.has(Flags::HAS_EXTENDED),
        };
        let publishes = tag.has(Flags::FILED) && (outdated || self.publish.is_some());
        let published = if publishes { self.publish(socket, lock) } else { Ok(()) };

        if (tag.kind == Kind::Udp || publishes)
            && let Some(name) = self.name.or_else(|| socket.name())
        {
            let advance = if self.name.is_some() { generation::advance_known } else { generation::advance };
            advance(socket.network().directory(), name.port);
        }
        let has_peer = |tag: &Tag| tag.is_connected() || tag.phase == Phase::Listening;
        let finished = |tag: &Tag| tag.flags & SHUT;
        if has_peer(&tag) && (self.close_flags.is_some() || !has_peer(&before) || finished(&before) != finished(&tag)) {
            self.tell_close_flags(socket);
        }

        entry::refresh(socket.fd, socket.class(), socket.settings, tag);
        let is_copied = entry::COPIED.contains(socket.fd);
        if class != socket.class() && is_copied {
            // The table does not say which of the copied descriptors are this socket's.
            entry::COPIED.iter().for_each(|copy| _ = Socket::look_unnamed(copy));
        }
        if tag.pending != Pending::None || before.phase == Phase::SynSent || socket.class() == Class::Particular {
            if is_copied {
                let inode = socket.fd.inode();
                let in_a_set = |&copy: &Fd| copy != socket.fd && interest::entries(copy).next().is_some();
                entry::COPIED.iter().filter(in_a_set).filter(|copy| copy.inode() == inode).for_each(interest::recheck);
            }
            interest::recheck(socket.fd);
        }
        published
    }

    #[inline]
    fn store_exclusively(
        &self,
        socket: &mut Socket,
        mut edit: Option<Edit<'_>>,
        in_extended_state: bool,
    ) -> Result<(Tag, bool)> {
        let communal = is_communal(&socket.tag);
        if communal || !call::is_single_threaded() {
            let mut attempt = |(): &mut ()| {
                // This lock lies within the other, since all threads of a process share it.
                let _processes = match communal.then(|| lock::exclude_processes(socket.fd)) {
                    Some(Err(EAGAIN)) => return None,
                    held => held,
                };
                Some(socket.again().and_then(|now| {
                    *socket = now;
                    self.store(socket, edit.take())
                }))
            };
            // A process that is stopped with the socket's lock holds up only those who change that socket.
            let mut backoff = Backoff::new();
            loop {
                if let Some(outcome) = STORING.with(&mut attempt) {
                    return outcome;
                }
                backoff.pause();
            }
        }
        if in_extended_state { signal_free::run(|| self.store(socket, edit)) } else { self.store(socket, None) }
    }

    /// Gives the tag from before, and whether the network should hear of a change to the extended state.
    #[inline]
    fn store(&self, socket: &mut Socket, edit: Option<Edit<'_>>) -> Result<(Tag, bool)> {
        let before = *socket.tag;
        let mut extended_shows = false;
        let mut tag = self.tag.rebased(self.base, before);
        if edit.is_some() || !self.notes.bytes().is_empty() {
            let filled;
            (filled, extended_shows) = self.store_extended(socket, edit)?;
            tag.flags.set(Flags::HAS_EXTENDED, filled);
        }
        if tag != before {
            let store: Store = store::write_tag(socket.fd, Some(socket.store), &tag)?;
            (socket.tag, socket.store) = (Stored(tag), store);
        }
        Ok((before, extended_shows))
    }

    /// Needs the stack of a signal-free scope. Tells whether the extended state holds anything, and whether what is
    /// published has changed.
    #[inline(never)]
    fn store_extended(&self, socket: &Socket, edit: Option<Edit<'_>>) -> Result<(bool, bool)> {
        let old = socket.extended();
        let mut extended = old.clone();
        edit.map_or(Ok(()), |edit| edit(&mut extended))?;
        self.notes.entries().all(|(key, value)| extended.set(key, Some(value))).then_some(()).ok_or(ENOBUFS)?;
        if extended.bytes() != old.bytes() && !extended.bytes().is_empty() {
            store::write_extended(socket.fd, socket.store, &extended)?;
        }
        let shows = match socket.tag.kind {
            Kind::Udp => shown_in(&old) != shown_in(&extended),
            _ => old.get(DEVICE) != extended.get(DEVICE),
        };
        Ok((!extended.bytes().is_empty(), shows))
    }

    #[inline(never)]
    fn publish(&self, socket: &Socket, lock: Option<&Lock>) -> Result<()> {
        let publish = |lock: &Lock| {
            // Read under the lock, so that the last to publish has everybody's changes.
            let socket = socket.again()?;
            let Some(binding) = socket.binding() else { return Ok(()) };
            let binding = Binding { peer: self.publish.flatten().or(binding.peer), ..binding };
            let extended = socket.extended();
            let joined = || {
                extended
                    .entries()
                    .filter(|entry| entry.0 == Key::MEMBERSHIP)
                    .filter_map(|entry| Membership::decode(entry.1))
            };
            // A group that was joined on several interfaces is heard once.
            let distinct =
                joined().enumerate().filter(|(index, this)| !joined().take(*index).any(|earlier| earlier == *this));
            claim::publish(socket.network(), lock, binding, distinct.map(|(_, membership)| membership))
        };
        match lock {
            Some(lock) => signal_free::run(|| publish(lock)),
            None => socket.name().map_or(Ok(()), |name| socket.network().directory().locked(name, publish)),
        }
    }

    #[inline(never)]
    fn tell_close_flags(&self, socket: &Socket) {
        let flow = match socket.tag.phase {
            _ if socket.tag.kind != Kind::Tcp => None,
            Phase::Listening => Some(to_any_client(socket.local().port)),
            _ => self.flow.or_else(|| socket.flow()),
        };
        let Some(flow) = flow else { return };
        let window =
            socket.option(libc::SOL_SOCKET, libc::SO_RCVBUF).map_or(0, |size| (size.max(1) as u32).ilog2() as u8);
        let captures =
            socket.settings.capture.is_some() && !socket.tag.has(Flags::ACCEPTED) && socket.tag.is_connected();
        let has_reset = self.close_flags == Some(true);
        // A socket that is shut both ways looks closed to its peer, which must not see a reset before there is one.
        let aborts =
            socket.tag.is_connected() && (has_reset || !socket.tag.flags.contains(SHUT) && socket.aborts_on_close());
        close_flags::tell(
            socket.settings,
            flow,
            CloseFlags { finished: socket.tag.has(Flags::SHUT_WRITE), aborts, has_reset, window, captures },
        );
    }
}

/// The flow under which a listener speaks for the connections that it has yet to accept.
pub(super) fn to_any_client(port: u16) -> Flow {
    let anywhere = |port| Address { ip: Family::V4.wildcard(), port };
    Flow { from: anywhere(port), to: anywhere(0) }
}
