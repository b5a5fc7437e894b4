//! Appending whole records to the capture file, and never leaving a torn one.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use wire::frame::{self, Payload, Segment};
use wire::label::{CAPTURE_ID_BITS, CaptureId, Header};

use super::lock::{LONGEST_APPEND, Lock};
use super::open::{Open, report};
use super::{pipe, quick};
use crate::config::{Location, Settings};
use crate::net::directory::Directory;
use crate::net::shared_state;
use crate::sys::errno::EFBIG;
use crate::sys::mutex::Mutex;
use crate::sys::shared::Common;
use crate::sys::status::Status;
use crate::sys::user::Data;
use crate::sys::{Fd, Result, arch, limits, time};

/// A capture that takes appends of this size has disk space set aside for it, so much at a time.
const BULK: usize = 16 << 10;
const RESERVE: u64 = 4 << 20;

/// The process's one open capture file, and the buffers that are too large for a stack.
struct Writer {
    open: Option<Open>,
    batch: [u8; LONGEST_APPEND],
    gathered: [u8; 1 << 16],
}

static WRITER: Mutex<Writer> = Mutex::new(Writer { open: None, batch: [0; LONGEST_APPEND], gathered: [0; 1 << 16] });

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

/// Calls `work`, in a signal-free scope, with the capture, or with `None` if it cannot be written; that is reported
/// once.
#[inline]
pub fn record<T>(settings: &Settings, work: impl FnOnce(Option<&mut Capture<'_>>) -> T) -> T {
    record_under(
        shared_state::known(Directory::at(settings.directory)).map(|shared_state| &shared_state.common),
        settings,
        work,
    )
}

/// Like `record`, under the lock that lies in this shared state.
#[inline]
pub(super) fn record_under<T>(
    shared_state: Option<&'static Common>,
    settings: &Settings,
    work: impl FnOnce(Option<&mut Capture<'_>>) -> T,
) -> T {
    WRITER.with(|writer| {
        let Some(location) = settings.capture else { return work(None) };
        work(
            Capture::open(writer, shared_state, settings, location)
                .map_err(|errno| report(location, errno))
                .ok()
                .as_mut(),
        )
    })
}

/// Opens the capture now, in case the program gives up its rights before its first packet.
pub fn prepare(settings: &Settings) {
    if settings.capture.is_some() {
        record(settings, |_| ());
    }
}

#[cold]
pub(super) fn report_barred(settings: &Settings) {
    if let Some(location) = settings.capture {
        report(location, EFBIG);
    }
}

/// The id of the file that was last opened for these settings, or 0.
#[inline]
pub fn last_id(settings: &Settings) -> CaptureId {
    let identity = settings.capture.map_or(0, |location| location.identity.load(Relaxed));
    if identity == 0 { 0 } else { (identity >> (64 - CAPTURE_ID_BITS)).max(1) as CaptureId }
}

impl<'a> Capture<'a> {
    /// Tells this file from all others.
    pub(super) fn identity(&self) -> u64 {
        self.status.identity
    }

    pub(super) fn time(&self) -> Duration {
        self.time
    }

    /// Whether this process's `RLIMIT_FSIZE` lets it append nothing, as in sshd's sandbox.
    pub(super) fn is_barred(&self) -> bool {
        self.status.is_file() && self.status.size >= limits::file_size()
    }

    fn open(
        writer: &'a mut Writer,
        shared_state: Option<&'static Common>,
        settings: &Settings,
        location: &'static Location,
    ) -> Result<Self> {
        let kept = writer.open.take().and_then(|open| open.resume(shared_state, location));
        let is_new = kept.is_none();
        let (open, lock, mut status) =
            kept.map_or_else(|| limits::lifting(|| Open::new(shared_state, settings, location)), Ok)?;
        writer.open = Some(open);
        location.identity.store(open.identity, Relaxed);
        status.size = lock.repair(open.fd, status.size);
        if status.is_file() && status.size == 0 || is_new && !status.is_file() && !status.is_pipe() {
            status = open.write_header()?;
        }
        quick::offer(shared_state, &open, &status);
        Ok(Self { lock, writer, location, fd: open.fd, status, used: 0, time: time::now(), mtu: settings.mtu })
    }

    /// False if this process was stopped, and another has taken the capture meanwhile.
    pub(super) fn is_held(&self) -> bool {
        self.lock.is_held()
    }

    /// Whether a packet with `len` bytes of payload, and a few without any, fit in the append that is being made.
    pub(super) fn has_room(&self, len: usize) -> bool {
        self.used + 4 * frame::MOST_HEADERS + len <= LONGEST_APPEND
    }

    /// Drops what has been recorded since the last append.
    pub(super) fn discard(&mut self) {
        self.used = 0;
    }

    pub(super) fn flush(&mut self) {
        let len = core::mem::take(&mut self.used);
        if len == 0 {
            return;
        }
        if !self.lock.is_held() {
            self.status.size = self.lock.regain(self.fd);
        }
        let bytes = self.writer.batch.get(..len).unwrap_or_default();
        let end = self.status.size + len as u64;
        self.lock.announce(self.status.size, len as u32);
        match if self.status.is_pipe() {
            pipe::write(self.location, self.fd, bytes)
        } else {
            pipe::write_all(self.fd, bytes)
        } {
            Ok(()) => {
                // ext4 appends a quarter faster into blocks that it has already.
                if len >= BULK && self.status.is_file() && end / RESERVE != self.status.size / RESERVE {
                    self.fd.reserve_beyond_end(end, RESERVE);
                }
                self.status.size = end;
            }
            Err(errno) => {
                if self.status.is_file() && self.lock.is_held() {
                    let _ = self.fd.truncate(self.status.size);
                }
                // The limit may have been lowered where the library could not see it.
                limits::forget_file_size();
                report(self.location, errno);
            }
        }
    }

    /// Adds one packet, whose payload is the `range` of `data`.
    #[inline(always)]
    fn packet(&mut self, data: Data<'_>, range: Range<usize>, headers: impl FnOnce(Payload) -> Option<frame::Headers>) {
        if self.used + frame::MOST_HEADERS + range.len() > LONGEST_APPEND {
            self.flush();
        }
        let Writer { batch, gathered, .. } = &mut *self.writer;
        let payload = data.bytes(range, gathered);
        let (Some(headers), Some(mut room)) = (headers(arch::summarise(payload)), batch.get_mut(self.used..)) else {
            return;
        };
        if let (Some(front), Some(back)) = (room.split_off_mut(..headers.len()), room.split_off_mut(..payload.len())) {
            front.copy_from_slice(&headers);
            back.copy_from_slice(payload);
            self.used += headers.len() + payload.len();
        }
    }

    /// Records the first `len` bytes of `data` as one UDP datagram.
    pub fn datagram(&mut self, header: &Header, data: Data<'_>, len: usize) {
        let len = len.min(frame::largest_datagram(header.flow.to.family()));
        let time = self.time;
        self.packet(data, 0..len, |payload| frame::udp(time, header, payload));
    }

    pub(super) fn segment(&mut self, header: &Header, segment: Segment, data: Data<'_>, range: Range<usize>) {
        let time = self.time;
        let mtu = self.mtu;
        self.packet(data, range, |payload| frame::tcp(time, header, segment, mtu, payload));
    }

    pub(super) fn segment_size(&self, family: wire::Family) -> usize {
        frame::segment_size(self.mtu, family).into()
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.flush();
    }
}
