//! Asking the relay, in a network that has one. All rules of faults are its own.

use core::sync::atomic::Ordering::Relaxed;

use wire::label::Header;
use wire::relay::{Answer, CONTROL, CloseReason, Request, Timeouts, Topic};
use wire::{Binding, Flow, Host};

use super::service::Service;
use super::{Network, shared_state};
use crate::sys::Result;
use crate::sys::errno::{EAGAIN, ECONNREFUSED, ENOBUFS};
use crate::sys::user::Data;

const RELAY: Service = Service { file: CONTROL, kind: libc::SOCK_SEQPACKET, title: "the relay of swrap run --faults" };

/// In a network without one, this makes no system call once the process has the shared state.
#[inline]
pub fn is_on(network: Network) -> bool {
    let flagged = shared_state::known(network.directory()).map(|shared_state| shared_state.relayed.load(Relaxed) != 0);
    flagged != Some(false) && has_socket(network).unwrap_or(flagged.is_some())
}

/// The shared state may hold anything, so the directory has the last word.
#[cold]
fn has_socket(network: Network) -> Result<bool> {
    network.directory().status(CONTROL.as_bytes()).map(|file| file.is_some())
}

fn request(network: Network, topic: Topic, header: Header, target: Option<&Binding>) -> Request {
    let subnet = network.subnet;
    let flow = header.flow;
    let to = target.and_then(|binding| binding.host(subnet)).or(subnet.owner(flow.to.ip));
    let hosts = [subnet.owner(flow.from.ip), to].map(|host| host.map_or(0, Host::number));
    Request { topic, header, hosts, target: target.map(|binding| binding.name), timeouts: Timeouts::default() }
}

fn ask(network: Network, request: &Request, payload: Data<'_>) -> Result<Answer> {
    let mut answer = [0];
    let enclosed = (request.topic == Topic::Dial).then_some(network.fd);
    RELAY.ask(network, &request.encode(), payload, enclosed, &mut answer)?;
    Some(Answer::decode(u8::from_le_bytes(answer))).filter(|&answer| answer != Answer::Failed).ok_or(ENOBUFS)
}

/// Has the relay connect the socket. `EAGAIN` while the handshake is under way.
#[cold]
pub fn dial(network: Network, flow: Flow, listener: Option<&Binding>) -> Result<()> {
    match ask(network, &request(network, Topic::Dial, Header::plain(flow, 0), listener), Data::of(&[]))? {
        Answer::Taken => Ok(()),
        Answer::Wait => Err(EAGAIN),
        _ => Err(ECONNREFUSED),
    }
}

/// What is to become of a datagram for `receiver`.
#[cold]
pub(super) fn offer(network: Network, header: &Header, receiver: Option<&Binding>, data: Data<'_>) -> Result<Answer> {
    ask(network, &request(network, Topic::Datagram, *header, receiver), data)
}

#[cold]
pub fn tell_timeouts(network: Network, flow: Flow, timeouts: Timeouts) {
    let request = Request { timeouts, ..request(network, Topic::Timeouts, Header::plain(flow, 0), None) };
    let _ = ask(network, &request, Data::of(&[]));
}

/// Why the connection of `flow` has hung up. A relay that has died has reset them all.
#[cold]
pub fn close_reason(network: Network, flow: Flow) -> CloseReason {
    match ask(network, &request(network, Topic::CloseReason, Header::plain(flow, 0), None), Data::of(&[])) {
        Ok(Answer::Ended(close_reason)) => close_reason,
        _ => CloseReason::Reset,
    }
}
