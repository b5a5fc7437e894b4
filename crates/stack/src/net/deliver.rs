//! Getting a datagram to its receivers without ever waiting for one.
//!
//! A datagram goes bare from the sender's own socket when that socket's name tells the receiver all about it.
//! Otherwise a one-shot sender takes it.

use wire::binding::{Reach, Traits};
use wire::label::{CaptureId, Header};
use wire::relay::{Answer, Topic};
use wire::sockaddr::{INTERFACE_LOCAL, reach_of_group};
use wire::{Address, Binding, Family, Flow, Name, Place, Protocol, Scope};

use super::directory::Access;
use super::find::{self, Care};
use super::generation::{self, Generation};
use super::route::{self, Route};
use super::{Network, one_shot, overflow, relay};
use crate::log::log;
use crate::sys::errno::{EADDRINUSE, EAGAIN, ECONNREFUSED, EMFILE, ENFILE, ENOENT, EPERM, EPIPE, EPROTOTYPE};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::user::Data;
use crate::sys::{Result, limits, signal_free};

/// In a header's `capture`, marks an empty datagram that only wakes its receiver to a pending error.
pub const ERROR_WAKEUP: CaptureId = CaptureId::MAX;
/// In place of a header's capture id, this marks the relay's notice that a datagram was refused. The notice holds the
/// start of that datagram.
pub const REFUSAL: CaptureId = CaptureId::MAX - 1;

/// A socket that sends datagrams.
#[derive(Clone, Copy)]
pub struct Sender {
    pub network: Network,
    pub name: Name,
    /// The capture that its name speaks of.
    pub capture: CaptureId,
    /// Larger datagrams are not charged to its send buffer, which a deaf receiver would exhaust.
    pub largest_bare: u32,
    /// The socket is connected or has an error queue, so a refusal may be an error for it.
    pub hears_refusals: bool,
    /// The socket's multicasts reach its own host too, over IPv4 and over IPv6.
    pub loops: [bool; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// Queued, or dropped as Linux would.
    Sent,
    /// Nobody has the port.
    Refused,
    /// The port belongs to a QUIC socket.
    Quic,
}

/// Where one system call takes a datagram, for as long as the generation is current.
#[derive(Clone, Copy)]
pub struct Direct {
    pub to: UnixAddress,
    pub generation: Generation,
}

impl Sender {
    #[inline]
    fn can_go_bare(&self, header: &Header, len: usize, route: Route) -> bool {
        let subnet = self.network.subnet;
        match route.original {
            true => self.name.address(subnet) == header.flow.from,
            false => {
                Header::plain(route.reach.assume(subnet, self.name), self.capture) == *header
                    && len <= self.largest_bare as usize
            }
        }
    }

    /// The direct way for a datagram of `len` bytes, if one is remembered. It makes no system call.
    #[inline]
    pub fn direct(&self, header: &Header, len: usize) -> Option<Direct> {
        let directory = self.network.directory();
        let generation = Generation::known(directory, header.flow.to.port)?;
        let route = route::remembered(self.network, header.flow, &generation)
            .filter(|&route| self.can_go_bare(header, len, route))?;
        Some(Direct { to: directory.lasting_address(&route.reach.name.file())?, generation })
    }

    /// Needs the stack of a signal-free scope.
    pub fn deliver(&self, header: &Header, data: Data<'_>) -> Result<Delivery> {
        let network = self.network;
        let flow = header.flow;
        let mut failure = None;
        let mut to_binding = |binding: Binding| {
            let outcome = self.deliver_to(header, data, Some(&binding));
            failure = failure.or(outcome.err().filter(|errno| !matches!(*errno, ECONNREFUSED | ENOENT | EPROTOTYPE)));
            outcome.is_ok()
        };
        match network.subnet.scope(flow.to.ip) {
            Scope::Broadcast => find::for_each_hearing(network, flow, to_binding),
            Scope::Multicast => find::for_each_joined(network, flow, |binding| {
                let [over_v4, over_v6] = self.loops;
                let loops = if flow.to.ip.is_ipv4() { over_v4 } else { over_v6 };
                let leaves = !network.is_lan() || reach_of_group(flow.to.ip) != Some(INTERFACE_LOCAL);
                let is_own = binding.host(network.subnet) == Some(network.settings.host);
                if is_own && loops || !is_own && leaves {
                    to_binding(binding);
                }
            }),
            _ => return self.deliver_unicast(header, data),
        }
        .map_err(|errno| network.directory().blame(errno))?;
        failure.map_or(Ok(Delivery::Sent), Err)
    }

