//! Asking the relay, in a network that has one. All rules of faults are its own.

use core::sync::atomic::Ordering::Relaxed;

use wire::label::Envelope;
use wire::relay::{Answer, CONTROL, Fate, Patience, Request, Topic};
use wire::{Flow, Host, Member};

use super::service::Service;
use super::{Network, hints};
use crate::sys::Result;
use crate::sys::errno::{EAGAIN, ECONNREFUSED, ENOBUFS};
use crate::sys::user::Data;

const RELAY: Service = Service { file: CONTROL, kind: libc::SOCK_SEQPACKET, title: "the relay of swrap run --faults" };

/// In a network without one, this makes no system call once the process has the hints.
#[inline]
pub fn is_on(network: Network) -> bool {
    let hinted = hints::known(network.directory()).map(|hints| hints.relayed.load(Relaxed) != 0);
    hinted != Some(false) && has_socket(network).unwrap_or(hinted.is_some())
}

/// The hints may hold anything, so the directory has the last word.
#[cold]
fn has_socket(network: Network) -> Result<bool> {
    network.directory().status(CONTROL.as_bytes()).map(|file| file.is_some())
}

fn request(network: Network, topic: Topic, envelope: Envelope, target: Option<&Member>) -> Request {
    let (subnet, flow) = (network.subnet, envelope.flow);
    let to = target.and_then(|member| member.host(subnet)).or(subnet.owner(flow.to.ip));
    let hosts = [subnet.owner(flow.from.ip), to].map(|host| host.map_or(0, Host::number));
    Request { topic, envelope, hosts, target: target.map(|member| member.name), patience: Patience::default() }
}

fn ask(network: Network, request: &Request, payload: Data<'_>) -> Result<Answer> {
    let (mut answer, enclosed) = ([0], (request.topic == Topic::Dial).then_some(network.fd));
    RELAY.ask(network, &request.encode(), payload, enclosed, &mut answer)?;
    Some(Answer::decode(u8::from_le_bytes(answer))).filter(|&answer| answer != Answer::Failed).ok_or(ENOBUFS)
}

/// Has the relay connect the socket. `EAGAIN` while the handshake is under way.
#[cold]
pub fn dial(network: Network, flow: Flow, listener: Option<&Member>) -> Result<()> {
    match ask(network, &request(network, Topic::Dial, Envelope::plain(flow, 0), listener), Data::of(&[]))? {
        Answer::Taken => Ok(()),
        Answer::Wait => Err(EAGAIN),
        _ => Err(ECONNREFUSED),
    }
}

/// What is to become of a datagram for `receiver`.
#[cold]
pub(super) fn offer(
    network: Network,
    envelope: &Envelope,
    receiver: Option<&Member>,
    data: Data<'_>,
) -> Result<Answer> {
    ask(network, &request(network, Topic::Datagram, *envelope, receiver), data)
}

#[cold]
pub fn tell_patience(network: Network, flow: Flow, patience: Patience) {
    let request = Request { patience, ..request(network, Topic::Patience, Envelope::plain(flow, 0), None) };
    let _ = ask(network, &request, Data::of(&[]));
}

/// Why the connection of `flow` has hung up. A relay that has died has reset them all.
#[cold]
pub fn fate(network: Network, flow: Flow) -> Fate {
    match ask(network, &request(network, Topic::Fate, Envelope::plain(flow, 0), None), Data::of(&[])) {
        Ok(Answer::Ended(fate)) => fate,
        _ => Fate::Reset,
    }
}
