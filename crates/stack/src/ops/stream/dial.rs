//! One attempt to connect a stream, and the ways in which it and the connection can end.

use core::time::Duration;

use libc::IPPROTO_TCP;
use wire::binding::{Reach, Traits};
use wire::extended::Key;
use wire::label::{self, Label};
use wire::life::Step;
use wire::relay::Answer;
use wire::tag::{Flags, Kind, Local, Pending, Phase};
use wire::{Address, Binding, Buffer, Family, Flow, Name, Place};

use super::state::{self, State};
use super::{reset, tuning};
use crate::capture::Conversation;
use crate::net::find::{self, Care};
use crate::net::{claim, ports, relay};
use crate::ops::{destination, error, lifecycle};
use crate::socket::{Change, Socket, buffers};
use crate::sys::errno::{
    EADDRINUSE, EADDRNOTAVAIL, EAGAIN, EALREADY, EBADF, ECONNREFUSED, EINPROGRESS, EINTR, EINVAL, EISCONN, ENOENT,
    EPROTOTYPE,
};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::{Result, limits, signal_free, time};
use crate::table::{entry, guard};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// The outcome is the call's own.
    Blocking,
    /// The call only says that it is in progress, and the outcome is kept for later.
    InProgress,
    /// Like `InProgress`, for a connect that is pending.
    Again,
}

/// The socket that a client is calling.
#[derive(Clone, Copy)]
struct Listener {
    reach: Reach,
    original: bool,
}

/// Connects at once if it can. Otherwise the connect is left pending, with `EAGAIN` if it has not waited at all, and
/// else with the error of the wait.
#[inline(never)]
pub fn attempt(socket: &mut Socket, to: Address, manner: Manner) -> Result<()> {
    let bound = socket.tag.local != Local::Unbound;
    if !bound && manner != Manner::Again {
        lifecycle::refresh_settings(socket)?;
    }
    let name = bound.then(|| socket.name()).flatten();
    let mut flow = destination::route(socket.network(), &socket.tag, name, socket.bound_ip(name), to)?;
    if socket.device() == Some(1) {
        destination::check_loopback(socket.network(), flow)?;
    }
    if bound && socket.tag.family == Family::V6 && socket.bound_ip(name) == Family::V4.wildcard() {
        keep_source(socket, flow)?;
    }
    match dial(socket, &mut flow, name, manner) {
        Ok(named) if socket.settings().capture.is_some() => signal_free::run(|| establish(socket, flow, named, manner)),
        Ok(named) => establish(socket, flow, named, manner),
        Err(ECONNREFUSED) => signal_free::run(|| fail(socket, flow, Pending::Refused, manner)),
        // Another thread or process has made the same attempt.
        Err(EISCONN) if manner == Manner::Again => Ok(()),
        Err(errno @ (EAGAIN | EINPROGRESS | EINTR)) if socket.tag.kind == Kind::Tcp => {
            signal_free::run(|| leave_pending(socket, flow)).and(Err(errno))
        }
        Err(errno) => Err(errno),
    }
}

/// Linux takes the mapped wildcard for a choice of address, and so keeps the one that a connect puts in its place.
#[cold]
fn keep_source(socket: &mut Socket, flow: Flow) -> Result<()> {
    Change::of(socket).note(Key::SOURCE, Buffer::<16>::new().put_ip(flow.from.ip)).commit(socket)
}

#[inline(never)]
fn establish(socket: &mut Socket, flow: Flow, named: Flags, manner: Manner) -> Result<()> {
    Change::of(socket)
        .flag(named, true)
        .peer(flow)
        .step(Step::Establish { told: manner == Manner::Blocking })
        .commit(socket)?;
    // Fitting also wakes whoever already waits for the socket to become writable.
    if manner == Manner::Blocking {
        buffers::fit_when_needed(socket)
    } else {
        buffers::fit(socket, usize::MAX)
    }
    if let Some(conversation) = socket.conversation() {
        conversation.opened();
    }
    tuning::tell(socket);
    Ok(())
}

