//! Reading a socket: its tag, its name and its extended state.

use core::ffi::c_int;
use core::net::IpAddr;
use core::ops::Deref;

use wire::address::{LOOPBACK_V4, LOOPBACK_V6};
use wire::binding::Traits;
use wire::bytes::Reader;
use wire::extended::{ExtendedState, Key};
use wire::label::{CaptureId, Label};
use wire::tag::{Flags, Kind, Local, Peer, Phase, Tag};
use wire::{Address, Binding, Family, Flow, Host, Name, Place, Scope, Subnet};

use crate::capture::{Conversation, Side};
use crate::config::{self, Settings};
use crate::net::Network;
use crate::sys::errno::EBADF;
use crate::sys::store::{self, Store};
use crate::sys::{Fd, Result, signal_free, socket};
use crate::table::{self, Class, entry, guard};

pub const RECEIVE_BUFFER: Key = Key::option(libc::SOL_SOCKET, libc::SO_RCVBUF);
/// The index of the LAN's interface to which the socket is tied.
pub const DEVICE: Key = Key::option(libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX);

/// About what a loopback TCP connection takes before a write waits.
pub const STREAM_BUFFER: c_int = 2_626_560;

/// A tag as the kernel had it. Only a `Change` makes another of it.
#[derive(Clone, Copy)]
pub struct Stored(pub(super) Tag);

impl Deref for Stored {
    type Target = Tag;

    fn deref(&self) -> &Tag {
        &self.0
    }
}

#[derive(Clone, Copy)]
pub struct Socket {
    pub fd: Fd,
    pub tag: Stored,
    pub(super) settings: &'static Settings,
    pub(super) store: Store,
}

/// The type of the Unix socket underneath.
pub fn unix_type(kind: Kind) -> c_int {
    match kind {
        Kind::Tcp => libc::SOCK_STREAM,
        Kind::Udp => libc::SOCK_DGRAM,
        _ => libc::SOCK_SEQPACKET,
    }
}

fn read_tag(fd: Fd) -> crate::sys::Lookup<(Tag, Store)> {
    let hidden =
        |errno| if errno == EBADF { Err(EBADF) } else { Ok(entry::get(fd).map(|entry| (entry.tag, Store::Options))) };
    store::read_tag(fd, !table::class(fd).is_plain()).or_else(hidden)
}

impl Socket {
    /// Asks the kernel what `fd` is, and corrects the table. `None` for anything that is not ours.
    #[inline(never)]
    pub fn look(fd: Fd) -> Option<Self> {
        if !config::has_been_on() && !config::is_on() {
            return None;
        }
        // Programs close a million numbers that were never open, and the table need not grow for those.
        let Some((tag, store)) = read_tag(fd).inspect_err(|_| entry::vacate(fd)).ok()? else {
            entry::remember_plain(fd);
            return None;
        };
        let settings = entry::get(fd).map(|entry| entry.settings).or_else(config::current_or_last)?;
        let socket = Self { fd, tag: Stored(Tag { subnet: settings.view(tag.subnet), ..tag }), settings, store };
        if table::class(fd) != socket.class() || tag.phase == Phase::SynSent && !entry::PENDING.contains(fd) {
            socket.relearn();
        }
        Some(socket)
    }

    /// The socket at `fd` under these settings, with no use of the table.
    pub fn read(fd: Fd, settings: &'static Settings) -> Option<Self> {
        let (tag, store) = store::read_tag(fd, true).ok()??;
        Some(Self { fd, tag: Stored(Tag { subnet: settings.view(tag.subnet), ..tag }), settings, store })
    }

    /// Like `look`, for a descriptor that the program has not named in its call and so may close at any moment.
    pub fn look_unnamed(fd: Fd) -> Option<Self> {
        guard::hold(fd, || table::class(fd).is_wrapped().then(|| Self::look(fd))).flatten().flatten()
    }

    #[cold]
    fn relearn(&self) {
        // It may be `Class::Young`, here or in the process that it came from.
        if self.tag.is_connected()
            && self.tag.kind == Kind::Tcp
            && self.option(libc::SOL_SOCKET, libc::SO_SNDBUF).is_none()
        {
            socket::resize(self.fd, STREAM_BUFFER as usize);
        }
        self.remember();
    }

    /// The socket as other calls have left it since. `EBADF` if one of them has closed it.
    pub fn again(&self) -> Result<Self> {
        let (tag, store) = read_tag(self.fd)?.ok_or(EBADF)?;
        Ok(Self { tag: Stored(Tag { subnet: self.settings.view(tag.subnet), ..tag }), store, ..*self })
    }

    /// Notes in the table that `copy` is the same socket.
    pub fn copied_to(&self, copy: Fd) -> Self {
        let copy = Self { fd: copy, ..*self };
        copy.remember();
        copy
    }

