//! Getting a datagram to its receivers without ever waiting for one.
//!
//! A datagram goes bare from the sender's own socket when that socket's name tells the receiver all about it.
//! Otherwise a courier takes it: a short-lived socket whose abstract name is the envelope.

use wire::label::{self, CaptureId, Envelope};
use wire::{Address, Flow, Name, Place, Protocol, Scope};

use super::route::Route;
use super::{Network, bell};
use crate::sys::errno::{EACCES, EADDRINUSE, EAGAIN, ECONNREFUSED, EMFILE, ENFILE, ENOENT, EPERM, EPIPE, EPROTOTYPE};
use crate::sys::socket::{self, UnixAddress};
use crate::sys::user::Data;
use crate::sys::{Fd, OwnedFd, Result, process};

/// In an envelope's `capture`, marks an empty datagram that only wakes its receiver to a pending error.
pub const NOTICE: CaptureId = CaptureId::MAX;

pub struct Datagram<'a> {
    pub envelope: Envelope,
    pub data: Data<'a>,
    /// The sending socket, its name, and the capture that its name speaks of.
    pub fd: Fd,
    pub name: Name,
    pub named_capture: CaptureId,
    /// Too large to charge to the sending socket.
    pub bulky: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// Queued, or dropped as UDP may be.
    Sent,
    /// Nobody has the port.
    Refused,
    /// The port belongs to a QUIC socket.
    Quic,
}

pub(super) fn courier(envelope: &Envelope) -> Result<OwnedFd> {
    let courier = socket::helper(libc::SOCK_DGRAM)?;
    courier.bind(&UnixAddress::new(&label::courier(envelope, process::random()))).map(|()| courier)
}

impl Network {
    #[inline]
    pub(super) fn send_to(self, from: Fd, data: Data<'_>, to: Name) -> Result<()> {
        self.directory().entry(&to.file())?.reach(|address| from.send_to(data, address))
    }

    #[inline]
    fn can_go_bare(self, datagram: &Datagram<'_>, route: Route) -> bool {
        let assumed = Envelope::plain(route.reach.assume(self.subnet, datagram.name), datagram.named_capture);
        match route.original {
            true => datagram.name.address(self.subnet) == datagram.envelope.flow.from,
            false => assumed == datagram.envelope && !datagram.bulky,
        }
    }

    /// The steady state: one system call to a remembered receiver. Fails if it takes more than that. On success it
    /// gives the receiver's address, if that can be kept, and the bell until whose ringing it holds.
    #[inline]
    pub fn deliver_quickly(self, datagram: &Datagram<'_>) -> Result<Option<(UnixAddress, u32)>> {
        let flow = datagram.envelope.flow;
        let bell = bell::read(flow.to.port).ok_or(EAGAIN)?;
        let route =
            self.remembered_route(flow, bell).filter(|&route| self.can_go_bare(datagram, route)).ok_or(EAGAIN)?;
        let receiver = self.directory().entry(&route.reach.name.file())?;
        receiver.reach(|address| datagram.fd.send_to(datagram.data, address))?;
        Ok(receiver.lasting_address().map(|address| (address, bell)))
    }

    pub fn deliver(self, datagram: &Datagram<'_>) -> Result<Delivery> {
        let flow = datagram.envelope.flow;
        let to_member =
            |member: wire::Member| self.hand_over(datagram, Route::to(&member), self.has_backlog(member.name)).is_ok();
        match self.subnet.scope(flow.to.ip) {
            Scope::Broadcast => self.for_each_hearing(flow, to_member),
            Scope::Multicast => self.for_each_joined(flow, |member| _ = to_member(member)),
            _ => return self.deliver_unicast(datagram),
        }
        Ok(Delivery::Sent)
    }

    fn deliver_unicast(self, datagram: &Datagram<'_>) -> Result<Delivery> {
        let flow = datagram.envelope.flow;
        let bell = bell::read(flow.to.port);
        let look = |verify| {
            let found = self.find(Protocol::Udp, flow, verify)?;
            let (route, backlog) = (Route::to(&found.member), self.has_backlog(found.member.name));
            if let Some(bell) = bell.filter(|_| !backlog) {
                self.remember_route(flow, bell, route, found.by_source);
            }
            Some((route, backlog))
        };
        let remembered = bell.and_then(|bell| self.remembered_route(flow, bell)).map(|route| (route, false));
        for (route, backlog) in remembered.into_iter().chain([false, true].into_iter().map_while(look)) {
            match self.hand_over(datagram, route, backlog) {
                Err(ECONNREFUSED | ENOENT) => {}
                Err(EPROTOTYPE) => return Ok(Delivery::Quic),
                outcome => return outcome.map(|()| Delivery::Sent),
            }
        }
        self.directory().check().map(|()| Delivery::Refused)
    }

    fn hand_over(self, datagram: &Datagram<'_>, route: Route, backlog: bool) -> Result<()> {
        let (name, data) = (route.reach.name, datagram.data);
        let bare = || self.send_to(datagram.fd, data, name);
        // A receiver that is really connected admits only its peer, and with no descriptor free there is no courier.
        let or_bare = |outcome| if matches!(outcome, Err(EPERM | EMFILE | ENFILE)) { bare() } else { outcome };
        let by_courier = || or_bare(courier(&datagram.envelope).and_then(|courier| self.send_to(*courier, data, name)));
        let outcome = match (route.original, self.can_go_bare(datagram, route)) {
            (true, true) => bare(),
            (true, false) => or_bare(self.send_under_plain_name(datagram, name)),
            _ if backlog => Err(EAGAIN),
            // The lack of room may be the sender's own.
            (false, true) => bare().or_else(|errno| if errno == EAGAIN { by_courier() } else { Err(errno) }),
            (false, false) => by_courier(),
        };
        match outcome {
            Err(EAGAIN) if !route.original => self.spill(name, &datagram.envelope, data),
            Err(EAGAIN | EPERM | EPIPE | EACCES) => Ok(()),
            outcome => outcome,
        }
    }

    /// The C original reads no envelope, but it ignores a slot, so a courier can borrow the source's name.
    fn send_under_plain_name(self, datagram: &Datagram<'_>, to: Name) -> Result<()> {
        let Address { ip, port } = datagram.envelope.flow.from;
        let host = self.subnet.owner(ip).unwrap_or(self.settings.host);
        let courier = socket::helper(libc::SOCK_DGRAM)?;
        for slot in (0x8000..=u16::MAX).rev() {
            let name = Name { protocol: Protocol::Udp, place: Place::Host(host, to.family()), port, slot };
            let file = self.directory().entry(&name.file())?;
            match file.reach(|address| courier.bind(address)) {
                Err(EADDRINUSE) => {}
                bound => return bound.and_then(|()| (self.send_to(*courier, datagram.data, to), file.remove()).0),
            }
        }
        Ok(())
    }

    /// Makes the socket at `name` readable, so that a program waiting for it comes to see its pending error.
    pub fn wake(self, name: Name) {
        let own = name.address(self.subnet);
        let notice = courier(&Envelope::plain(Flow { from: own, to: own }, NOTICE));
        let _ = notice.and_then(|courier| self.send_to(*courier, Data::of(&[]), name));
    }
}
