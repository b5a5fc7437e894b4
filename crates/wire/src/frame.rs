//! The records of a capture: pcap's own headers, and the IP, TCP and UDP headers that stand before a payload.

use core::net::IpAddr;
use core::time::Duration;

use bitflags::bitflags;

use crate::address::mapped;
use crate::label::Header;
use crate::{Buffer, Family, Flow};

pub const FILE_HEADER_LEN: usize = 24;
const RECORD_HEADER_LEN: usize = 16;
/// The most that the headers of one record take.
pub const MOST_HEADERS: usize = RECORD_HEADER_LEN + 68;
pub type Headers = Buffer<MOST_HEADERS>;

const ICMP: u8 = 1;
const ICMP_V6: u8 = 58;
const TCP: u8 = 6;
const UDP: u8 = 17;
/// Microsecond times, in the machine's byte order.
const MAGIC: u32 = 0xa1b2_c3d4;
const RAW_IP: u32 = 101;

bitflags! {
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

/// What the headers need to know of a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload {
    len: usize,
    sum: u64,
}

impl Payload {
    /// The Internet checksum is the same in either byte order, so this adds the words as they lie. Halves of 32-bit
    /// words go into sums of their own, which is the form that compilers turn into vector code.
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Self {
        let (blocks, rest) = bytes.as_chunks::<64>();
        let mut sum = 0;
        // So many blocks cannot overflow a lane.
        for run in blocks.chunks(1 << 14) {
            let mut whole = [0_u32; 16];
            let mut high = [0_u32; 16];
            for block in run {
                for ((whole, high), word) in whole.iter_mut().zip(&mut high).zip(block.as_chunks().0) {
                    let word = u32::from_le_bytes(*word);
                    (*whole, *high) = (whole.wrapping_add(word), high.wrapping_add(word >> 16));
                }
            }
            sum += whole
                .iter()
                .zip(high)
                .map(|(whole, high)| u64::from(whole.wrapping_sub(high << 16).wrapping_add(high)))
                .sum::<u64>();
        }
        Self { len: bytes.len(), sum: sum + short_sum(rest) }
    }
}

#[inline(always)]
fn short_sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    words.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum::<u64>() + last
}

#[inline(always)]
fn checksum(mut sum: u64) -> [u8; 2] {
    while sum >> 16 != 0 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!sum as u16).to_le_bytes()
}

pub fn file_header() -> Buffer<FILE_HEADER_LEN> {
    const LONGEST_PACKET: u32 = 1 << 18;
    let mut header = Buffer::of(&MAGIC.to_ne_bytes());
    *header
        .put(&2_u16.to_ne_bytes())
        .put(&4_u16.to_ne_bytes())
        .put(&[0; 8])
        .put(&LONGEST_PACKET.to_ne_bytes())
        .put(&RAW_IP.to_ne_bytes())
}