    pub(super) fn class(&self) -> Class {
        match self.tag.kind {
            Kind::Udp => Class::Datagram,
            Kind::Tcp if self.tag.has(Flags::PARTICULAR) || self.tag.phase == Phase::SynSent => Class::Particular,
            kind if kind != Kind::Tcp || self.settings.capture.is_some() => Class::Watched,
            _ if self.tag.is_connected() && !self.tag.has(Flags::FILED) => Class::Connection,
            _ => Class::Stream,
        }
    }

    pub(super) fn remember(&self) {
        entry::remember(self.fd, self.class(), self.settings, *self.tag);
    }

    #[inline]
    pub fn settings(&self) -> &'static Settings {
        self.settings
    }

    #[inline]
    pub fn network(&self) -> Network {
        Network { settings: self.settings, subnet: self.tag.subnet, fd: self.fd }
    }

    /// Needs the stack of a signal-free scope.
    pub(super) fn extended(&self) -> ExtendedState {
        self.tag
            .has(Flags::HAS_EXTENDED)
            .then(|| store::read_extended(self.fd, self.store).ok())
            .flatten()
            .unwrap_or_default()
    }

    /// What `read` makes of the extended state. `None` if there is no extended state.
    #[inline]
    pub fn in_extended<T>(&self, read: impl FnOnce(&ExtendedState) -> Option<T>) -> Option<T> {
        self.tag.has(Flags::HAS_EXTENDED).then(|| signal_free::run(|| read(&self.extended()))).flatten()
    }

    /// The number that an option has in the extended state.
    #[inline(never)]
    pub fn option(&self, level: c_int, name: c_int) -> Option<c_int> {
        self.in_extended(|extended| extended.int(Key::option(level, name)))
    }

    #[cold]
    fn extended_ip(&self, key: Key) -> IpAddr {
        self.in_extended(|extended| Reader(extended.get(key)?).ip()).unwrap_or(self.tag.family.wildcard())
    }

    /// The socket's name, and the capture that it speaks of. An accepted socket has its listener's.
    #[inline(never)]
    pub fn label(&self) -> Option<(Name, CaptureId)> {
        if !self.tag.has(Flags::FILED | Flags::LABELLED | Flags::ACCEPTED) {
            return None;
        }
        Some(match Label::parse(socket::name(self.fd).ok()?.path())? {
            Label::File { name, capture } => (name, capture.unwrap_or(0)),
            Label::Client(name) => (name, 0),
            Label::OneShot(header) => (self.name_for(header.flow.from), 0),
        })
    }

    pub fn name(&self) -> Option<Name> {
        self.label().map(|(name, _)| name)
    }

    /// The name that this socket would first try for `address`.
    pub fn name_for(&self, address: Address) -> Name {
        let place = self.network().place(address.ip);
        Name { protocol: self.tag.kind.protocol(), place, port: address.port, slot: 0 }
    }

    /// The address given to `bind`, for a socket that is named `name`.
    pub fn bound_ip(&self, name: Option<Name>) -> IpAddr {
        let told = name.map_or(Some(self.tag.family.wildcard()), |name| local_ip_of(&self.tag, self.tag.local, name));
        told.unwrap_or_else(|| self.extended_ip(Key::LOCAL_IP))
    }

    pub fn peer(&self) -> Option<Address> {
        let ip = match self.tag.peer {
            Peer::None => return None,
            Peer::Host(host, family) => self.tag.subnet.ip(host, family),
            Peer::LoopbackV4 => LOOPBACK_V4,
            Peer::LoopbackV6 => LOOPBACK_V6,
            Peer::Extended => self.extended_ip(Key::PEER_IP),
        };
        Some(Address { ip, port: self.tag.peer_port })
    }

    /// What `getsockname` says.
    #[inline(never)]
    pub fn local(&self) -> Address {
        let name = self.name();
        let hidden = self.tag.kind == Kind::Udp && self.tag.has(Flags::PORT_RELEASED);
        let bound = self.bound_ip(name);
        let kept = || self.in_extended(|extended| Reader(extended.get(Key::SOURCE)?).ip());
        let narrowed = || self.peer().map(|peer| source(self.network(), name, bound, peer.ip));
        let open = bound.is_unspecified()
            || self.tag.kind == Kind::Tcp
                && matches!(self.tag.subnet.scope(bound), Scope::Broadcast | Scope::Multicast);
        let ip = open.then(|| kept().or_else(narrowed)).flatten().unwrap_or(bound);
        let shown = || self.in_extended(|extended| Reader(extended.get(Key::PORT)?).u16());
        let given_back = name.is_none() || self.tag.has(Flags::PORT_RELEASED);
        Address {
            ip,
            port: given_back.then(shown).flatten().or(name.filter(|_| !hidden).map(|name| name.port)).unwrap_or(0),
        }
    }

    /// How the network should see the socket once it is bound to `ip` under `name`.
    pub fn binding_at(&self, name: Name, ip: IpAddr) -> Binding {
        let device = self.device();
        let traits = [
            (Traits::ONLY_LOOPBACK, device == Some(1)),
            (Traits::ONLY_ETHERNET, device == Some(2)),
            (Traits::DUAL, ip == Family::V6.wildcard() && !self.tag.has(Flags::V6_ONLY)),
            (Traits::REUSE_ADDRESS, self.tag.has(Flags::REUSE_ADDRESS)),
            (Traits::REUSE_PORT, self.tag.has(Flags::REUSE_PORT)),
            (Traits::LISTENING, self.tag.phase == Phase::Listening),
        ];
        let binding = Binding::new(name, ip, traits.into_iter().filter(|row| row.1).map(|row| row.0).collect());
        let buffer = (self.tag.kind == Kind::Udp).then(|| self.option(libc::SOL_SOCKET, libc::SO_RCVBUF)).flatten();
        let bound_by = matches!(name.place, Place::Other(_)).then_some(self.settings.host);
        Binding { peer: self.peer(), buffer: buffer.unwrap_or(0) as u32, bound_by, ..binding }
    }

    /// The index of the LAN's interface to which the socket is tied.
    #[inline]
    pub fn device(&self) -> Option<c_int> {
        self.network().is_lan().then(|| self.in_extended(|extended| extended.int(DEVICE))).flatten()
    }

    pub fn is_echo(&self) -> bool {
        self.network().is_lan() && self.in_extended(|extended| extended.get(Key::ECHO).map(drop)).is_some()
    }

    /// How the network should see the socket, if it owns a file.
    pub fn binding(&self) -> Option<Binding> {
        let name = self.tag.has(Flags::FILED).then(|| self.name()).flatten()?;
        let ip =
            if self.tag.local == Local::Unbound { name.address(self.tag.subnet).ip } else { self.bound_ip(Some(name)) };
        Some(self.binding_at(name, ip))
    }

    /// From this end to its peer.
    pub fn flow(&self) -> Option<Flow> {
        self.peer().map(|to| Flow { from: self.local(), to })
    }

    /// Whether the machine, or the host on a LAN, has an interface with this index.
    pub fn knows_interface(&self, index: c_int) -> bool {
        if matches!(self.tag.subnet, wire::Subnet::Lan(_)) {
            matches!(index, 1 | 2)
        } else {
            socket::knows_interface(self.fd, index)
        }
    }

    /// Whether `SO_LINGER` is on, with no time to linger.
    pub fn aborts_on_close(&self) -> bool {
        self.tag.has(Flags::HAS_NATIVE_OPTIONS) && socket::number_option(self.fd, libc::SO_LINGER) == Ok(1)
    }

    /// This end of a stream, if it has a peer and is captured.
    #[inline]
    pub fn conversation(&self) -> Option<Conversation> {
        let flow = self.settings.capture.filter(|_| self.tag.kind != Kind::Udp).and_then(|_| self.flow())?;
        Some(Conversation {
            settings: self.settings,
            protocol: self.tag.kind.protocol(),
            flow,
            side: if self.tag.has(Flags::ACCEPTED) { Side::Server } else { Side::Client },
            fd: self.fd,
            exposed: self.tag.has(Flags::EXPOSED),
        })
    }
}

/// The address that `local` stands for on a socket that is named `name`, unless it is in the extended state.
#[inline]
pub(super) fn local_ip_of(tag: &Tag, local: Local, name: Name) -> Option<IpAddr> {
    Some(match local {
        Local::Unbound => tag.family.wildcard(),
        Local::AsNamed => name.address(tag.subnet).ip,
        Local::Wildcard => name.family().wildcard(),
        Local::OtherFamily => tag.subnet.ip(name.host().unwrap_or(Host::FIRST), name.family().other()),
        Local::LoopbackV4 if matches!(tag.subnet, Subnet::Lan(_)) => LOOPBACK_V4,
        Local::LoopbackV6 => LOOPBACK_V6,
        Local::LoopbackV4 | Local::Extended => return None,
    })
}

/// The address from which a socket that is named `name` and bound to `bound` talks to `to`.
#[inline]
pub fn source(network: Network, name: Option<Name>, bound: IpAddr, to: IpAddr) -> IpAddr {
    match network.subnet.scope(bound) {
        Scope::Host(_) | Scope::Local | Scope::Foreign => bound,
        _ => network.subnet.source(name.map_or(network.settings.host, |name| name.host().unwrap_or(Host::FIRST)), to),
    }
}
