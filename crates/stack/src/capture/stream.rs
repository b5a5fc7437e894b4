//! Recording a connection so that each byte is in the file once, whichever end sees it first.
//!
//! The sender records what it wrote and the receiver what it read, and each skips what the other has done.

use core::ops::Range;

use wire::frame::{Control, Segment};
use wire::label::{self, Header, Label};
use wire::{Flow, Protocol};

use super::sequence::{Account, Counter, Draft, Event, Side};
use super::writer::{self, Capture};
use crate::config::Settings;
use crate::net::close_flags::{self, CloseFlags};
use crate::net::directory::{Access, Directory};
use crate::net::shared_state;
use crate::sys::shared::Common;
use crate::sys::user::Data;
use crate::sys::{Fd, signal_free, socket, time};

/// An acknowledgement follows each stretch of this many bytes, so that the window never seems full.
const ACK_EVERY: u32 = 1 << 15;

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
        flow.to.hash(flow.from.hash(capture ^ self.protocol as u64 ^ self.settings.scope_of(flow) << 8))
    }

    fn flow_from(&self, sender: Side) -> Flow {
        if sender == self.side { self.flow } else { self.flow.reversed() }
    }

    /// The connection's account if it `fits`, and the shared state in which it lies. It stays where it was opened.
    fn account_where(
        &self,
        fits: impl Fn(&Account<'_>) -> bool,
    ) -> Option<(Option<&'static Common>, Account<'static>)> {
        let directory = Directory::at(self.settings.directory);
        let key = self.key(self.settings.capture?.identity.load(core::sync::atomic::Ordering::Relaxed));
        let own = shared_state::known(directory).is_none().then_some(None);
        let mut places = shared_state::all(directory)
            .map(|shared_state| &shared_state.common)
            .chain(shared_state::format_1())
            .map(Some)
            .chain(own);
        places.find_map(|shared_state| Some((shared_state, Account::find(shared_state, key).filter(&fits)?)))
    }

    fn account(&self) -> Option<Account<'static>> {
        self.account_where(|_| true).map(|(_, account)| account)
    }

    /// The shared state in which the peer would look for a new account.
    fn place_for_account(&self) -> Option<&'static Common> {
        let directory = Directory::at(self.settings.directory);
        let of_format_1 = |peer: &[u8]| match Label::parse(peer) {
            Some(Label::File { capture, .. }) => capture.is_some() && !label::keeps_shared_state(peer),
            _ => self.protocol == Protocol::Tcp && !close_flags::ask(self.settings, self.flow.reversed()).captures,
        };
        let old = shared_state::join_format_1()
            .filter(|_| socket::peer_name(self.fd).is_ok_and(|peer| of_format_1(peer.path())));
        old.or_else(|| shared_state::known(directory).map(|shared_state| &shared_state.common))
    }

    /// Calls `work` with the connection's record, begun with a handshake unless an account that `fits` exists.
    /// If the process is stopped and loses the capture's lock, `work` is called again for what is left to do.
    fn record(&self, fits: impl Fn(&Account<'_>) -> bool, work: impl Fn(&mut Record<'_, '_>)) {
        signal_free::run(|| {
            if writer::last_id(self.settings) == 0 {
                writer::prepare(self.settings);
            }
            let mut progress = None;
            loop {
                let fits = |account: &Account<'_>| progress.is_some() || fits(account);
                let shared_state =
                    self.account_where(fits).map_or_else(|| self.place_for_account(), |(shared_state, _)| shared_state);
                let interrupted = writer::record_under(shared_state, self.settings, |capture| {
                    let capture = capture?;
                    let found = Account::find(shared_state, self.key(capture.identity())).filter(fits);
                    let mut draft = found.map(Draft::of);
                    if found.is_none() && capture.is_barred() {
                        writer::report_barred(self.settings);
                    } else if found.is_none() {
                        draft = Draft::blank(shared_state, self.key(capture.identity()), time::random() as u32);
                    }
                    let draft = draft?;
                    let mut record = Record::begin(self, capture, &draft, progress);
                    if found.is_none() {
                        record.signal(Side::Client, Control::SYN);
                        record.signal(Side::Server, Control::SYN | Control::ACK);
                        record.signal(Side::Client, Control::ACK);
                    }
                    work(&mut record);
                    (!record.commit()).then_some(record.progress)
                });
                let Some(made) = interrupted else { return };
                progress = made;
            }
        });
    }

    /// Before a client without a file connects over `flow`, for a server that gets to the account first.
    #[cold]
    pub fn announce(settings: &'static Settings, flow: Flow) {
        close_flags::tell(settings, flow, CloseFlags { captures: true, ..CloseFlags::default() });
    }

    /// After `connect` or `accept`. An account that this end has joined before is an earlier connection's. One that is
    /// over need not be: the peer may have reset the connection already.
    #[inline(never)]
    pub fn opened(&self) {
        shared_state::current(Directory::at(self.settings.directory), Access::Create);
        self.record(|account| !account.has(Event::Joined(self.side)), |_| ());
    }

    /// After a `connect` that got a reset for an answer, or else none.
    #[inline(never)]
    pub fn failed(&self, refused: bool) {
        if self.protocol == Protocol::Tcp {
            Self::record_syn(self.settings, self.flow, time::random() as u32, refused);
        }
    }

    /// Records a SYN that opens no connection, and its refusal if it got one.
    pub fn record_syn(settings: &'static Settings, flow: Flow, sequence: u32, refused: bool) {
        let request = Segment { control: Control::SYN, sequence, acknowledged: 0 };
        let answer =
            Segment { control: Control::RST | Control::ACK, sequence: 0, acknowledged: sequence.wrapping_add(1) };
        writer::record(settings, |capture| {
            let Some(capture) = capture else { return };
            for (flow, segment) in
                [(flow, request), (flow.reversed(), answer)].into_iter().take(1 + usize::from(refused))
            {
                capture.segment(&Header::plain(flow, 0), segment, Data::of(&[]), 0..0);
            }
        });
    }

    /// Whether bytes that are not in the file may be on their way to a peer that will record them.
    /// Anything recorded now would come before them, so it too must be left to that peer.
    fn peer_is_ahead(&self, account: Account<'_>) -> bool {
        let caught_up = || account.count(self.side, Counter::Read) == account.count(self.side, Counter::Recorded);
        let always = self.exposed || account.has(Event::Barred(self.side));
        account.has(Event::Joined(self.side.other())) && (always || caught_up() && self.fd.has_undelivered())
    }

    pub fn before_send(&self) -> BeforeSend {
        let account = self.account();
        BeforeSend {
            recorded_by_reader: account.map_or(0, |account| account.count(self.side, Counter::RecordedByReader)),
            leave_to_reader: account.is_some_and(|account| self.peer_is_ahead(account)),
        }
    }

    #[inline(never)]
    pub fn sent(&self, before: BeforeSend, data: Data<'_>, len: usize) {
        let work = |record: &mut Record<'_, '_>| {
            if record.left_to_peer {
                return record.account.note(Event::Barred(self.side));
            }
            let overtaken =
                record.account.count(self.side, Counter::RecordedByReader).wrapping_sub(before.recorded_by_reader);
            let left = self.units(len).saturating_sub(overtaken as usize + record.progress.unwrap_or(0));
            record.payload(self.side, data, len, left);
        };
        if !before.leave_to_reader {
            self.record(|_| true, work);
        }
    }

    #[inline(never)]
    pub fn received(&self, data: Data<'_>, len: usize) {
        let sender = self.side.other();
        let units = self.units(len);
        // What the sender has recorded stays recorded, so counting it as read needs no lock.
        if self
            .account()
            .is_some_and(|account| account.has(Event::Joined(self.side)) && account.read_if_recorded(sender, units))
        {
            return;
        }
        let work = |record: &mut Record<'_, '_>| {
            let account = record.account;
            if record.progress.is_none() {
                account.add(sender, Counter::Read, units);
            }
            if record.left_to_peer {
                return;
            }
            let ahead =
                account.count(sender, Counter::Read).wrapping_sub(account.count(sender, Counter::Recorded)) as i32;
            let ahead = usize::try_from(ahead).unwrap_or(0);
            let missing = ahead.min(units);
            // Earlier bytes that neither end could append show as a gap.
            account.add(sender, Counter::Recorded, ahead - missing);
            record.payload(sender, data, len, missing);
        };
        self.record(|_| true, work);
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

    #[inline(never)]
    fn end(&self, event: Event, sender: Side) {
        let work = |record: &mut Record<'_, '_>| {
            if record.left_to_peer || record.account.has(event) || record.account.has(Event::Reset) {
                return;
            }
            let reset = matches!(event, Event::Reset);
            record.signal(sender, Control::ACK | if reset { Control::RST } else { Control::FIN });
            record.account.note(event);
            if !reset {
                record.signal(sender.other(), Control::ACK);
            }
        };
        self.record(|_| true, work);
    }
}

/// A connection whose capture file is locked.
struct Record<'a, 'b> {
    conversation: &'a Conversation,
    capture: &'a mut Capture<'b>,
    draft: &'a Draft,
    account: Account<'a>,
    /// This process can append nothing, so it must not count as recorded what its peer still can.
    left_to_peer: bool,
    /// The units of this call's payload that are in the file, once anything of the call is; and those that will be
    /// next.
    progress: Option<usize>,
    drafted: usize,
}

impl<'a, 'b> Record<'a, 'b> {
    fn begin(
        conversation: &'a Conversation,
        capture: &'a mut Capture<'b>,
        draft: &'a Draft,
        progress: Option<usize>,
    ) -> Self {
        let account = draft.account();
        account.touch(capture.time().as_secs() as u32);
        account.note(Event::Joined(conversation.side));
        // With no peer to record them, the bytes are counted all the same, and show as a gap.
        let left_to_peer = capture.is_barred() && account.has(Event::Joined(conversation.side.other()));
        Self { conversation, capture, draft, account, left_to_peer, progress, drafted: 0 }
    }

    /// Publishes the account and appends the packets. False, with neither done, if the capture's lock was lost.
    fn commit(&mut self) -> bool {
        if !self.capture.is_held() {
            self.capture.discard();
            return false;
        }
        self.draft.publish();
        self.capture.flush();
        self.progress = Some(self.progress.unwrap_or(0) + core::mem::take(&mut self.drafted));
        true
    }

    fn count(&mut self, sender: Side, units: usize) {
        self.account.add(sender, Counter::Recorded, units);
        if sender != self.conversation.side {
            self.account.add(sender, Counter::RecordedByReader, units);
        }
        self.drafted += units;
    }

    /// The sequence number of `sender`'s next byte. SYN and FIN take one each.
    fn next(&self, sender: Side) -> u32 {
        let used = self.account.count(sender, Counter::Recorded).wrapping_add(1);
        self.account.origin(sender).wrapping_add(used).wrapping_add(self.account.has(Event::Finished(sender)).into())
    }

    fn segment(&mut self, sender: Side, control: Control, data: Data<'_>, range: Range<usize>) {
        let sequence = self.next(sender).wrapping_sub(control.contains(Control::SYN).into());
        let acknowledged = if control.contains(Control::ACK) { self.next(sender.other()) } else { 0 };
        let header = Header::plain(self.conversation.flow_from(sender), 0);
        self.capture.segment(&header, Segment { control, sequence, acknowledged }, data, range);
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
            (0..units).for_each(|_| self.capture.datagram(&Header::plain(flow, 0), data, len));
            return self.count(sender, units);
        }
        let size = self.capture.segment_size(flow.to.family()).max(1);
        for start in (len - units..len).step_by(size) {
            if !self.capture.has_room(size) && !self.commit() {
                return;
            }
            let end = len.min(start + size);
            let before = self.account.count(sender, Counter::Recorded);
            self.segment(sender, if end == len { Control::ACK | Control::PSH } else { Control::ACK }, data, start..end);
            self.count(sender, end - start);
            if self.account.count(sender, Counter::Recorded) / ACK_EVERY != before / ACK_EVERY {
                self.signal(sender.other(), Control::ACK);
            }
        }
    }
}