/// How long the socket tries to connect, if the program has chosen that.
fn chosen_timeout(socket: &Socket) -> Option<Duration> {
    let retries = || {
        socket
            .option(IPPROTO_TCP, libc::TCP_SYNCNT)
            .map(|count| (0..=count).map(|retry| (1 << retry.min(7)).min(120)).sum())
    };
    let chosen = socket
        .option(IPPROTO_TCP, libc::TCP_USER_TIMEOUT)
        .map(|milliseconds| Duration::from_millis(milliseconds as u64));
    chosen.or_else(|| retries().map(Duration::from_secs))
}

#[cold]
fn leave_pending(socket: &mut Socket, flow: Flow) -> Result<()> {
    const USUAL_TIMEOUT: Duration = Duration::from_secs(127);
    if socket.tag.phase == Phase::SynSent {
        return Ok(());
    }
    let deadline = time::monotonic() + chosen_timeout(socket).unwrap_or(USUAL_TIMEOUT);
    let stored = (deadline.as_millis() as u64).to_le_bytes();
    Change::of(socket).peer(flow).step(Step::Wait).note(Key::DEADLINE, &stored).commit(socket)?;
    entry::note_deadline(socket.fd, deadline);
    Ok(())
}

/// Ends an attempt with `error`, which it gives too.
#[cold]
pub fn fail(socket: &mut Socket, flow: Flow, error: Pending, manner: Manner) -> Result<()> {
    let later = manner != Manner::Blocking;
    let mut change = Change::of(socket);
    change.peer(flow).step(Step::Fail(if later { error } else { Pending::None })).flag(Flags::RESET, later);
    keep_showing(socket, &mut change, flow.from.port).commit(socket)?;
    if let Some(conversation) = socket.conversation() {
        conversation.failed(error == Pending::Refused);
    }
    if later {
        // So that the kernel itself wakes whoever waits for the outcome, and has an error to show.
        let _ = limits::despite(Some(socket.fd), || socket::break_off(socket.fd));
    } else {
        dissolve(socket)?;
    }
    error::errno(error).map_or(Ok(()), Err)
}

/// Linux goes on showing an ephemeral port that it has taken back.
fn keep_showing<'a>(socket: &Socket, change: &'a mut Change, port: u16) -> &'a mut Change {
    if socket.name().is_none() || socket.tag.has(Flags::HAS_EXTENDED) || socket.local().port != port {
        change.note(Key::PORT, &port.to_le_bytes())
    } else {
        change
    }
}

/// A connection that is over has given back a port that the program did not choose, and can be bound again.
#[cold]
pub fn give_back_port(socket: &mut Socket) -> Result<()> {
    let chosen = socket.tag.has(Flags::PORT_CHOSEN) && !socket.tag.has(Flags::ACCEPTED);
    if chosen || state::of(socket) != State::Close || socket.fd.unread() > 0 {
        return Ok(());
    }
    dissolve(socket)?;
    Change::of(socket).step(Step::Fail(socket.tag.pending)).flag(Flags::RESET, true).commit(socket)
}

/// Ends a connection, an attempt at one, or listening.
#[cold]
pub fn dissolve(socket: &mut Socket) -> Result<()> {
    signal_free::run(|| {
        let port = socket.local().port;
        let was_pending = socket.tag.phase == Phase::SynSent;
        let used = socket.tag.is_connected() || matches!(socket.tag.phase, Phase::Listening | Phase::Stopped);
        if used {
            if matches!(state::of(socket), State::Close | State::Listen) {
                reset::keep(socket)
            } else {
                reset::abort(socket)
            }?;
            lifecycle::restart(socket, socket.tag.kind)?;
        } else if was_pending && socket::peer_name(socket.fd).is_ok() {
            // The relay has connected it to keep it waiting.
            lifecycle::restart(socket, socket.tag.kind)?;
        }
        let mut change = Change::of(socket);
        if used {
            keep_showing(socket, &mut change, port);
        } else if was_pending {
            change.pending(Pending::Reset);
        }
        change.step(Step::Dissolve).commit(socket)
    })
}