    fn deliver_unicast(&self, header: &Header, data: Data<'_>) -> Result<Delivery> {
        let network = self.network;
        let flow = header.flow;
        let generation = Generation::read(network.directory(), flow.to.port, Access::Write);
        let delivery = if relay::judges_datagrams(network) {
            // No route is remembered, so that each datagram comes this way.
            let found = find::receiver(network, Protocol::Udp, flow, Care::Sure)
                .map_err(|errno| network.directory().blame(errno))?;
            match self.deliver_to(header, data, found.map(|found| found.binding).as_ref()) {
                Err(ECONNREFUSED | ENOENT) => None,
                Err(EPROTOTYPE) => Some(Delivery::Quic),
                outcome => Some(outcome?),
            }
        } else {
            self.deliver_now(header, data, generation)?
        };
        delivery.map_or_else(|| self.unclaimed(header, data), Ok)
    }

    /// Gives a unicast datagram to the socket that has its port. `None` if there is no such socket.
    fn deliver_now(&self, header: &Header, data: Data<'_>, generation: Option<Generation>) -> Result<Option<Delivery>> {
        let network = self.network;
        let flow = header.flow;
        let look = |care| {
            let Some(found) = find::receiver(network, Protocol::Udp, flow, care)? else { return Ok(None) };
            let route = Route::to(&found.binding);
            let behind = overflow::exists(network, found.binding.name)?;
            // A route has no room for the host of an address that can move.
            let has_moved = found.binding.host(network.subnet) != network.subnet.owner(flow.to.ip);
            if let Some(generation) = generation.filter(|_| !behind && !has_moved) {
                route::remember(network, flow, &generation, route, found.by_source);
            }
            Ok(Some((route, behind)))
        };
        let remembered = generation.and_then(|generation| route::remembered(network, flow, &generation));
        for found in [Ok(remembered.map(|route| (route, false)))]
            .into_iter()
            .chain([Care::Quick, Care::Sure].into_iter().map(look))
        {
            let Some((route, behind)) = found.map_err(|errno| network.directory().blame(errno))? else { continue };
            match self.hand_over(header, data, route, behind) {
                Err(ECONNREFUSED | ENOENT) => {}
                Err(EPROTOTYPE) => return Ok(Some(Delivery::Quic)),
                outcome => return outcome.map(|()| Some(Delivery::Sent)),
            }
        }
        Ok(None)
    }

    fn offer(&self, header: &Header, data: Data<'_>, receiver: Option<&Binding>) -> Result<Answer> {
        let topic = if self.hears_refusals { Topic::WatchedDatagram } else { Topic::Datagram };
        relay::offer(self.network, topic, header, receiver, data)
    }

    /// Hands a datagram to `receiver`, unless a fault strikes it. `ECONNREFUSED` if it finds nobody.
    fn deliver_to(&self, header: &Header, data: Data<'_>, receiver: Option<&Binding>) -> Result<Delivery> {
        let network = self.network;
        let to = header.flow.to;
        let leaves_network = || network.leads_to_lab(to) || !network.has(to.ip);
        let goes_around = receiver.map_or_else(leaves_network, |it| it.traits.contains(Traits::ORIGINAL));
        let is_judged = !goes_around && relay::judges_datagrams(network);
        match (if is_judged { self.offer(header, data, receiver)? } else { Answer::Pass }, receiver) {
            (Answer::Pass, Some(binding)) => self
                .hand_over(header, data, Route::to(binding), overflow::exists(network, binding.name)?)
                .map(|()| Delivery::Sent),
            (Answer::Pass, None) => Err(ECONNREFUSED),
            (Answer::Refused, _) => Ok(Delivery::Refused),
            _ => Ok(Delivery::Sent),
        }
    }

    /// A datagram for a port that no program has is refused. On a LAN it may be the lab's, or vanish behind the gateway.
    #[cold]
    fn unclaimed(&self, header: &Header, data: Data<'_>) -> Result<Delivery> {
        let network = self.network;
        if network.leads_to_lab(header.flow.to) {
            let answer = self.offer(header, data, None)?;
            return Ok(if answer == Answer::Taken { Delivery::Sent } else { Delivery::Refused });
        }
        network.directory().check()?;
        Ok(if network.is_lan() && !network.has(header.flow.to.ip) { Delivery::Sent } else { Delivery::Refused })
    }

