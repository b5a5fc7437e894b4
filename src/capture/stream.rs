//! Recording a connection so that each byte is in the file once, whichever end sees it first.
//!
//! The sender records what it wrote and the receiver what it read, and each skips what the other has done.

use core::ops::Range;

use wire::frame::{Control, Segment};
use wire::label::Envelope;
use wire::{Flow, Protocol};

use super::Capture;
use super::ledger::{Account, Counter, Event};
use crate::config::Settings;
use crate::sys::user::Data;
use crate::sys::{Fd, process};

/// An acknowledgement follows each stretch of this many bytes, so that the window never seems full.
const ACK_EVERY: u32 = 1 << 15;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

/// One end of a connection.
pub struct Conversation {
    pub settings: &'static Settings,
    /// UDP for a QUIC socket, whose messages are recorded as datagrams.
    pub protocol: Protocol,
    /// From this end to its peer.
    pub flow: Flow,
    pub side: Side,
    pub fd: Fd,
    /// stdio may have written to the socket unseen.
    pub exposed: bool,
}

/// What a sender must know from before its send.
#[derive(Clone, Copy)]
pub struct BeforeSend {
    recorded_by_reader: u32,
    leave_to_reader: bool,
}

impl Conversation {
    fn key(&self, capture: u64) -> u64 {
        let flow = self.flow_from(Side::Client);
        flow.to.hash(flow.from.hash(capture ^ self.protocol as u64))
    }

    fn flow_from(&self, sender: Side) -> Flow {
        if sender == self.side { self.flow } else { self.flow.reversed() }
    }

    /// The connection's record, begun with a handshake unless an account that `fits` exists.
    fn record(&self, fits: impl FnOnce(&Account) -> bool) -> Option<Record<'_>> {
        let capture = Capture::open(self.settings)?;
        let (key, now) = (self.key(capture.identity()), capture.time().as_secs() as u32);
        let found = Account::find(key).filter(fits);
        let account = found.or_else(|| Account::open(key, process::random() as u32, now))?;
        account.touch(now);
        account.note(Event::Joined(self.side));
        let mut record = Record { conversation: self, capture, account };
        if found.is_none() {
            record.signal(Side::Client, Control::SYN);
            record.signal(Side::Server, Control::SYN | Control::ACK);
            record.signal(Side::Client, Control::ACK);
        }
        Some(record)
    }

    /// After `connect` or `accept`. An account that this end has joined before is an earlier connection's. One that is
    /// over need not be: the peer may have reset the connection already.
    pub fn opened(&self) {
        self.record(|account| !account.has(Event::Joined(self.side)));
    }

    /// After a `connect` that found no listener.
    pub fn refused(&self) {
        let Some(mut capture) = Capture::open(self.settings).filter(|_| self.protocol == Protocol::Tcp) else { return };
        let sequence = process::random() as u32;
        let request = Segment { control: Control::SYN, sequence, acknowledged: 0 };
        let answer =
            Segment { control: Control::RST | Control::ACK, sequence: 0, acknowledged: sequence.wrapping_add(1) };
        for (flow, segment) in [(self.flow, request), (self.flow.reversed(), answer)] {
            capture.segment(&Envelope::plain(flow, 0), segment, Data::of(&[]), 0..0);
        }
    }

    fn account(&self) -> Option<Account> {
        Account::find(self.key(self.settings.capture?.identity.load(core::sync::atomic::Ordering::Relaxed)))
    }

    /// Whether bytes that are not in the file may be on their way to a peer that will record them.
    /// Anything recorded now would come before them, so it too must be left to that peer.
    fn peer_is_ahead(&self, account: Account) -> bool {
        let caught_up = || account.count(self.side, Counter::Read) == account.count(self.side, Counter::Recorded);
        account.has(Event::Joined(self.side.other())) && (self.exposed || caught_up() && self.fd.has_undelivered())
    }

    pub fn before_send(&self) -> BeforeSend {
        let account = self.account();
        BeforeSend {
            recorded_by_reader: account.map_or(0, |account| account.count(self.side, Counter::RecordedByReader)),
            leave_to_reader: account.is_some_and(|account| self.peer_is_ahead(account)),
        }
    }

    pub fn sent(&self, before: BeforeSend, data: Data<'_>, len: usize) {
        if let Some(mut record) = (!before.leave_to_reader).then(|| self.record(|_| true)).flatten() {
            let overtaken =
                record.account.count(self.side, Counter::RecordedByReader).wrapping_sub(before.recorded_by_reader);
            record.payload(self.side, data, len, self.units(len).saturating_sub(overtaken as usize));
        }
    }

    pub fn received(&self, data: Data<'_>, len: usize) {
        let (Some(mut record), sender) = (self.record(|_| true), self.side.other()) else { return };
        let account = record.account;
        account.add(sender, Counter::Read, self.units(len));
        let ahead = account.count(sender, Counter::Read).wrapping_sub(account.count(sender, Counter::Recorded)) as i32;
        let missing = usize::try_from(ahead).unwrap_or(0).min(self.units(len));
        account.add(sender, Counter::RecordedByReader, missing);
        record.payload(sender, data, len, missing);
    }

    /// What `len` bytes of one call add to the counters.
    fn units(&self, len: usize) -> usize {
        if self.protocol == Protocol::Tcp { len } else { 1 }
    }

    /// Whether this end's FIN may be recorded now. Ask while the socket is still open.
    pub fn may_finish(&self) -> bool {
        self.account().is_none_or(|account| {
            let unseen = account.count(self.side, Counter::Read) == account.count(self.side, Counter::Recorded)
                && self.fd.has_undelivered();
            !unseen && !self.peer_is_ahead(account)
        })
    }

    pub fn finished(&self) {
        self.end(Event::Finished(self.side), self.side);
    }

    pub fn peer_finished(&self) {
        self.end(Event::Finished(self.side.other()), self.side.other());
    }

    pub fn reset(&self) {
        self.end(Event::Reset, self.side);
    }

    pub fn peer_reset(&self) {
        self.end(Event::Reset, self.side.other());
    }

    fn end(&self, event: Event, sender: Side) {
        let Some(mut record) = self.record(|_| true) else { return };
        if record.account.has(event) || record.account.has(Event::Reset) {
            return;
        }
        let reset = matches!(event, Event::Reset);
        record.signal(sender, Control::ACK | if reset { Control::RST } else { Control::FIN });
        record.account.note(event);
        if !reset {
            record.signal(sender.other(), Control::ACK);
        }
    }
}

