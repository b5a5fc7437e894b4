//! The steps of a socket's life that take more than a change of its tag: getting a name, starting over, and ending.
//! `wire::life` has the steps themselves.

use core::time::Duration;

use wire::Address;
use wire::extended::Key;
use wire::life::Step;
use wire::tag::{Flags, Kind, Local, Peer, Phase};
use wire::variable::Quirks;

use crate::log::log;
use crate::net::claim::{self, Port};
use crate::net::release;
use crate::socket::{Change, Socket, inherit, unix_type};
use crate::sys::errno::{EADDRINUSE, EINVAL};
use crate::sys::time::Backoff;
use crate::sys::{Fd, Result, epoll, limits, signal_free, socket};
use crate::table::guard::Held;
use crate::table::{class, entry};
use crate::{capture, config};

/// Makes the variables as they are now hold for a socket that is about to get its address.
#[inline(never)]
pub fn refresh_settings(socket: &mut Socket) -> Result<()> {
    config::current()?.map_or(Ok(()), |settings| Change::of(socket).adopt(settings)?.commit(socket))
}

/// Gives a socket that holds no port the address asked for.
#[inline(never)]
pub fn claim(socket: &mut Socket, address: Address, port: Port) -> Result<()> {
    if socket.tag.has(Flags::FILED | Flags::LABELLED | Flags::ACCEPTED) {
        renew(socket, Step::Renew, socket.tag.kind)?;
    }
    let capture = if socket.tag.kind == Kind::Udp { capture::last_id(socket.settings()) } else { 0 };
    let wanted = wire::Binding { peer: None, ..socket.binding_at(socket.name_for(address), address.ip) };
    let name = claim::claim(socket.network(), &wanted, port, capture)
        .inspect_err(|&errno| after_failed_claim(socket, errno))?;
    let only_v6 = socket.tag.has(Flags::V6_ONLY) || address.ip.is_ipv6() && !address.ip.is_unspecified();
    let chose = port != Port::Picked;
    Change::of(socket).step(Step::Bind { chose }).local(name, address.ip).flag(Flags::V6_ONLY, only_v6).commit(socket)
}

#[cold]
fn after_failed_claim(socket: &mut Socket, errno: crate::sys::Errno) {
    // `EINVAL` means that the name is the work of another thread or process.
    if errno != EINVAL && socket::name(socket.fd).is_ok_and(|name| !name.path().is_empty()) {
        let _ = renew(socket, Step::Renew, socket.tag.kind);
    } else if errno == EADDRINUSE && socket.tag.phase == Phase::Failed {
        let mut change = Change::of(socket);
        change.tag.peer = Peer::None;
        let _ = change.commit(socket);
    }
}

/// Binds to the wildcard and an ephemeral port, unless the socket has an address.
pub fn ensure_bound(socket: &mut Socket) -> Result<()> {
    Change::of(socket).step(Step::RetakePort).commit(socket)?;
    if socket.tag.local != Local::Unbound {
        return Ok(());
    }
    refresh_settings(socket)?;
    match claim(socket, Address { ip: socket.tag.family.wildcard(), port: 0 }, Port::Picked) {
        Err(EINVAL) if await_name(socket)? && socket.tag.local != Local::Unbound => Ok(()),
        outcome => outcome,
    }
}

/// Waits for the tag from another thread or process that has just named the socket. Returns whether it came.
#[cold]
pub fn await_name(socket: &mut Socket) -> Result<bool> {
    let mut backoff = Backoff::new();
    while socket.name().is_none() && backoff.pause() < Backoff::TIMEOUT {
        *socket = socket.again()?;
    }
    Ok(socket.name().is_some())
}

/// Linux since 6.18 lets no socket listen that has tried to connect, and the reverse. Older ones do, and so do we
/// unless the program has asked for no quirks.
pub fn check_role(socket: &Socket, listens: bool) -> Result<()> {
    let has_listened = || {
        socket.tag.phase == Phase::Stopped
            || socket.in_extended(|extended| extended.get(Key::LISTENED).map(drop)).is_some()
    };
    let changes =
        socket.tag.phase != Phase::Fresh && socket.settings().quirks == Quirks::None && has_listened() != listens;
    if changes { Err(EINVAL) } else { Ok(()) }
}

