//! Appending whole records to the capture file, and never leaving a torn one.

use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use byteorder::NativeEndian;
use pcap_file::pcap::{PcapHeader, PcapTsResolution, RawPcapPacket};
use pcap_file::{DataLink, Endianness};
use wire::bytes::mix;
use wire::frame::{self, Segment};
use wire::label::{CAPTURE_ID_BITS, CaptureId, Envelope};

use crate::config::{Location, Settings};
use crate::sys::errno::{EAGAIN, EEXIST, EINVAL, ENOENT, ENOSPC};
use crate::sys::fs::{self, Status};
use crate::sys::process::{self, Backoff};
use crate::sys::sync::{Guard, ProcessLock};
use crate::sys::user::Data;
use crate::sys::{Fd, Result, shared};

const FILE_HEADER_LEN: usize = 24;
const RECORD_HEADER_LEN: usize = 16;
const BATCH: usize = 80 << 10;

/// The process's one open capture file, and the buffers that are too large for a stack.
struct Writer {
    open: Option<(&'static Location, Fd, u64)>,
    batch: [u8; BATCH],
    gathered: [u8; 1 << 16],
}

static WRITER: ProcessLock<Writer> = ProcessLock::new(Writer { open: None, batch: [0; BATCH], gathered: [0; 1 << 16] });

/// Sole use of the capture file. What is recorded goes out in one append when this is dropped.
pub struct Capture {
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
        // The program may have closed our descriptor, and the harness may have removed the file.
        let kept = writer.open.take().and_then(|(of, fd, identity)| {
            let status = locked_status(fd).ok()?;
            if status.identity != identity {
                let _ = fd.set_process_lock(false);
            } else if of.path != location.path || status.links == 0 {
                fd.close();
            } else {
                return Some((fd, status));
            }
            None
        });
        let (fd, status) = kept.map_or_else(|| open(location), Ok)?;
        writer.open = Some((location, fd, status.identity));
        location.identity.store(status.identity, Relaxed);
        let mut capture = Self { writer, location, fd, status, used: 0, time: process::now(), mtu };
        capture.repair();
        if if status.is_file() { capture.status.size == 0 } else { kept.is_none() } {
            capture.used = header().write_to(&mut capture.writer.batch.as_mut_slice()).map_err(|_| EINVAL)?;
        }
        Ok(capture)
    }

    /// Where a writer notes the append that it is making. `SIGKILL` can cut a write short at a page boundary.
    fn intent(&self) -> Option<&'static [AtomicU32; 4]> {
        shared::get()?.intents.get(self.identity() as usize % shared::INTENTS)
    }

    fn intent_words(&self, start: u64, len: usize) -> [u32; 4] {
        [start as u32, (start >> 32) as u32, len as u32, mix(mix(self.identity(), start), len as u64) as u32]
    }

    /// Cuts off what a killed writer left of its append.
    fn repair(&mut self) {
        let Some(words) = self.intent().map(|intent| intent.each_ref().map(|word| word.load(Relaxed))) else { return };
        let (start, len) = (u64::from(words[0]) | u64::from(words[1]) << 32, (words[2] as usize).min(BATCH));
        let torn = start < self.status.size && self.status.size - start < len as u64;
        if torn && words == self.intent_words(start, len) && self.fd.truncate(start).is_ok() {
            self.status.size = start;
        }
    }

    fn flush(&mut self) {
        let len = core::mem::take(&mut self.used);
        let note = |words: [u32; 4]| {
            self.intent().into_iter().flatten().zip(words).for_each(|(to, word)| to.store(word, Relaxed))
        };
        note(self.intent_words(self.status.size, len));
        let outcome = write_all(self.fd, self.writer.batch.get(..len).unwrap_or_default());
        if outcome.is_err() && self.status.is_file() {
            let _ = self.fd.truncate(self.status.size);
        }
        note([0; 4]);
        match outcome {
            Ok(()) => self.status.size += len as u64,
            Err(errno) => self.location.report(errno),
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
        let _ = self.fd.set_process_lock(false);
    }
}

fn header() -> PcapHeader {
    PcapHeader { snaplen: 1 << 18, datalink: DataLink::RAW, endianness: Endianness::native(), ..PcapHeader::default() }
}

/// If the lock cannot be had, appends are still whole; only their order is at risk.
fn locked_status(fd: Fd) -> Result<Status> {
    let _ = fd.set_process_lock(true);
    fd.status()
}

/// Opens and locks the capture at a high descriptor.
fn open(location: &Location) -> Result<(Fd, Status)> {
    let flags = libc::O_RDWR | libc::O_APPEND | libc::O_NONBLOCK;
    let file = match fs::open(location.path, flags) {
        Err(ENOENT) => create(location, flags),
        opened => opened,
    }?;
    // Closing any copy would drop the lock, so the low one goes first.
    let file = { file }.copy_high()?;
    let status = locked_status(*file)?;
    if status.is_file() && status.size > 0 {
        let mut start = [0; FILE_HEADER_LEN];
        let found = PcapHeader::from_slice(file.read_at(&mut start, 0)?).map(|(_, found)| found);
        let kind = |header: PcapHeader| (header.datalink, header.endianness, header.ts_resolution);
        if found.ok().map(kind) != Some((DataLink::RAW, Endianness::native(), PcapTsResolution::MicroSecond)) {
            location.report("exists, and is not a pcap file of raw IP packets; leaving it alone");
            return Err(EEXIST);
        }
    }
    Ok((file.release(), status))
}

/// Whoever may write in its directory may append to a new capture, because daemons drop root.
fn create(location: &Location, flags: i32) -> Result<crate::sys::OwnedFd> {
    let file = fs::open(location.path, flags | libc::O_CREAT)?;
    let writers = fs::parent_status(location.path).map_or(0, |parent| parent.mode & 0o022);
    let _ = file.status().and_then(|status| file.set_mode(status.mode | writers | writers << 1));
    Ok(file)
}

fn write_all(fd: Fd, mut bytes: &[u8]) -> Result<()> {
    let mut backoff = Backoff::new();
    while !bytes.is_empty() {
        match fd.write(bytes) {
            Ok(0) => return Err(ENOSPC),
            Ok(len) => bytes = bytes.get(len..).unwrap_or_default(),
            // A pipe, whose reader is behind.
            Err(EAGAIN) if backoff.pause() < Backoff::PATIENCE => {}
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}
