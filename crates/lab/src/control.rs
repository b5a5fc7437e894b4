//! The control socket's callers, each of which brings one request.

use std::io::{self, ErrorKind};
use std::time::Duration;

use mio::{Registry, Token};
use serde_json::Value;
use slab::Slab;
use unix::{Desk, Directory, Socket};

use crate::protocol::{CONTROL, Request};

const LONGEST_REQUEST: usize = 8 << 20;
/// More callers than this whose requests are unfinished are all turned away.
const MOST_UNFINISHED: usize = 64;

pub struct Caller {
    socket: Socket,
    pub pid: u32,
}

impl Caller {
    /// The connection closes with this, which tells the client that the reply is whole.
    pub fn reply(&self, reply: &Result<Value, String>) {
        let message = [serde_json::to_vec(reply).unwrap_or_default(), vec![b'\n']].concat();
        let mut rest = &message[..];
        // A reply is seldom longer than the socket's buffer. A caller that leaves it unread holds the lab up a moment.
        let _ = rustix::io::ioctl_fionbio(&self.socket, false);
        let _ = self.socket.set_timeout(Duration::from_secs(1));
        while let Ok(len @ 1..) = self.socket.send(rest, 0) {
            rest = &rest[len..];
        }
    }
}

pub struct Control {
    desk: Desk,
    /// The token of the first unfinished request.
    first_token: usize,
    unfinished: Slab<(Caller, Vec<u8>)>,
}

impl Control {
    pub fn new(directory: &Directory, registry: &Registry, first_token: usize) -> io::Result<Self> {
        let listener = directory.listen_with_mode(CONTROL, libc::SOCK_STREAM | libc::SOCK_NONBLOCK, 0o600)?;
        let desk = Desk::new(listener, registry, first_token)?;
        Ok(Self { desk, first_token: first_token + Desk::TOKENS, unfinished: Slab::new() })
    }

    /// The request that the event completes. A malformed one is answered here.
    pub fn on_event(&mut self, token: Token, registry: &Registry) -> Option<(Caller, Request)> {
        let mut room = [0; 16 << 10];
        let (caller, mut bytes) = match token.0.checked_sub(self.first_token) {
            Some(key) => {
                let (caller, bytes) = self.unfinished.try_remove(key)?;
                unix::unwatch(registry, &caller.socket);
                (caller, bytes)
            }
            None => {
                let call = self.desk.take(token, registry, &mut room)?;
                (admit(call.caller)?, call.message?.to_vec())
            }
        };
        while !bytes.ends_with(b"\n") && bytes.len() <= LONGEST_REQUEST {
            match caller.socket.receive(&mut room, 0) {
                Ok(len @ 1..) => bytes.extend(&room[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return self.wait_for_rest(caller, bytes, registry);
                }
                _ => break,
            }
        }
        match serde_json::from_slice(&bytes) {
            Ok(request) => return Some((caller, request)),
            Err(_) if bytes.len() > LONGEST_REQUEST => caller.reply(&Err("the request is longer than 8 MiB".into())),
            Err(error) => caller.reply(&Err(format!("malformed request: {error}"))),
        }
        None
    }

    fn wait_for_rest<T>(&mut self, caller: Caller, bytes: Vec<u8>, registry: &Registry) -> Option<T> {
        if self.unfinished.len() >= MOST_UNFINISHED {
            self.unfinished.clear();
        }
        unix::watch(registry, &caller.socket, self.first_token + self.unfinished.vacant_key()).ok()?;
        self.unfinished.insert((caller, bytes));
        None
    }
}

/// The socket's mode is set a moment after it is made, so the caller's user is checked too.
fn admit(socket: Socket) -> Option<Caller> {
    let credentials = socket.peer_credentials().ok()?;
    let caller = Caller { socket, pid: credentials.pid as u32 };
    if ![0, rustix::process::geteuid().as_raw()].contains(&credentials.uid) {
        caller.reply(&Err("only the lab's own user can command it".into()));
        return None;
    }
    Some(caller)
}
