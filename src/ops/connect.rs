//! `connect` on a stream.

use core::time::Duration;

use wire::annex::Key;
use wire::label::{self, Envelope};
use wire::member::Traits;
use wire::sockaddr::{self, AF_UNSPEC};
use wire::tag::{Flags, Kind, Near, Pending, Phase};
use wire::{Address, Flow, Member, Name, Place};

use super::{bind, datagram, destination, open, options, reset, state};
use crate::log::{Outcome, log};
use crate::net::ports;
use crate::socket::Socket;
use crate::sys::Result;
use crate::sys::errno::{
    EADDRINUSE, EADDRNOTAVAIL, EAGAIN, EALREADY, ECONNABORTED, ECONNREFUSED, EINPROGRESS, EINVAL, EISCONN, ENOENT,
    EPROTOTYPE, ETIMEDOUT,
};
use crate::sys::process::{self, Backoff};
use crate::sys::socket::UnixAddress;
use crate::table;

/// How long a non-blocking connect waits for room in a full backlog. The kernel cannot finish it later.
const BACKLOG_WAIT: Duration = Duration::from_millis(200);

pub fn connect(socket: &mut Socket, given: &[u8]) -> Result<()> {
    process::allow_cancellation();
    let dissolve = sockaddr::family_field(given).ok_or(EINVAL)? == AF_UNSPEC;
    match socket.tag.phase {
        _ if socket.tag.kind == Kind::Udp && dissolve => datagram::disconnect(socket),
        _ if matches!(socket.tag.kind, Kind::Udp | Kind::UdpOverQuic) => datagram::connect(socket, given),
        _ if dissolve => disconnect(socket),
        Phase::Listening | Phase::Connected => Err(EISCONN),
        Phase::Connecting | Phase::Failed => conclude(socket),
        _ => match start(socket, given, socket.fd.is_nonblocking()) {
            Err(EALREADY) if bind::await_name(socket)? => connect(socket, given),
            outcome => outcome,
        },
    }
}

/// A second `connect` tells how a non-blocking one ended.
pub fn conclude(socket: &mut Socket) -> Result<()> {
    if socket.tag.phase == Phase::Connecting && state::of(socket) != state::State::Close {
        socket.tag.phase = Phase::Connected;
        return socket.save();
    }
    let errno = socket.take_error().or_else(|| reset::take(socket)).unwrap_or(ECONNABORTED);
    disconnect(socket).and(Err(errno))
}

fn disconnect(socket: &mut Socket) -> Result<()> {
    if socket.tag.is_connected() || matches!(socket.tag.phase, Phase::Listening | Phase::Stopped) {
        if !matches!(state::of(socket), state::State::Close | state::State::Listen) {
            reset::abort(socket);
            socket.tag.pending = Pending::Reset;
        } else {
            reset::keep(socket);
        }
        let port = socket.local().port;
        bind::restart(socket)?;
        keep_showing(socket, port)?;
    }
    if socket.tag.phase != Phase::Fresh {
        socket.tag.leave(Phase::Idle);
    }
    socket.tag.flags -= Flags::SHUT_READ | Flags::SHUT_WRITE;
    socket.save()
}

/// Linux goes on showing an ephemeral port that it has taken back.
fn keep_showing(socket: &mut Socket, port: u16) -> Result<()> {
    if socket.name().is_none() { socket.annotate(Key::PORT, Some(&port.to_le_bytes())) } else { Ok(()) }
}

/// Connects at once. With `in_progress`, it only claims to have begun, and keeps the result for later.
pub fn start(socket: &mut Socket, given: &[u8], in_progress: bool) -> Result<()> {
    bind::revive(socket)?;
    let to = destination::of_connect(&mut socket.tag, given)?;
    let outcome = establish(socket, to, in_progress);
    log!(DEBUG, "connect", "descriptor {} from {} to {to}: {}", socket.fd.0, socket.local(), Outcome(&outcome));
    match outcome {
        Ok(()) | Err(ECONNREFUSED | ETIMEDOUT) if in_progress => Err(EINPROGRESS),
        outcome => outcome,
    }
}