    /// `behind` says that earlier datagrams wait in the receiver's overflow.
    fn hand_over(&self, header: &Header, data: Data<'_>, route: Route, behind: bool) -> Result<()> {
        let network = self.network;
        let name = route.reach.name;
        let bare = || one_shot::send_from(network, network.fd, data, name);
        // A receiver that is really connected admits only its peer, and with no descriptor at all there is no one-shot
        // sender.
        let or_bare = |outcome| if matches!(outcome, Err(EPERM | EMFILE | ENFILE)) { bare() } else { outcome };
        let by_one_shot = || or_bare(one_shot::send(network, header, data, name));
        let outcome = match (route.original, self.can_go_bare(header, data.len(), route)) {
            (true, true) => bare(),
            (true, false) => {
                or_bare(limits::despite(None, || send_under_plain_name(network, header.flow.from, data, name)))
            }
            _ if behind => Err(EAGAIN),
            // The lack of room may be the sender's own.
            (false, true) => bare().or_else(|errno| if errno == EAGAIN { by_one_shot() } else { Err(errno) }),
            (false, false) => by_one_shot(),
        };
        match outcome {
            Err(EAGAIN) if !route.original => overflow::spill(network, name, header, data),
            Err(EAGAIN) => {
                log!(WARN, "send", "dropped a datagram: the C original at {} reads too slowly", header.flow.to);
                Ok(())
            }
            Err(EPERM | EPIPE) => Ok(()),
            outcome => outcome,
        }
    }
}

/// Delivers a datagram that the lab has held or made. A copy of a broadcast or multicast is for one `receiver`.
pub fn arrive(network: Network, header: &Header, data: Data<'_>, receiver: Option<Name>) -> Result<Delivery> {
    // No header can be read from this name and capture, so every datagram goes by a one-shot sender.
    let name = Name { protocol: Protocol::Udp, place: Place::Other(Family::V4.wildcard()), port: 0, slot: 0 };
    let sender =
        Sender { network, name, capture: ERROR_WAKEUP, largest_bare: 0, hears_refusals: false, loops: [true; 2] };
    signal_free::run(|| match receiver {
        Some(name) => {
            let route = Route { reach: Reach { name, wildcard: false, dual: false }, original: false };
            sender.hand_over(header, data, route, overflow::exists(network, name)?).map(|()| Delivery::Sent)
        }
        None => {
            let generation = Generation::read(network.directory(), header.flow.to.port, Access::Write);
            sender.deliver_now(header, data, generation).map(|delivery| delivery.unwrap_or(Delivery::Refused))
        }
    })
}

/// Tells the sender of a datagram over `flow` that it was refused. `start` is the datagram's first bytes.
pub fn report_refusal(network: Network, flow: Flow, start: Data<'_>) {
    // A socket looks for the word when its port has changed, and may be woken before it would see a later change.
    generation::advance(network.directory(), flow.from.port);
    let _ = arrive(network, &Header::plain(flow.reversed(), REFUSAL), start, None);
    generation::advance_known(network.directory(), flow.from.port);
}

/// The C original reads no header, but it ignores a slot, so a one-shot sender can borrow the source's name.
fn send_under_plain_name(network: Network, Address { ip, port }: Address, data: Data<'_>, to: Name) -> Result<()> {
    let host = network.subnet.owner(ip).unwrap_or(network.settings.host);
    let directory = network.directory();
    let one_shot = socket::helper(libc::SOCK_DGRAM)?;
    for slot in (0x8000..=u16::MAX).rev() {
        let file = Name { protocol: Protocol::Udp, place: Place::Host(host, to.family()), port, slot }.file();
        match directory.reach(*one_shot, &file, socket::bind) {
            Err(EADDRINUSE) => {}
            bound => {
                return bound
                    .and_then(|()| (one_shot::send_from(network, *one_shot, data, to), directory.remove(&file)).0);
            }
        }
    }
    Err(EADDRINUSE)
}

/// Makes the socket at `name` readable, so that a program waiting for it comes to see its pending error.
pub fn post_error_wakeup(network: Network, name: Name) {
    let own = name.address(network.subnet);
    let _ = signal_free::run(|| {
        one_shot::send(network, &Header::plain(Flow { from: own, to: own }, ERROR_WAKEUP), Data::of(&[]), name)
    });
}