/// Whether our records can follow this start of a file.
pub fn suits(header: &[u8]) -> bool {
    header.len() == FILE_HEADER_LEN
        && header.starts_with(&MAGIC.to_ne_bytes())
        && header.ends_with(&RAW_IP.to_ne_bytes())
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
#[inline]
pub fn tcp(time: Duration, header: &Header, segment: Segment, mtu: u16, payload: Payload) -> Option<Headers> {
    // A SYN has the segment size, and the largest window scale, so that no write seems to fill the window.
    let [high, low] = segment_size(mtu, header.flow.to.family()).to_be_bytes();
    let options = [2, 4, high, low, 1, 3, 3, 14];
    let options: &[u8] = if segment.control.contains(Control::SYN) { &options } else { &[] };
    let window = if segment.control.contains(Control::RST) { 0 } else { 0xff };
    let mut front = ports::<16>(header);
    front.put(&segment.sequence.to_be_bytes()).put(&segment.acknowledged.to_be_bytes());
    front.put(&[(20 + options.len() as u8) << 2, segment.control.bits(), window, window]);
    let (mut headers, sum) = ip(time, header, TCP, 20 + options.len() + payload.len)?;
    Some(
        *headers
            .put(&front)
            .put(&checksum(sum + short_sum(&front) + short_sum(options) + payload.sum))
            .put(&[0; 2])
            .put(options),
    )
}

/// `None` if the payload is too large for one packet.
#[inline]
pub fn udp(time: Duration, header: &Header, payload: Payload) -> Option<Headers> {
    if (header.flow.from.port == 0 || header.flow.to.port == 0)
        && let Some(headers) = icmp(time, header, payload)
    {
        return Some(headers);
    }
    let (mut headers, sum) = ip(time, header, UDP, 8 + payload.len)?;
    let mut front = ports::<6>(header);
    let sum = checksum(sum + short_sum(front.put(&(8 + payload.len as u16).to_be_bytes())) + payload.sum);
    // To UDP, 0 means that there is no checksum.
    Some(*headers.put(&front).put(&if sum == [0; 2] { [0xff; 2] } else { sum }))
}

/// The headers of a packet that holds an ICMP message, and the sum that its checksum begins with.
fn icmp_start(time: Duration, header: &Header, len: usize) -> Option<(Headers, u64)> {
    match header.flow.to.family() {
        Family::V4 => ip(time, header, ICMP, len).map(|(headers, _)| (headers, 0)),
        Family::V6 => ip(time, header, ICMP_V6, len),
    }
}

/// The checksum of an ICMP message in which that field is 0.
pub fn icmp_checksum(flow: Flow, message: &[u8]) -> [u8; 2] {
    let start = icmp_start(Duration::ZERO, &Header::plain(flow, 0), message.len());
    checksum(start.map_or(0, |(_, sum)| sum) + short_sum(message))
}

/// An echo message travels as a datagram to or from port 0. `None` for a payload that is no such message.
#[cold]
fn icmp(time: Duration, header: &Header, payload: Payload) -> Option<Headers> {
    let (headers, sum) = icmp_start(time, header, payload.len)?;
    (checksum(sum + payload.sum) == [0; 2]).then_some(headers)
}

#[inline(always)]
fn ports<const N: usize>(header: &Header) -> Buffer<N> {
    *Buffer::of(&header.flow.from.port.to_be_bytes()).put(&header.flow.to.port.to_be_bytes())
}

/// The record's and the IP header for `len` bytes of `protocol`, and the sum of its pseudo-header.
#[inline(always)]
fn ip(time: Duration, header: &Header, protocol: u8, len: usize) -> Option<(Headers, u64)> {
    let (Header { flow, hops, class, .. }, [high, low]) = (*header, u16::try_from(len).ok()?.to_be_bytes());
    let record = |whole: usize| {
        let mut headers = Headers::of(&(time.as_secs() as u32).to_ne_bytes());
        *headers
            .put(&time.subsec_micros().to_ne_bytes())
            .put(&(whole as u32).to_ne_bytes())
            .put(&(whole as u32).to_ne_bytes())
    };
    let pseudo = short_sum(&[0, protocol, high, low]);
    Some(match (flow.from.ip, flow.to.ip) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            const DO_NOT_FRAGMENT: u8 = 0x40;
            let [high, low] = u16::try_from(20 + len).ok()?.to_be_bytes();
            let (front, addresses) = (
                [0x45, class, high, low, 0, 0, DO_NOT_FRAGMENT, 0, hops, protocol],
                short_sum(&from.octets()) + short_sum(&to.octets()),
            );
            (
                *record(20 + len)
                    .put(&front)
                    .put(&checksum(short_sum(&front) + addresses))
                    .put(&from.octets())
                    .put(&to.octets()),
                pseudo + addresses,
            )
        }
        (from, to) => {
            let (from, to, front) = (
                mapped(from).octets(),
                mapped(to).octets(),
                [0x60 | class >> 4, class << 4, 0, 0, high, low, protocol, hops],
            );
            (*record(40 + len).put(&front).put(&from).put(&to), pseudo + short_sum(&from) + short_sum(&to))
        }
    })
}