/// Starts over if the Unix socket can no longer listen or connect.
#[inline]
pub fn revive(socket: &mut Socket) -> Result<()> {
    if socket.tag.phase == Phase::Stopped || socket.tag.is_spent() { restart(socket, socket.tag.kind) } else { Ok(()) }
}

/// Starts over as a socket of `kind`, at the address that this one was bound to, if any.
#[cold]
pub fn restart(socket: &mut Socket, kind: Kind) -> Result<()> {
    signal_free::run(|| {
        let accepted = socket.tag.has(Flags::ACCEPTED);
        let name = socket
            .name()
            .filter(|_| socket.tag.local != Local::Unbound && (!accepted || socket.tag.has(Flags::ADDRESS_CHOSEN)));
        let address =
            name.map(|name| Address { ip: socket.bound_ip(Some(name)), port: if accepted { 0 } else { name.port } });
        let port = match !accepted && socket.tag.has(Flags::PORT_CHOSEN) {
            true if kind == Kind::Tcp => Port::Kept,
            true => Port::Chosen,
            false => Port::Picked,
        };
        renew(socket, Step::Restart, kind)?;
        let Some(address) = address else { return Ok(()) };
        match claim(socket, address, port) {
            // A copy of the old socket in another process still has the name.
            Err(EADDRINUSE) if port == Port::Picked => claim(socket, Address { port: 0, ..address }, port),
            outcome => outcome,
        }
    })
}

/// Puts a new, nameless Unix socket under the descriptor and its copies in this process, because a Unix socket can
/// neither unbind nor disconnect. This looks at every descriptor, so it is for rare turns only.
#[cold]
pub fn renew(socket: &mut Socket, step: Step, kind: Kind) -> Result<()> {
    signal_free::run(|| {
        let old = *socket;
        let mut change = Change::of(socket);
        change.step(step).tag.kind = kind;
        if step == Step::Renew && kind == Kind::Tcp {
            // It shows until the socket has another.
            change.note(Key::PORT, &old.local().port.to_le_bytes());
        }
        if matches!(old.tag.phase, Phase::Listening | Phase::Stopped) {
            change.note(Key::LISTENED, &[]);
        }
        let fresh = limits::lifting(|| socket::helper(unix_type(kind)))?;
        let new = inherit::install(&old, &change, *fresh)?;
        entry::forget(new.fd);
        let wanted = old.fd.inode()?;
        // A number that the program is closing needs no new socket, and any other change is over in a moment.
        let hold = |fd| Held::take(fd, Duration::from_millis(100));
        let is_copy = |fd: Fd| fd != old.fd && fd.inode() == Ok(wanted);
        epoll::follow(old.fd, new.fd, hold, || {
            for copy in class::wrapped().filter(|&fd| is_copy(fd)) {
                if let Some(_held) = hold(copy).filter(|_| is_copy(copy)) {
                    fresh.replace(copy)?;
                    new.copied_to(copy);
                }
            }
            end(&old, || fresh.replace(old.fd))
        })?;
        *socket = new.copied_to(old.fd);
        Ok(())
    })
}

/// Runs `close`, which closes the socket's descriptor or puts something else there, and tidies up if that was its last.
#[inline(never)]
pub fn end<T>(socket: &Socket, close: impl FnOnce() -> T) -> T {
    log!(TRACE, "close", "descriptor {} at {}", socket.fd.0, socket.local());
    let name = socket.tag.has(Flags::FILED).then(|| socket.name()).flatten();
    let result = match socket.conversation().filter(|_| socket.tag.is_connected()) {
        Some(conversation) => {
            let may_finish = conversation.may_finish();
            let resets = socket.fd.unread() > 0 || may_finish && socket.aborts_on_close();
            let (result, last) = epoll::watch_close(socket.fd, close);
            // In doubt, the end is left to the peer to record.
            match last {
                Ok(true) if resets => conversation.reset(),
                Ok(true) if may_finish => conversation.finished(),
                _ => {}
            }
            result
        }
        None => close(),
    };
    if let Some(name) = name {
        release::release(socket.network(), name);
    }
    result
}
