//! One question to a socket at which `swrap` serves the network: the relay, or a service of a LAN.

use core::ffi::c_int;
use core::time::Duration;

use super::Network;
use crate::sys::errno::{EMFILE, ENETDOWN, ENOBUFS, ETIMEDOUT};
use crate::sys::memory::Scratch;
use crate::sys::time::Backoff;
use crate::sys::user::Data;
use crate::sys::{Errno, Fd, Result, limits, poll, signal_free, socket};

pub struct Service {
    pub file: &'static str,
    /// The type of its socket.
    pub kind: c_int,
    /// What it is, for an error line.
    pub title: &'static str,
}

/// The wait for an answer is in parts, so that a job that is suspended and resumed as a whole loses only one.
const WAITS: usize = 10;
const WAIT: Duration = Duration::from_millis(500);

impl Service {
    /// Sends `head` and `body` as one message, and gives the length of the answer. `ENETDOWN` if there is none.
    pub fn ask(
        &self,
        network: Network,
        message: (&[u8], Data<'_>),
        enclosed: Option<Fd>,
        answer: &mut [u8],
    ) -> Result<usize> {
        self.ask_quietly(network, message, enclosed, answer).map_err(|errno| self.blame(network, errno))
    }

    /// Like `ask`, but it gives the cause of a failure and writes no error line.
    #[cold]
    pub fn ask_quietly(
        &self,
        network: Network,
        (head, body): (&[u8], Data<'_>),
        enclosed: Option<Fd>,
        answer: &mut [u8],
    ) -> Result<usize> {
        signal_free::run(|| {
            let mut small = [0; 2048];
            let mut large = None;
            let len = head.len() + body.len();
            let message = match small.get_mut(..len) {
                Some(message) => message,
                None => large.insert(Scratch::new(len)?).get_mut(..len).ok_or(ENOBUFS)?,
            };
            let (start, rest) = message.split_at_mut(head.len());
            start.copy_from_slice(head);
            body.copy_to(rest);
            let exchange = || self.exchange(network, message, enclosed, answer);
            limits::despite(enclosed, exchange)
        })
    }

    /// Connects `network.fd` to the service for good. `ENETDOWN` if there is none. Only in a signal-free scope.
    pub fn connect(&self, network: Network) -> Result<()> {
        self.call(network, network.fd).map_err(|errno| self.blame(network, errno))
    }

    fn call(&self, network: Network, line: Fd) -> Result<()> {
        Backoff::new()
            .retry(Backoff::TIMEOUT, || network.directory().reach(line, self.file.as_bytes(), socket::connect))
    }

    pub fn blame(&self, network: Network, errno: Errno) -> Errno {
        network.settings.directory.report(format_args!("{} does not answer at {}: {errno}", self.title, self.file));
        if errno == EMFILE { errno } else { ENETDOWN }
    }

    fn exchange(&self, network: Network, message: &[u8], enclosed: Option<Fd>, answer: &mut [u8]) -> Result<usize> {
        let line = socket::helper(self.kind)?;
        self.call(network, *line)?;
        socket::send_enclosing(*line, message, enclosed)?;
        (0..WAITS).find(|_| poll::await_input(*line, WAIT)).ok_or(ETIMEDOUT)?;
        socket::take(*line, answer)
    }
}