pub fn establish(socket: &mut Socket, to: Address, in_progress: bool) -> Result<()> {
    let name =
        if socket.tag.near == Near::Unbound { open::refresh_settings(socket).map(|()| None)? } else { socket.name() };
    let mut flow = destination::route(socket.network(), &socket.tag, name, socket.bound_ip(name), to)?;
    let mut ports = ports::for_connect(socket.settings);
    flow.from.port = name.map(|name| name.port).or_else(|| ports.next()).unwrap_or(0);
    let outcome = dial(socket, &mut flow, name, &mut ports);
    socket.tag.pending = match outcome {
        Ok(()) => Pending::None,
        Err(ECONNREFUSED) => Pending::Refused,
        Err(ETIMEDOUT) => Pending::TimedOut,
        Err(errno) => return socket.save().and(Err(errno)),
    };
    socket.set_peer(flow.to)?;
    if outcome.is_ok() {
        socket.tag.phase = if in_progress { Phase::Connecting } else { Phase::Connected };
        socket.tag.flags -= Flags::SHUT_READ | Flags::SHUT_WRITE | Flags::PORT_RELEASED;
        socket.save()?;
        table::reclassify(socket.fd, socket.class());
        // This also wakes whoever already waits for the socket to become writable.
        options::widen_send_buffer(socket);
        reset::announce(socket, flow);
        if let Some(conversation) = socket.conversation() {
            conversation.opened();
        }
        return Ok(());
    }
    socket.tag.leave(Phase::Failed);
    keep_showing(socket, flow.from.port)?;
    if let Some(conversation) = socket.conversation() {
        conversation.refused();
    }
    if in_progress {
        // Event loops wait for the outcome, and some know a failure only by POLLERR or POLLIN.
        if socket.tag.kind == Kind::Tcp && socket.fd.break_off().is_ok() {
            socket.tag.flags |= Flags::RESET;
        }
        return socket.save().and(outcome);
    }
    socket.tag.pending = Pending::None;
    disconnect(socket).and(outcome)
}

/// Connects the Unix socket to the listener for `flow`. `name` is the socket's own, if it was bound.
fn dial(socket: &mut Socket, flow: &mut Flow, name: Option<Name>, ports: &mut impl Iterator<Item = u16>) -> Result<()> {
    let network = socket.network();
    for verify in [false, true] {
        let Some(found) = network.find(socket.tag.kind.protocol(), *flow, verify) else { break };
        let mut noted = false;
        match name {
            Some(name) => noted = leave_note(socket, name, &found.member, *flow)?,
            None => introduce(socket, &found.member, flow, ports)?,
        }
        let listener = network.directory().entry(&found.member.name.file())?;
        let outcome = Backoff::new()
            .retry(BACKLOG_WAIT, || listener.reach(|address| socket.fd.connect(address)))
            .map_err(|errno| if errno == EAGAIN { ETIMEDOUT } else { errno });
        if noted && outcome.is_err() {
            socket.publish()?;
        }
        if !matches!(outcome, Err(ECONNREFUSED | ENOENT | EPROTOTYPE)) {
            return outcome;
        }
    }
    network.directory().check().and(Err(ECONNREFUSED))
}

/// Lists a bound client with its peer if its name alone would mislead the listener. Returns whether it did.
fn leave_note(socket: &Socket, name: Name, listener: &Member, flow: Flow) -> Result<bool> {
    let misleads = listener.reach().assume(socket.tag.subnet, name) != flow;
    let Some(member) = socket.member().filter(|_| misleads) else { return Ok(false) };
    let (network, noted) = (socket.network(), Member { peer: Some(flow.to), ..member });
    network.publish(&network.directory().lock(), noted, core::iter::empty()).map(|()| true)
}

/// Gives an unbound client a name from which `listener` can tell the addresses. `flow` has the first port to try,
/// and then the one that was taken.
fn introduce(
    socket: &mut Socket,
    listener: &Member,
    flow: &mut Flow,
    ports: &mut impl Iterator<Item = u16>,
) -> Result<()> {
    let (network, original) = (socket.network(), listener.traits.contains(Traits::ORIGINAL));
    let tells = |name: Name, flow: Flow| listener.reach().assume(network.subnet, name) == flow;
    if let Some(old) = socket.name() {
        // An earlier attempt named the socket, and that cannot be undone.
        let again = Flow { from: Address { port: old.port, ..flow.from }, ..*flow };
        let stated = label::Label::parse(&socket.fd.unix_name()?);
        let serves = match stated {
            Some(label::Label::Courier(envelope)) => !original && envelope.flow == again,
            _ => tells(old, again) && (!original || socket.tag.has(Flags::FILED)),
        };
        if serves {
            *flow = again;
            return Ok(());
        }
        open::renew(socket)?;
    }
    if original {
        let place = Place::Host(network.settings.host, flow.to.family());
        let name = Name { place, port: 0, ..socket.name_for(flow.from) };
        let member = Member::new(name, name.address(network.subnet).ip, Traits::empty());
        flow.from.port = network.claim(socket.fd, member, 0)?.port;
        socket.tag.flags |= Flags::FILED;
        return Ok(());
    }
    // An abstract name costs far less than a file, and goes away by itself.
    loop {
        let (name, identity) = (socket.name_for(flow.from), network.directory().identity());
        let path = if tells(name, *flow) {
            label::client(identity, name)
        } else {
            label::courier(&Envelope::plain(*flow, 0), identity)
        };
        let clashes = flow.from == flow.to;
        match if clashes { Err(EADDRINUSE) } else { socket.fd.bind(&UnixAddress::new(&path)) } {
            Err(EADDRINUSE) => flow.from.port = ports.next().ok_or(EADDRNOTAVAIL)?,
            // Another thread's `bind` or `connect` has named the socket first.
            Err(EINVAL) => return Err(EALREADY),
            bound => return bound.map(|()| socket.tag.flags |= Flags::LABELLED),
        }
    }
}
