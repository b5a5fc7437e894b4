//! Appending whole records to the capture file, and never leaving a torn one.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use byteorder::NativeEndian;
use pcap_file::pcap::{PcapHeader, RawPcapPacket};
use pcap_file::{DataLink, Endianness};
use wire::frame::{self, Segment};
use wire::label::{CAPTURE_ID_BITS, CaptureId, Envelope};

use super::turn::Turn;
use crate::config::{Location, Settings};
use crate::sys::errno::{EEXIST, EINVAL, ENOENT, ENOSPC};
use crate::sys::fs::{self, Status};
use crate::sys::process::{self, Backoff};
use crate::sys::sync::{Guard, ProcessLock};
use crate::sys::user::Data;
use crate::sys::{Fd, OwnedFd, Result};

const FILE_HEADER_LEN: usize = 24;
const RECORD_HEADER_LEN: usize = 16;
const BATCH: usize = 80 << 10;

/// The process's one open capture file, and the buffers that are too large for a stack.
struct Writer {
    open: Option<Open>,
    batch: [u8; BATCH],
    gathered: [u8; 1 << 16],
}

#[derive(Clone, Copy)]
struct Open {
    location: &'static Location,
    fd: Fd,
    identity: u64,
    /// What stands for us in a `Turn`, and the process that holds the kernel lock behind it.
    token: u32,
    process: i32,
}

static WRITER: ProcessLock<Writer> = ProcessLock::new(Writer { open: None, batch: [0; BATCH], gathered: [0; 1 << 16] });

/// Sole use of the capture file. What is recorded goes out in one append when this is dropped.
pub struct Capture {
    turn: Turn,
    writer: Guard<'static, Writer>,
    location: &'static Location,
    fd: Fd,
    status: Status,
    used: usize,
    time: Duration,
    mtu: u16,
}

impl Capture {
    /// `None` if there is no capture, or it cannot be written; that is reported once.
    pub fn open(settings: &Settings) -> Option<Self> {
        let location = settings.capture?;
        Self::lock(location, settings.mtu).map_err(|errno| location.report(errno)).ok()
    }

    /// The id that `open` last gave, without its cost.
    #[inline]
    pub fn last_id(settings: &Settings) -> CaptureId {
        let identity = settings.capture.map_or(0, |location| location.identity.load(Relaxed));
        if identity == 0 { 0 } else { (identity >> (64 - CAPTURE_ID_BITS)).max(1) as CaptureId }
    }

    /// Tells this file from all others.
    pub(super) fn identity(&self) -> u64 {
        self.status.identity
    }

    pub(super) fn time(&self) -> Duration {
        self.time
    }

    fn lock(location: &'static Location, mtu: u16) -> Result<Self> {
        let mut writer = WRITER.lock();
        let kept = writer.open.take().and_then(|open| open.resume(location));
        let is_new = kept.is_none();
        let (open, turn, mut status) = kept.map_or_else(|| Open::new(location), Ok)?;
        writer.open = Some(open);
        location.identity.store(open.identity, Relaxed);
        if let Some(start) = turn.torn_at(status.size, BATCH as u32).filter(|&start| open.fd.truncate(start).is_ok()) {
            status.size = start;
        }
        let mut capture = Self { turn, writer, location, fd: open.fd, status, used: 0, time: process::now(), mtu };
        let lacks_header = if status.is_file() { status.size == 0 } else { is_new };
        if lacks_header {
            capture.used = header().write_to(&mut capture.writer.batch.as_mut_slice()).map_err(|_| EINVAL)?;
        }
        Ok(capture)
    }

    fn flush(&mut self) {
        let len = core::mem::take(&mut self.used);
        self.turn.announce(self.status.size, len as u32);
        match write_all(self.fd, self.writer.batch.get(..len).unwrap_or_default()) {
            Ok(()) => self.status.size += len as u64,
            Err(errno) => {
                if self.status.is_file() {
                    let _ = self.fd.truncate(self.status.size);
                }
                self.location.report(errno);
            }
        }
    }

    /// Adds one packet, whose payload is the `range` of `data`.
    fn packet(&mut self, data: Data<'_>, range: Range<usize>, headers: impl FnOnce(&[u8]) -> Option<frame::Headers>) {
        if self.used + RECORD_HEADER_LEN + frame::MOST_HEADERS + range.len() > BATCH {
            self.flush();
        }
        // The file's header could not be written, so no record may be.
        if self.used == 0 && self.status.is_file() && self.status.size == 0 {
            return;
        }
        let Writer { batch, gathered, .. } = &mut *self.writer;
        let payload = data.bytes(range, gathered);
        let (Some(headers), Some(mut room)) = (headers(payload), batch.get_mut(self.used..)) else { return };
        let len = (headers.len() + payload.len()) as u32;
        let (ts_sec, ts_frac) = (self.time.as_secs() as u32, self.time.subsec_micros());
        let record = RawPcapPacket { ts_sec, ts_frac, incl_len: len, orig_len: len, data: (*headers).into() };
        if record.write_to::<_, NativeEndian>(&mut room).is_ok()
            && std::io::Write::write_all(&mut room, payload).is_ok()
        {
            self.used += RECORD_HEADER_LEN + len as usize;
        }
    }