/// Connects the Unix socket to the listener for `flow`, and fills in the client's port. `name` is the socket's own, if
/// it was bound. Gives the flag of any name that the socket has got, which on failure is committed here.
#[inline]
fn dial(socket: &mut Socket, flow: &mut Flow, name: Option<Name>, manner: Manner) -> Result<Flags> {
    let network = socket.network();
    let mut ports = ports::for_connect(socket.settings());
    flow.from.port = name.map(|name| name.port).or_else(|| ports.next()).unwrap_or(0);
    if socket.tag.kind == Kind::Tcp
        && relay::is_on(network)
        && let Some(named) = signal_free::run(|| dial_relay(socket, flow, name, &mut ports))?
    {
        return Ok(named);
    }
    for care in [Care::Quick, Care::Sure] {
        let protocol = socket.tag.kind.protocol();
        let found = if care == Care::Quick {
            find::listener(network, protocol, *flow)
        } else {
            find::receiver(network, protocol, *flow, care)
        };
        let found = found.map_err(|errno| network.directory().blame(errno))?;
        let Some(listener) = found
            .map(|it| Listener { reach: it.binding.reach(), original: it.binding.traits.contains(Traits::ORIGINAL) })
        else {
            continue;
        };
        let named = if name.is_none() { introduce(socket, listener, flow, &mut ports)? } else { Flags::empty() };
        // A bound client is listed with its peer if its name alone would mislead the listener.
        let misleads = name.is_some_and(|name| listener.reach.assume(network.subnet, name) != *flow);
        if misleads {
            relist(socket, Flags::empty(), Some(Some(flow.to)))?;
        }
        if name.is_none() && network.settings.capture.is_some() {
            Conversation::announce(network.settings, *flow);
        }
        let Err(errno) = call(socket, listener.reach.name, manner) else { return Ok(named) };
        if errno == EBADF {
            return Err(errno);
        }
        relist(socket, named, (misleads && errno != EISCONN).then_some(None))?;
        if !matches!(errno, ECONNREFUSED | ENOENT | EPROTOTYPE) {
            return Err(errno);
        }
    }
    if socket.tag.kind == Kind::Tcp && network.has_name_service(flow.to) {
        let connect = |socket: &Socket, _| {
            network.directory().reach(socket.fd, wire::variable::NAME_SERVICE.as_bytes(), socket::connect)
        };
        return signal_free::run(|| dial_stand_in(socket, flow, name, &mut ports, connect));
    }
    network.directory().check().and(Err(ECONNREFUSED))
}

/// Like `dial`, through the relay. `None` for a listener that lies beyond its reach.
#[cold]
fn dial_relay(
    socket: &mut Socket,
    flow: &mut Flow,
    name: Option<Name>,
    ports: &mut impl Iterator<Item = u16>,
) -> Result<Option<Flags>> {
    let network = socket.network();
    let found = find::receiver(network, wire::Protocol::Tcp, *flow, Care::Sure)
        .map_err(|errno| network.directory().blame(errno))?;
    let listener = found.map(|found| found.binding);
    if listener.is_some_and(|it| it.traits.contains(Traits::ORIGINAL)) {
        return Ok(None);
    }
    let connect = |socket: &Socket, flow| match relay::dial(socket.network(), flow, listener.as_ref())? {
        Answer::Taken => Ok(()),
        Answer::Wait => Err(EAGAIN),
        Answer::SynLost => {
            // Each SYN of one connect has the same sequence number.
            Conversation::record_syn(socket.settings(), flow, flow.from.hash(0) as u32, false);
            Err(EAGAIN)
        }
        _ => Err(ECONNREFUSED),
    };
    dial_stand_in(socket, flow, name, ports, connect).map(Some)
}

/// Like `dial`, where `connect` leads to one of `swrap`'s sockets, which reads nothing into the client's name.
#[cold]
fn dial_stand_in(
    socket: &mut Socket,
    flow: &mut Flow,
    name: Option<Name>,
    ports: &mut impl Iterator<Item = u16>,
    connect: impl FnOnce(&Socket, Flow) -> Result<()>,
) -> Result<Flags> {
    let exact =
        Listener { reach: Reach { name: socket.name_for(flow.to), wildcard: false, dual: false }, original: false };
    let named = if name.is_none() { introduce(socket, exact, flow, ports)? } else { Flags::empty() };
    connect(socket, *flow).map(|()| named).or_else(|errno| relist(socket, named, None).and(Err(errno)))
}

