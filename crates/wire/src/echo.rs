//! ICMP echo messages. On a LAN they travel as datagrams between port 0 and the port that is the socket's identifier.

use crate::frame::icmp_checksum;
use crate::{Family, Flow};

/// The types of a request and of a reply.
fn types(flow: Flow) -> [u8; 2] {
    if flow.to.family() == Family::V4 { [8, 0] } else { [128, 129] }
}

/// Fills in what the kernel would in a request over `flow`. `None` if the message is no request.
pub fn finish_request(flow: Flow, message: &mut [u8]) -> Option<()> {
    let [request, _] = types(flow);
    rewrite(message, flow, request, flow.from.port)
}

/// Turns a request that came over `flow` into its reply. `None` if the message is no request.
pub fn reply(flow: Flow, message: &mut [u8]) -> Option<()> {
    let [_, reply] = types(flow);
    rewrite(message, flow.reversed(), reply, flow.from.port)
}

fn rewrite(message: &mut [u8], flow: Flow, kind: u8, identifier: u16) -> Option<()> {
    let [request, _] = types(flow);
    let header = message.first_chunk_mut::<8>().filter(|header| header.starts_with(&[request, 0]))?;
    let [high, low] = identifier.to_be_bytes();
    let [.., sequence_high, sequence_low] = *header;
    *header = [kind, 0, 0, 0, high, low, sequence_high, sequence_low];
    let checksum = icmp_checksum(flow, message);
    message.get_mut(2..4)?.copy_from_slice(&checksum);
    Some(())
}
