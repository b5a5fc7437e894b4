//! A listener in an event loop, each of whose callers opens with one message.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use slab::Slab;

use crate::socket::Socket;

/// More callers than this that say nothing are all turned away.
const MOST_SILENT: usize = 4096;

/// Has the event loop report `token` when `source` becomes readable.
pub fn watch(registry: &Registry, source: &impl AsRawFd, token: usize) -> io::Result<()> {
    registry.register(&mut SourceFd(&source.as_raw_fd()), Token(token), Interest::READABLE)
}

pub fn unwatch(registry: &Registry, source: &impl AsRawFd) {
    let _ = registry.deregister(&mut SourceFd(&source.as_raw_fd()));
}

/// Has the event loop report `token` again if `source` is still readable, after the other sources have had their turn.
pub fn watch_again(registry: &Registry, source: &impl AsRawFd, token: usize) {
    let _ = registry.reregister(&mut SourceFd(&source.as_raw_fd()), Token(token), Interest::READABLE);
}

/// A caller whose first message has come.
pub struct Call<'a> {
    pub caller: Socket,
    /// `None` if it is too long.
    pub message: Option<&'a [u8]>,
    pub enclosed: Option<Socket>,
}

pub struct Desk {
    listener: Socket,
    /// The listener's token. Those of the silent callers follow it.
    first_token: usize,
    silent: Slab<Socket>,
}

impl Desk {
    /// How many tokens a desk uses.
    pub const TOKENS: usize = 2 * MOST_SILENT;

    /// `listener` must not block.
    pub fn new(listener: Socket, registry: &Registry, first_token: usize) -> io::Result<Self> {
        watch(registry, &listener, first_token)?;
        Ok(Self { listener, first_token, silent: Slab::new() })
    }

    pub fn owns(&self, token: Token) -> bool {
        (self.first_token..self.first_token + Self::TOKENS).contains(&token.0)
    }

    /// The call that the event `token` brings. It takes one caller in each round of the loop, so that the traffic from
    /// before a request is dealt with before it.
    pub fn take<'a>(&mut self, token: Token, registry: &Registry, room: &'a mut [u8]) -> Option<Call<'a>> {
        let caller = match token.0.checked_sub(self.first_token + 1) {
            Some(key) => {
                let caller = self.silent.try_remove(key)?;
                unwatch(registry, &caller);
                caller
            }
            None => self.accept(registry)?,
        };
        match caller.receive_enclosed(room) {
            Ok((len, enclosed)) => return Some(Call { caller, message: room.get(..len), enclosed }),
            Err(error) if error.kind() != ErrorKind::WouldBlock => return None,
            Err(_) if self.silent.len() >= MOST_SILENT => self.silent.clear(),
            Err(_) => {}
        }
        watch(registry, &caller, self.first_token + 1 + self.silent.vacant_key()).ok()?;
        self.silent.insert(caller);
        None
    }

    fn accept(&self, registry: &Registry) -> Option<Socket> {
        let accepted = self.listener.accept(libc::SOCK_NONBLOCK);
        if accepted.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            // With no descriptor to be had, the event comes again at once.
            std::thread::sleep(Duration::from_millis(1));
        }
        watch_again(registry, &self.listener, self.first_token);
        accepted.ok()
    }
}
