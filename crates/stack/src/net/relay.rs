//! Asking the relay, in a network that has one. All rules of faults are its own.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use wire::bytes::Reader;
use wire::label::Header;
use wire::relay::{Answer, CONTROL, CloseReason, GATEWAY, Request, Topic, Tuning};
use wire::{Binding, Flow, Host};

use super::directory::{Access, Directory};
use super::service::Service;
use super::{Network, generation, shared_state};
use crate::sys::Result;
use crate::sys::errno::ENOBUFS;
use crate::sys::user::Data;

const RELAY: Service = Service { file: CONTROL, kind: libc::SOCK_SEQPACKET, title: "the relay of swrap run --faults" };
const LAB: Service = Service { file: GATEWAY, kind: libc::SOCK_SEQPACKET, title: "the LAN of swrap run --lan" };

/// What the processes of a network are to know of its relay.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Absent,
    /// No fault can strike a datagram, so senders deliver those without asking.
    StreamsOnly,
    AllTraffic,
}

/// For the relay itself. Shared state that is made later learns from the relay's socket that there is one.
#[cold]
pub fn announce(directory: Directory, presence: Presence) {
    let access = if presence == Presence::Absent { Access::Write } else { Access::Create };
    let Some(shared_state) = shared_state::current(directory, access) else { return };
    let words = [
        (&shared_state.datagrams_pass, presence == Presence::StreamsOnly),
        (&shared_state.relayed, presence != Presence::Absent),
    ];
    if words.map(|(word, holds)| word.swap(holds.into(), SeqCst) != holds.into()).contains(&true) {
        // So every sender forgets its direct routes.
        generation::advance_all(directory);
    }
}

/// Whether there may be a relay. This makes no system call once the process has the shared state.
#[inline]
pub fn may_be_on(network: Network) -> bool {
    shared_state::known(network.directory()).is_none_or(|shared_state| shared_state.relayed.load(Relaxed) != 0)
}

#[inline]
pub fn is_on(network: Network) -> bool {
    may_be_on(network) && has_socket(network)
}

/// The shared state may hold anything, so the directory has the last word.
#[cold]
fn has_socket(network: Network) -> bool {
    let directory = network.directory();
    directory.status(CONTROL.as_bytes()).map_or(shared_state::known(directory).is_some(), |file| file.is_some())
}

/// Whether each datagram must be offered to the relay.
#[inline]
pub fn judges_datagrams(network: Network) -> bool {
    let passes = || shared_state::known(network.directory()).is_some_and(|it| it.datagrams_pass.load(SeqCst) != 0);
    may_be_on(network) && !passes() && has_socket(network)
}

/// Counts datagrams that a host of a LAN has sent, for the lab's events.
#[inline(never)]
pub fn count_datagrams(directory: Directory, host: Host, count: usize) {
    let counter = shared_state::known(directory).and_then(|it| it.datagrams_sent.get(usize::from(host.number())));
    if let Some(counter) = counter {
        counter.fetch_add(count as u32, Relaxed);
    }
}

/// The host that traffic over `flow` goes to, where it would reach the socket `target`.
pub fn destination(network: Network, flow: Flow, target: Option<&Binding>) -> Option<Host> {
    let of_socket = target.and_then(|binding| binding.host(network.subnet).or(binding.bound_by));
    of_socket.or_else(|| network.holder(flow.to.ip)).or(network.subnet.owner(flow.to.ip))
}

fn request(network: Network, topic: Topic, header: Header, target: Option<&Binding>) -> Request {
    let from = network.subnet.owner(header.flow.from.ip).filter(|_| !network.is_lan()).or(Some(network.settings.host));
    let hosts = [from, destination(network, header.flow, target)].map(|host| host.map_or(0, Host::number));
    Request { topic, header, hosts, target: target.map(|binding| binding.name), tuning: Tuning::default() }
}

/// The answer, and the number that follows some.
fn ask(service: &Service, network: Network, request: &Request, payload: Data<'_>) -> Result<(Answer, u32)> {
    let mut reply = [0; 5];
    let enclosed = (request.topic == Topic::Dial).then_some(network.fd);
    match service.ask_quietly(network, (&request.encode(), payload), enclosed, &mut reply) {
        // The relay has just ended in order. It has left close flags for the connections that it cut.
        Err(_) if service.file == CONTROL && enclosed.is_none() && !is_on(network) => return Ok((Answer::Pass, 0)),
        outcome => outcome.map_err(|errno| service.blame(network, errno))?,
    };
    let mut fields = Reader(&reply);
    fields.u8().map(Answer::decode).filter(|&answer| answer != Answer::Failed).zip(fields.u32()).ok_or(ENOBUFS)
}

fn ask_about(network: Network, topic: Topic, flow: Flow) -> Result<(Answer, u32)> {
    ask(&RELAY, network, &request(network, topic, Header::plain(flow, 0), None), Data::of(&[]))
}

/// Has the relay connect the socket.
#[cold]
pub fn dial(network: Network, flow: Flow, listener: Option<&Binding>) -> Result<Answer> {
    let header = Header::plain(flow, network.settings.capture.is_some().into());
    ask(&RELAY, network, &request(network, Topic::Dial, header, listener), Data::of(&[])).map(|(answer, _)| answer)
}

/// What is to become of a datagram for `receiver`. `topic` is one of the two for datagrams.
#[cold]
pub(super) fn offer(
    network: Network,
    topic: Topic,
    header: &Header,
    receiver: Option<&Binding>,
    data: Data<'_>,
) -> Result<Answer> {
    let is_labs = receiver.is_none() && network.leads_to_lab(header.flow.to);
    let service = if is_labs { &LAB } else { &RELAY };
    ask(service, network, &request(network, topic, *header, receiver), data).map(|(answer, _)| answer)
}

#[cold]
pub fn tune(network: Network, flow: Flow, tuning: Tuning) {
    let request = Request { tuning, ..request(network, Topic::Tuning, Header::plain(flow, 0), None) };
    let _ = ask(&RELAY, network, &request, Data::of(&[]));
}

#[cold]
pub fn give_up(network: Network, flow: Flow) {
    let _ = ask_about(network, Topic::GaveUp, flow);
}

/// The answer to `Topic::Unacknowledged` or `Topic::Lingering`. `None` if the relay does not carry the connection.
#[cold]
pub fn unacknowledged(network: Network, topic: Topic, flow: Flow) -> Option<usize> {
    let (answer, count) = ask_about(network, topic, flow).ok()?;
    (answer == Answer::Taken).then_some(count as usize)
}

/// Why the connection of `flow` has hung up. A relay that has died has reset them all.
#[cold]
pub fn close_reason(network: Network, flow: Flow) -> CloseReason {
    match ask_about(network, Topic::CloseReason, flow) {
        Ok((Answer::Ended(close_reason), _)) => close_reason,
        Ok(_) => CloseReason::Closed,
        Err(_) => CloseReason::Reset,
    }
}
