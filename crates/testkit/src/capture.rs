//! Reading a capture back. Every packet must parse and have correct checksums.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use etherparse::{NetSlice, SlicedPacket, TcpHeader, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;

#[derive(Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub hops: u8,
    /// `None` for UDP.
    pub tcp: Option<TcpHeader>,
    pub payload: Vec<u8>,
}

impl Packet {
    /// The TCP flags other than ACK and PSH, as letters.
    pub fn signal(&self) -> String {
        let flags = self.tcp.iter().flat_map(|tcp| [(tcp.syn, 'S'), (tcp.fin, 'F'), (tcp.rst, 'R')]);
        flags.filter(|flag| flag.0).map(|flag| flag.1).collect()
    }
}

/// The Internet checksum of `parts`, which is 0 when they hold a correct one.
fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let sum: u64 = words.map(|word| u64::from(word[0]) << 8 | u64::from(word.get(1).copied().unwrap_or(0))).sum();
    (sum % 0xffff) as u16
}

pub fn parse(bytes: &[u8]) -> Packet {
    let sliced = SlicedPacket::from_ip(bytes).unwrap();
    let (from, to, hops, addresses, carried): (IpAddr, IpAddr, _, _, _) = match sliced.net.as_ref().unwrap() {
        NetSlice::Ipv4(ip) => {
            assert_eq!(checksum(&[ip.header().slice()]), 0, "IP checksum");
            (
                ip.header().source().into(),
                ip.header().destination().into(),
                ip.header().ttl(),
                &bytes[12..20],
                ip.payload(),
            )
        }
        NetSlice::Ipv6(ip) => (
            ip.header().source().into(),
            ip.header().destination().into(),
            ip.header().hop_limit(),
            &bytes[8..40],
            ip.payload(),
        ),
        other => panic!("not IP: {other:?}"),
    };
    let len = (carried.payload.len() as u16).to_be_bytes();
    assert_eq!(checksum(&[addresses, &[0, carried.ip_number.0], &len, carried.payload]), 0, "transport checksum");
    let (ports, tcp, payload) = match sliced.transport.unwrap() {
        TransportSlice::Tcp(tcp) => {
            ((tcp.source_port(), tcp.destination_port()), Some(tcp.to_header()), tcp.payload().to_vec())
        }
        TransportSlice::Udp(udp) => ((udp.source_port(), udp.destination_port()), None, udp.payload().to_vec()),
        other => panic!("neither TCP nor UDP: {other:?}"),
    };
    Packet { from: (from, ports.0).into(), to: (to, ports.1).into(), hops, tcp, payload }
}

/// Calls `visit` with each packet, to the very end of the file.
pub fn for_each(path: impl AsRef<Path>, mut visit: impl FnMut(Packet)) {
    let mut reader = PcapReader::new(std::fs::File::open(path).unwrap()).unwrap();
    assert_eq!(reader.header().datalink, DataLink::RAW);
    while let Some(record) = reader.next_packet() {
        visit(parse(record.unwrap().data()));
    }
}

/// All packets. Each TCP segment must begin where the one before it ended, and acknowledge all that came back.
pub fn read(path: impl AsRef<Path>) -> Vec<Packet> {
    let (mut packets, mut next) = (Vec::new(), HashMap::new());
    for_each(path, |packet| packets.push(packet));
    for (packet, tcp) in packets.iter().filter_map(|packet| Some((packet, packet.tcp.as_ref()?))) {
        let end = tcp.sequence_number.wrapping_add(packet.payload.len() as u32 + u32::from(tcp.syn || tcp.fin));
        let expected = next.insert((packet.from, packet.to), end);
        assert!(tcp.syn || tcp.rst || expected == Some(tcp.sequence_number), "out of sequence: {packet:?}");
        assert!(
            !tcp.ack || next.get(&(packet.to, packet.from)) == Some(&tcp.acknowledgment_number),
            "bad ack: {packet:?}"
        );
    }
    packets
}

/// The payload of all packets to `port`, joined.
pub fn payload_to(packets: &[Packet], port: u16) -> Vec<u8> {
    packets.iter().filter(|packet| packet.to.port() == port).flat_map(|packet| packet.payload.clone()).collect()
}

/// The SYNs, FINs and resets, in order.
pub fn signals(packets: &[Packet]) -> String {
    packets.iter().map(Packet::signal).collect()
}