#[cold]
fn relist(socket: &mut Socket, named: Flags, peer: Option<Option<Address>>) -> Result<()> {
    let mut change = Change::of(socket);
    if let Some(peer) = peer {
        change.calling(peer);
    }
    change.flag(named, true).commit(socket)
}

/// The kernel waits for room in a full backlog, unless that would be with the directory open or with no end in sight.
#[inline(never)]
fn call(socket: &Socket, listener: Name, manner: Manner) -> Result<()> {
    let directory = socket.network().directory();
    let file = listener.file();
    let fd = socket.fd;
    let blocks = manner == Manner::Blocking && socket.tag.kind == Kind::Tcp;
    if let Some(address) = &directory.lasting_address(&file).filter(|_| blocks && chosen_timeout(socket).is_none()) {
        let generation = guard::generation(fd);
        return match socket::connect_and_wait(fd, address) {
            // Another thread has closed the descriptor during the wait, and the number is another socket's now.
            _ if guard::generation(fd) != generation => Err(EBADF),
            Err(EAGAIN) => Err(EINPROGRESS),
            outcome => outcome,
        };
    }
    let connect = || directory.reach(fd, &file, socket::connect);
    if manner == Manner::InProgress || fd.is_nonblocking() {
        return connect();
    }
    fd.set_nonblocking(true).and_then(|()| (connect(), fd.set_nonblocking(false)).0)
}

/// Gives an unbound client a name from which `listener` can tell the addresses. `flow` has the first port to try,
/// and then the one that was taken.
#[inline(never)]
fn introduce(
    socket: &mut Socket,
    listener: Listener,
    flow: &mut Flow,
    ports: &mut impl Iterator<Item = u16>,
) -> Result<Flags> {
    let network = socket.network();
    if socket.tag.has(Flags::FILED | Flags::LABELLED) {
        // An earlier attempt named the socket, and that cannot be undone.
        if let Some(again) = with_old_name(socket, listener, *flow)? {
            *flow = again;
            return Ok(Flags::empty());
        }
        lifecycle::renew(socket, Step::Renew, socket.tag.kind)?;
    }
    if listener.original {
        let name =
            Name { place: Place::Host(network.settings.host, flow.to.family()), port: 0, ..socket.name_for(flow.from) };
        flow.from.port = signal_free::run(|| {
            let wanted = Binding::new(name, name.address(network.subnet).ip, Traits::empty());
            claim::claim(network, &wanted, claim::Port::Picked, 0)
        })?
        .port;
        return Ok(Flags::FILED);
    }
    // An abstract name costs far less than a file, and goes away by itself.
    loop {
        let name = socket.name_for(flow.from);
        let identity = network.directory().identity();
        let tells = listener.reach.assume(network.subnet, name) == *flow;
        let path = if tells { label::client(identity, name) } else { label::stated(identity, *flow) };
        match if flow.from == flow.to { Err(EADDRINUSE) } else { socket::bind(socket.fd, &UnixAddress::new(&path)) } {
            Err(EADDRINUSE) => flow.from.port = ports.next().ok_or(EADDRNOTAVAIL)?,
            // Another thread's `bind` or `connect` has named the socket first.
            Err(EINVAL) => return Err(EALREADY),
            bound => return bound.map(|()| Flags::LABELLED),
        }
    }
}

/// `flow` from the port of the name that the socket has, if that name tells `listener` the truth.
#[cold]
fn with_old_name(socket: &Socket, listener: Listener, flow: Flow) -> Result<Option<Flow>> {
    let Some(old) = socket.name() else { return Ok(None) };
    let again = Flow { from: Address { port: old.port, ..flow.from }, ..flow };
    let serves = match Label::parse(socket::name(socket.fd)?.path()) {
        Some(Label::OneShot(header)) => !listener.original && header.flow == again,
        _ => {
            listener.reach.assume(socket.tag.subnet, old) == again
                && (!listener.original || socket.tag.has(Flags::FILED))
        }
    };
    Ok(serves.then_some(again))
}