    /// Records the first `len` bytes of `data` as one UDP datagram.
    pub fn datagram(&mut self, envelope: &Envelope, data: Data<'_>, len: usize) {
        let len = len.min(frame::largest_datagram(envelope.flow.to.family()));
        self.packet(data, 0..len, |payload| frame::udp(envelope, payload));
    }

    pub(super) fn segment(&mut self, envelope: &Envelope, segment: Segment, data: Data<'_>, range: Range<usize>) {
        let mtu = self.mtu;
        self.packet(data, range, |payload| frame::tcp(envelope, segment, mtu, payload));
    }

    pub(super) fn segment_size(&self, family: wire::Family) -> usize {
        frame::segment_size(self.mtu, family).into()
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        if self.used > 0 {
            self.flush();
        }
    }
}

fn header() -> PcapHeader {
    PcapHeader { snaplen: 1 << 18, datalink: DataLink::RAW, endianness: Endianness::native(), ..PcapHeader::default() }
}

impl Open {
    /// Opens the capture at a high descriptor, and takes the turn at it.
    fn new(location: &'static Location) -> Result<(Self, Turn, Status)> {
        let flags = libc::O_RDWR | libc::O_APPEND | libc::O_NONBLOCK;
        let low = match fs::open(location.path, flags) {
            Err(ENOENT) => create(location, flags),
            opened => opened,
        }?;
        let file = low.copy_high()?;
        // Closing any copy later would drop the kernel lock.
        drop(low);
        let open = Self { location, fd: *file, identity: file.status()?.identity, token: 0, process: 0 };
        let (open, turn, status) = open.take_turn()?;
        if status.is_file() && status.size > 0 && !has_our_header(*file) {
            location.report("exists, and is not a pcap file of raw IP packets; leaving it alone");
            return Err(EEXIST);
        }
        file.release();
        Ok((open, turn, status))
    }

    fn take_turn(mut self) -> Result<(Self, Turn, Status)> {
        let is_ours = || self.fd.status().is_ok_and(|status| status.identity == self.identity);
        if self.process != process::memory_owner() && is_ours() {
            (self.token, self.process) = (process::random() as u32 | 1, process::memory_owner());
            self.fd.lock_byte(self.token);
        }
        let turn = Turn::take(self.fd, self.identity, self.token);
        Ok((self, turn, self.fd.status()?))
    }

    /// `None` if the program has closed our descriptor, the harness has removed the file, or another is wanted.
    fn resume(self, wanted: &Location) -> Option<(Self, Turn, Status)> {
        let resumed = self.take_turn().ok().filter(|(.., status)| status.identity == self.identity)?;
        if resumed.2.links > 0 && (core::ptr::eq(self.location, wanted) || self.location.path == wanted.path) {
            return Some(resumed);
        }
        self.fd.close();
        None
    }
}

fn has_our_header(file: Fd) -> bool {
    let mut start = [0; FILE_HEADER_LEN];
    let found = file.read_at(&mut start, 0).ok().and_then(|start| PcapHeader::from_slice(start).ok());
    let kind = |header: PcapHeader| (header.datalink, header.endianness, header.ts_resolution);
    found.is_some_and(|(_, found)| kind(found) == kind(header()))
}

/// Whoever may write in its directory may append to a new capture, because daemons drop root.
fn create(location: &Location, flags: i32) -> Result<OwnedFd> {
    let file = fs::open(location.path, flags | libc::O_CREAT)?;
    let writers = fs::parent_status(location.path).map_or(0, |parent| parent.mode & 0o022);
    let _ = file.status().and_then(|status| file.set_mode(status.mode | writers | writers << 1));
    Ok(file)
}

fn write_all(fd: Fd, mut bytes: &[u8]) -> Result<()> {
    let mut backoff = Backoff::new();
    while !bytes.is_empty() {
        // It may be a pipe, whose reader is behind.
        match backoff.retry(Backoff::PATIENCE, || fd.write(bytes))? {
            0 => return Err(ENOSPC),
            len => bytes = bytes.get(len..).unwrap_or_default(),
        }
    }
    Ok(())
}
