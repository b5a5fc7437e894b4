//! The relay's socket towards one program.

use std::io::ErrorKind;

use faults::{End, Read, Written};
use stack::config::Settings;
use stack::net::close_flags::{self, CloseFlags};
use unix::{Count, Socket};
use wire::Flow;
use wire::relay::CloseReason;

/// What is at the other end of the socket.
#[derive(Clone, Copy, Default)]
pub enum Peer {
    /// A program on the network, which sends over this flow.
    Program(&'static Settings, Flow),
    /// A real TCP socket.
    Outside,
    /// One of the lab's own services.
    #[default]
    Lab,
}

#[derive(Default)]
pub struct Wire {
    pub peer: Peer,
    /// `None` before the connection is made, and after it is closed.
    pub socket: Option<Socket>,
    readable: bool,
    /// An event has told of urgent data or of the stream's end, so a short read does not mean that nothing is left.
    eventful: bool,
    gone: bool,
    /// A call has taken the error that tells of a close with data unread.
    reset: bool,
    /// `Read::Finished` has been given.
    finished: bool,
    /// The peer takes this socket for a program's, and so learns of a reset from close flags.
    pub acts_as_program: bool,
    /// It must be told when there is room.
    pub wants_room: bool,
    /// What the event loop knows of that, once it knows the socket.
    pub watches_room: Option<bool>,
    pub close_reason: Option<CloseReason>,
}

impl Wire {
    pub fn new(socket: Socket, peer: Peer) -> Self {
        let _ = socket.set_option(libc::SO_OOBINLINE, 1);
        Self { peer, socket: Some(socket), ..Self::default() }
    }

    /// What the hang-up of the socket means. The program's close flags say what a Unix socket cannot.
    fn ending(&mut self) -> Read {
        let flags = match self.peer {
            Peer::Program(settings, flow) => close_flags::ask(settings, flow),
            Peer::Outside | Peer::Lab => CloseFlags::default(),
        };
        if flags.finished && !std::mem::replace(&mut self.finished, true) {
            self.readable = true;
            return Read::Finished;
        }
        Read::Gone(if self.reset || flags.aborts { CloseReason::Reset } else { CloseReason::Closed })
    }

    pub fn note(&mut self, event: &mio::event::Event) {
        let special = event.is_read_closed() || event.is_priority() || event.is_error();
        self.readable |= self.socket.is_some() && (event.is_readable() || special);
        self.eventful |= special;
        self.gone |= event.is_write_closed();
    }
}

impl End for Wire {
    fn has_news(&self) -> bool {
        self.readable
    }

    fn unread(&self) -> usize {
        self.socket.as_ref().map_or(0, |socket| socket.count(Count::Unread))
    }

    fn is_gone(&self) -> bool {
        self.gone
    }

    fn is_drained(&mut self) -> bool {
        self.wants_room = true;
        // The kernel wakes us before it takes back the last unit of the charge. A real reader cannot be watched.
        matches!(self.peer, Peer::Outside) || self.socket.as_ref().is_none_or(|socket| socket.count(Count::Charge) <= 1)
    }

    fn read(&mut self, room: &mut [u8]) -> Read {
        let Some(socket) = &self.socket else { return Read::Nothing };
        let urgent = self.eventful && socket.count(Count::AtMark) == 1 && socket.events() & libc::POLLPRI != 0;
        let room = if urgent { &mut room[..1] } else { room };
        let outcome = socket.receive(room, 0);
        self.readable = outcome.as_ref().is_ok_and(|&len| len == room.len() || len > 0 && self.eventful);
        match outcome {
            Ok(1) if urgent => Read::Urgent,
            Ok(len @ 1..) => Read::Bytes(len),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.eventful = false;
                Read::Nothing
            }
            Ok(0) if socket.events() & libc::POLLHUP == 0 => {
                self.finished = true;
                Read::Finished
            }
            _ => {
                self.reset |= outcome.is_err() || socket.events() & libc::POLLERR != 0;
                self.ending()
            }
        }
    }

    fn write(&mut self, bytes: &[u8], urgent: bool) -> Written {
        let Some(socket) = &self.socket else { return Written::Deaf };
        let len = match socket.send(bytes, if urgent { libc::MSG_OOB } else { 0 }) {
            Ok(len) => len,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::OutOfMemory) => 0,
            Err(error) => {
                self.reset |= error.kind() != ErrorKind::BrokenPipe;
                self.gone |= socket.events() & libc::POLLHUP != 0;
                return Written::Deaf;
            }
        };
        self.wants_room |= len < bytes.len();
        Written::Took(len)
    }

    fn finish(&mut self) {
        self.socket.iter().for_each(|socket| socket.shutdown(libc::SHUT_WR));
    }

    fn close(&mut self, close_reason: CloseReason) {
        let Some(socket) = self.socket.take() else { return };
        self.close_reason = Some(close_reason);
        self.gone = true;
        self.readable = false;
        if let (true, Peer::Program(settings, flow)) =
            (self.acts_as_program && close_reason != CloseReason::Closed, self.peer)
        {
            close_flags::tell(settings, flow.reversed(), CloseFlags::of_reset(close_reason == CloseReason::Broken));
        }
        // Closing with data unread is a reset to the kernel.
        if matches!(close_reason, CloseReason::Closed | CloseReason::Broken) {
            socket.shutdown(libc::SHUT_RD);
            // A real peer can go on sending after that.
            let most = if matches!(self.peer, Peer::Outside) { 1024 } else { usize::MAX };
            let _ = (0..most).find(|_| !matches!(socket.receive(&mut [0; 8192], 0), Ok(1..)));
        } else if matches!(self.peer, Peer::Outside) {
            socket.abort_on_close();
        }
    }
}
