//! Reading a UDP socket from the kernel, into the snapshot on which its sends, receives and events rest.

use wire::extended::{ExtendedState, Key};
use wire::kernel::{LEAST_QUEUE, WRITABLE_PART};
use wire::label::DEFAULT_HOPS;
use wire::tag::{Kind, Pending};

use super::{control, errors};
use crate::net::deliver::Sender;
use crate::net::directory::Access;
use crate::net::generation::Generation;
use crate::net::overflow;
use crate::ops::outcome::{Outcome, ours};
use crate::socket::{DEVICE, Socket, buffers};
use crate::sys::{Fd, Lookup, process, signal_free};
use crate::table::snapshot::{self, Marks, Snapshot};

/// So many receivers may each leave a full queue unread, and the kernel still finds the sender writable.
const DEAF_RECEIVERS: usize = 6;

/// The snapshot of `fd` as it is now. `None` if it is not bound.
#[inline]
pub fn current(fd: Fd) -> Outcome<Option<Snapshot>> {
    match snapshot::current(fd) {
        None => Ok(fresh(&ours(fd)?)?),
        known => Ok(known),
    }
}

#[inline(never)]
pub fn fresh(socket: &Socket) -> Lookup<Snapshot> {
    signal_free::run(|| {
        let Some((name, capture)) = socket.label() else { return Ok(None) };
        // A name never changes, but all else must be read after the generation.
        let generation = Generation::read(socket.network().directory(), name.port, Access::Create);
        let mut socket = socket.again()?;
        errors::collect(&mut socket);
        let network = socket.network();
        let extended = socket.in_extended(|extended| Some(extended.clone())).unwrap_or_default();
        let largest_bare =
            (buffers::widen(socket.fd) / (WRITABLE_PART * LEAST_QUEUE * DEAF_RECEIVERS) as u32).max(1500);
        let v4 = libc::IPPROTO_IP;
        let v6 = libc::IPPROTO_IPV6;
        let number = |level, name| extended.int(Key::option(level, name));
        let has_error_queue = number(v4, libc::IP_RECVERR).or(number(v6, libc::IPV6_RECVERR)).is_some();
        let hears_refusals = has_error_queue || socket.tag.is_connected();
        // Outside a LAN all hosts share one loopback interface, which brings every packet back.
        let loops = [number(v4, libc::IP_MULTICAST_LOOP), number(v6, libc::IPV6_MULTICAST_LOOP)]
            .map(|chosen| chosen != Some(0) || !network.is_lan());
        let snapshot = Snapshot {
            sender: Sender { network, name, capture, largest_bare, hears_refusals, loops },
            is_echo: extended.get(Key::ECHO).is_some(),
            stays_on_host: network.is_lan() && extended.int(DEVICE) == Some(1),
            generation,
            tag: *socket.tag,
            reach: socket.binding_at(name, socket.bound_ip(Some(name))).reach(),
            ip: socket.local().ip,
            peer: socket.peer(),
            marks: [
                marks(&extended, v4, [libc::IP_TTL, libc::IP_MULTICAST_TTL, libc::IP_TOS]),
                marks(&extended, v6, [libc::IPV6_UNICAST_HOPS, libc::IPV6_MULTICAST_HOPS, libc::IPV6_TCLASS]),
            ],
            wants: control::wants(&extended),
            segment: extended.int(Key::option(libc::IPPROTO_UDP, libc::UDP_SEGMENT)).unwrap_or(0) as u16,
            // In doubt there is one, and the receive that goes for it says what is wrong.
            overflow: overflow::exists(network, name).unwrap_or(true),
            has_error: socket.tag.pending != Pending::None || extended.get(Key::REFUSED).is_some(),
        };
        if socket.tag.kind == Kind::Udp && process::owns_memory() {
            snapshot::remember(socket.fd, &snapshot);
        }
        Ok(Some(snapshot))
    })
}

fn marks(extended: &ExtendedState, level: i32, [hops, multicast_hops, class]: [i32; 3]) -> Marks {
    let number = |name, default: u8| extended.int(Key::option(level, name)).map_or(default, |value| value as u8);
    Marks { hops: number(hops, DEFAULT_HOPS), multicast_hops: number(multicast_hops, 1), class: number(class, 0) }
}

/// Whether an error is pending or queued. As a rule it makes no system call.
#[inline(never)]
pub fn has_error(fd: Fd) -> bool {
    current(fd).is_ok_and(|snapshot| snapshot.is_some_and(|snapshot| snapshot.has_error))
}
