//! Control messages (`cmsghdr`) as bytes, in the layout of 64-bit Linux.

use core::net::{IpAddr, Ipv4Addr};
use core::time::Duration;

use crate::address::mapped;
use crate::bytes::Reader;
use crate::{Buffer, Subnet};

const HEADER_LEN: usize = 16;

/// An `in_pktinfo` for a packet that was sent `to` one address and should be answered from `own`.
pub fn packet_info_v4(subnet: Subnet, own: IpAddr, to: IpAddr) -> Buffer<20> {
    let octets = |ip| mapped(ip).to_ipv4_mapped().unwrap_or(Ipv4Addr::UNSPECIFIED).octets();
    *Buffer::of(&subnet.interface(to).to_ne_bytes()).put(&octets(own)).put(&octets(to))
}

/// An `in6_pktinfo`.
pub fn packet_info_v6(subnet: Subnet, to: IpAddr) -> Buffer<20> {
    *Buffer::new().put_ip(to).put(&subnet.interface(to).to_ne_bytes())
}

/// A `timeval` or a `timespec`.
pub fn time(seconds: u64, fraction: u32) -> Buffer<16> {
    *Buffer::of(&seconds.to_ne_bytes()).put(&u64::from(fraction).to_ne_bytes())
}

/// Whether these flags of `SO_TIMESTAMPING` ask for the time at which data was received.
pub fn asks_for_software_times(flags: i32) -> bool {
    const REPORT_SOFTWARE: i32 = 1 << 4;
    flags & REPORT_SOFTWARE != 0
}

/// An `scm_timestamping`. Its other two times are those of hardware.
pub fn software_times(now: Duration) -> Buffer<48> {
    *Buffer::of(&time(now.as_secs(), now.subsec_nanos())).put(&[0; 32])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub level: i32,
    pub kind: i32,
    pub data: &'a [u8],
}

/// The messages in `control`. One whose length is impossible comes as `None` and ends the list.
pub fn messages(mut control: &[u8]) -> impl Iterator<Item = Option<Message<'_>>> {
    core::iter::from_fn(move || {
        let mut header = Reader(control);
        let len = u64::from_ne_bytes(header.array()?) as usize;
        let level = header.int()?;
        let kind = header.int()?;
        let data = control.get(HEADER_LEN..len);
        control = data.and_then(|_| control.get(len.next_multiple_of(8)..)).unwrap_or_default();
        Some(data.map(|data| Message { level, kind, data }))
    })
}

/// Appends messages to a caller's buffer, cutting them short as the kernel does.
pub struct Writer<'a> {
    pub buffer: &'a mut [u8],
    pub used: usize,
    pub truncated: bool,
}

impl Writer<'_> {
    pub fn put(&mut self, level: i32, kind: i32, data: &[u8]) {
        let room = self.buffer.get_mut(self.used..).unwrap_or_default();
        let wanted = HEADER_LEN + data.len();
        self.truncated |= room.len() < wanted;
        if room.len() >= HEADER_LEN {
            let len = (wanted.min(room.len()) as u64).to_ne_bytes();
            let bytes =
                len.into_iter().chain(level.to_ne_bytes()).chain(kind.to_ne_bytes()).chain(data.iter().copied());
            room.iter_mut().zip(bytes).for_each(|(to, from)| *to = from);
            self.used += wanted.next_multiple_of(8).min(room.len());
        }
    }
}