/// A connection whose capture file is locked.
struct Record<'a> {
    conversation: &'a Conversation,
    capture: Capture,
    account: Account,
}

impl Record<'_> {
    /// The sequence number of `sender`'s next byte. SYN and FIN take one each.
    fn next(&self, sender: Side) -> u32 {
        let used = self.account.count(sender, Counter::Recorded).wrapping_add(1);
        self.account.origin(sender).wrapping_add(used).wrapping_add(self.account.has(Event::Finished(sender)).into())
    }

    fn segment(&mut self, sender: Side, control: Control, data: Data<'_>, range: Range<usize>) {
        let sequence = self.next(sender).wrapping_sub(control.contains(Control::SYN).into());
        let acknowledged = if control.contains(Control::ACK) { self.next(sender.other()) } else { 0 };
        let envelope = Envelope::plain(self.conversation.flow_from(sender), 0);
        self.capture.segment(&envelope, Segment { control, sequence, acknowledged }, data, range);
    }

    fn signal(&mut self, sender: Side, control: Control) {
        if self.conversation.protocol == Protocol::Tcp {
            self.segment(sender, control, Data::of(&[]), 0..0);
        }
    }

    /// Records the last `units` of the `len` bytes of one call.
    fn payload(&mut self, sender: Side, data: Data<'_>, len: usize, units: usize) {
        let flow = self.conversation.flow_from(sender);
        if self.conversation.protocol == Protocol::Udp {
            (0..units).for_each(|_| self.capture.datagram(&Envelope::plain(flow, 0), data, len));
            return self.account.add(sender, Counter::Recorded, units);
        }
        let size = self.capture.segment_size(flow.to.family()).max(1);
        for start in (len - units..len).step_by(size) {
            let (end, before) = (len.min(start + size), self.account.count(sender, Counter::Recorded));
            self.segment(sender, if end == len { Control::ACK | Control::PSH } else { Control::ACK }, data, start..end);
            self.account.add(sender, Counter::Recorded, end - start);
            if self.account.count(sender, Counter::Recorded) / ACK_EVERY != before / ACK_EVERY {
                self.signal(sender.other(), Control::ACK);
            }
        }
    }
}
