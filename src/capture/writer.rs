//! Appending whole records to the capture file, and never leaving a torn one.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use byteorder::NativeEndian;
use pcap_file::pcap::RawPcapPacket;
use wire::frame::{self, Segment};
use wire::label::{CAPTURE_ID_BITS, CaptureId, Envelope};

use super::lock::Lock;
use super::{file, pipe};
use crate::config::{Location, Settings};
use crate::net::directory::Directory;
use crate::net::hints;
use crate::sys::errno::{EAGAIN, EEXIST, ENOENT, EPIPE};
use crate::sys::mutex::Mutex;
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Errno, Fd, Result, fs, limits, lock, process, time};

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
    /// What stands for us in a `Lock`, and the process that holds the kernel lock behind it.
    token: u32,
    process: i32,
}

static WRITER: Mutex<Writer> = Mutex::new(Writer { open: None, batch: [0; BATCH], gathered: [0; 1 << 16] });

/// Sole use of the capture file. What is recorded goes out in one append when this is dropped.
pub struct Capture<'a> {
    lock: Lock,
    writer: &'a mut Writer,
    location: &'static Location,
    fd: Fd,
    status: Status,
    used: usize,
    time: Duration,
    mtu: u16,
}

/// Calls `work`, in a section, with the capture, or with `None` if it cannot be written; that is reported once.
#[inline]
pub fn record<T>(settings: &Settings, work: impl FnOnce(Option<&mut Capture<'_>>) -> T) -> T {
    record_under(hints::known(Directory::at(settings.directory)).map(|hints| &hints.common), settings, work)
}

/// Like `record`, under the lock that lies in these hints.
#[inline]
pub(super) fn record_under<T>(
    hints: Option<&'static Common>,
    settings: &Settings,
    work: impl FnOnce(Option<&mut Capture<'_>>) -> T,
) -> T {
    WRITER.with(|writer| {
        let Some(location) = settings.capture else { return work(None) };
        work(Capture::open(writer, hints, settings, location).map_err(|errno| report(location, errno)).ok().as_mut())
    })
}

/// Opens the capture now, in case the program gives up its rights before its first packet.
pub fn prepare(settings: &Settings) {
    if settings.capture.is_some() {
        record(settings, |_| ());
    }
}

/// The id of the file that was last opened for these settings, or 0.
#[inline]
pub fn last_id(settings: &Settings) -> CaptureId {
    let identity = settings.capture.map_or(0, |location| location.identity.load(Relaxed));
    if identity == 0 { 0 } else { (identity >> (64 - CAPTURE_ID_BITS)).max(1) as CaptureId }
}

#[cold]
fn report(location: &Location, errno: Errno) {
    match errno {
        EPIPE => location.report("nobody reads this pipe; packets are left out until somebody does"),
        EAGAIN => location.report("its reader is too far behind; packets are left out until it catches up"),
        _ => location.report(errno),
    }
}

impl<'a> Capture<'a> {
    /// Tells this file from all others.
    pub(super) fn identity(&self) -> u64 {
        self.status.identity
    }

    pub(super) fn time(&self) -> Duration {
        self.time
    }

    fn open(
        writer: &'a mut Writer,
        hints: Option<&'static Common>,
        settings: &Settings,
        location: &'static Location,
    ) -> Result<Self> {
        let kept = writer.open.take().and_then(|open| open.resume(hints, location));
        let is_new = kept.is_none();
        let (open, lock, mut status) =
            kept.map_or_else(|| limits::lifting(|| Open::new(hints, settings, location)), Ok)?;
        writer.open = Some(open);
        location.identity.store(open.identity, Relaxed);
        if let Some(start) = lock.torn_at(status.size, BATCH as u32).filter(|&start| open.fd.truncate(start).is_ok()) {
            status.size = start;
        }
        if status.is_file() && status.size == 0 || is_new && !status.is_file() && !status.is_pipe() {
            status = write_header(open.fd)?;
        }
        Ok(Self { lock, writer, location, fd: open.fd, status, used: 0, time: time::now(), mtu: settings.mtu })
    }

    fn flush(&mut self) {
        let len = core::mem::take(&mut self.used);
        let bytes = self.writer.batch.get(..len).unwrap_or_default();
        self.lock.announce(self.status.size, len as u32);
        match if self.status.is_pipe() {
            pipe::write(self.location, self.fd, bytes)
        } else {
            pipe::write_all(self.fd, bytes)
        } {
            Ok(()) => self.status.size += len as u64,
            Err(errno) => {
                if self.status.is_file() {
                    let _ = self.fd.truncate(self.status.size);
                }
                report(self.location, errno);
            }
        }
    }

    /// Adds one packet, whose payload is the `range` of `data`.
    fn packet(&mut self, data: Data<'_>, range: Range<usize>, headers: impl FnOnce(&[u8]) -> Option<frame::Headers>) {
        if self.used + RECORD_HEADER_LEN + frame::MOST_HEADERS + range.len() > BATCH {
            self.flush();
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

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        if self.used > 0 {
            self.flush();
        }
    }
}

/// Under the kernel's lock too, since writers on other networks, or with no hints yet, do not share ours.
#[cold]
fn write_header(fd: Fd) -> Result<Status> {
    let _alone = lock::exclude_processes(fd);
    if fd.status()?.size == 0 {
        pipe::write_all(fd, &file::header()?).inspect_err(|_| _ = fd.truncate(0))?;
    }
    fd.status()
}

impl Open {
    /// Opens the capture at a high descriptor, and takes its lock.
    fn new(
        hints: Option<&'static Common>,
        settings: &Settings,
        location: &'static Location,
    ) -> Result<(Self, Lock, Status)> {
        let flags = libc::O_RDWR | libc::O_APPEND | libc::O_NONBLOCK;
        let low = match fs::status(location.path) {
            Ok(status) if status.is_pipe() => pipe::open(location),
            Err(ENOENT) => file::create(settings, location, flags),
            _ => fs::open(location.path, flags),
        }?;
        let fd = low.copy_high()?;
        // Closing any copy later would drop the kernel lock.
        drop(low);
        let (open, lock, status) =
            Self { location, fd: *fd, identity: fd.status()?.identity, token: 0, process: 0 }.lock(hints)?;
        if status.is_file() && status.size > 0 && !file::has_our_header(*fd)? {
            location.report("exists, and is not a pcap file of raw IP packets; leaving it alone");
            return Err(EEXIST);
        }
        fd.release();
        Ok((open, lock, status))
    }

    fn lock(mut self, hints: Option<&'static Common>) -> Result<(Self, Lock, Status)> {
        let is_ours = || self.fd.status().is_ok_and(|status| status.identity == self.identity);
        if self.process != process::memory_owner() && is_ours() {
            (self.token, self.process) = (time::random() as u32 >> 1 | 1, process::memory_owner());
            lock::lock_byte(self.fd, self.token);
        }
        let lock = Lock::take(hints, self.fd, self.identity, self.token);
        Ok((self, lock, self.fd.status()?))
    }

    /// `None` if the program has closed our descriptor, the harness has removed the file, or another is wanted.
    fn resume(self, hints: Option<&'static Common>, wanted: &Location) -> Option<(Self, Lock, Status)> {
        let resumed = self.lock(hints).ok().filter(|(.., status)| status.identity == self.identity)?;
        if resumed.2.links > 0 && (core::ptr::eq(self.location, wanted) || self.location.path == wanted.path) {
            return Some(resumed);
        }
        self.fd.close();
        None
    }
}
