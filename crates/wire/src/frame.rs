//! The IP, TCP and UDP headers that stand before a payload in the capture.

use core::net::IpAddr;

use bitflags::bitflags;
use etherparse::{IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv6Header, TcpHeader, UdpHeader};

use crate::address::mapped;
use crate::label::Envelope;
use crate::{Buffer, Family};

/// The most that the headers of one packet take.
pub const MOST_HEADERS: usize = 68;
pub type Headers = Buffer<MOST_HEADERS>;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Control: u8 {
        const FIN = 1;
        const SYN = 2;
        const RST = 4;
        const PSH = 8;
        const ACK = 16;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub control: Control,
    pub sequence: u32,
    pub acknowledged: u32,
}

/// The payload of a TCP segment that fills a packet of `mtu` bytes.
pub fn segment_size(mtu: u16, family: Family) -> u16 {
    mtu.saturating_sub(if family == Family::V4 { 40 } else { 60 })
}

/// The largest UDP payload.
pub fn largest_datagram(family: Family) -> usize {
    if family == Family::V4 { 65507 } else { 65527 }
}

/// `None` if the payload is too large for one packet.
pub fn tcp(envelope: &Envelope, segment: Segment, mtu: u16, payload: &[u8]) -> Option<Headers> {
    let (flow, has) = (envelope.flow, |control| segment.control.contains(control));
    let window = if has(Control::RST) { 0 } else { u16::MAX };
    let mut header = TcpHeader::new(flow.from.port, flow.to.port, segment.sequence, window);
    header.acknowledgment_number = segment.acknowledged;
    (header.fin, header.syn, header.rst) = (has(Control::FIN), has(Control::SYN), has(Control::RST));
    (header.psh, header.ack) = (has(Control::PSH), has(Control::ACK));
    if header.syn {
        // The segment size, and the largest window scale, so that no write seems to fill the window.
        let [high, low] = segment_size(mtu, flow.to.family()).to_be_bytes();
        header.set_options_raw(&[2, 4, high, low, 1, 3, 3, 14]).ok()?;
    }
    header.checksum = match (flow.from.ip, flow.to.ip) {
        (IpAddr::V4(from), IpAddr::V4(to)) => header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload),
        (from, to) => header.calc_checksum_ipv6_raw(mapped(from).octets(), mapped(to).octets(), payload),
    }
    .ok()?;
    ip(envelope, IpNumber::TCP, &header.to_bytes(), payload)
}

/// `None` if the payload is too large for one packet.
pub fn udp(envelope: &Envelope, payload: &[u8]) -> Option<Headers> {
    let (flow, length) = (envelope.flow, (payload.len() + UdpHeader::LEN).try_into().ok()?);
    let mut header = UdpHeader { source_port: flow.from.port, destination_port: flow.to.port, length, checksum: 0 };
    header.checksum = match (flow.from.ip, flow.to.ip) {
        (IpAddr::V4(from), IpAddr::V4(to)) => header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload),
        (from, to) => header.calc_checksum_ipv6_raw(mapped(from).octets(), mapped(to).octets(), payload),
    }
    .ok()?;
    ip(envelope, IpNumber::UDP, &header.to_bytes(), payload)
}

fn ip(envelope: &Envelope, protocol: IpNumber, transport: &[u8], payload: &[u8]) -> Option<Headers> {
    let len = (transport.len() + payload.len()).try_into().ok()?;
    let mut headers = match (envelope.flow.from.ip, envelope.flow.to.ip) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut header = Ipv4Header::new(len, envelope.hops, protocol, from.octets(), to.octets()).ok()?;
            header.dscp = IpDscp::try_new(envelope.class >> 2).ok()?;
            header.ecn = IpEcn::try_new(envelope.class & 3).ok()?;
            header.header_checksum = header.calc_header_checksum();
            Headers::of(&header.to_bytes())
        }
        (from, to) => {
            let header = Ipv6Header {
                traffic_class: envelope.class,
                payload_length: len,
                next_header: protocol,
                hop_limit: envelope.hops,
                source: mapped(from).octets(),
                destination: mapped(to).octets(),
                ..Default::default()
            };
            Headers::of(&header.to_bytes())
        }
    };
    Some(*headers.put(transport))
}
