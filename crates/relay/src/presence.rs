//! The relay's two sockets in the network's directory. While they are there, streams go through the relay.

use std::{fs, io};

use libc::{SOCK_NONBLOCK, SOCK_SEQPACKET, SOCK_STREAM};
use mio::Registry;
use unix::{Desk, Directory, Socket};
use wire::relay::CONTROL;

/// The listener to which the relay connects the clients' sockets.
const INLET: &str = ".swrap.inlet";

pub struct Presence {
    pub desk: Desk,
    pub inlet: Inlet,
}

pub struct Inlet(Socket);

impl Presence {
    pub fn new(directory: &Directory, registry: &Registry, first_token: usize) -> io::Result<Self> {
        let inlet = Inlet(directory.listen(INLET, SOCK_STREAM | SOCK_NONBLOCK)?);
        let control = directory.listen(CONTROL, SOCK_SEQPACKET | SOCK_NONBLOCK)?;
        Ok(Self { desk: Desk::new(control, registry, first_token)?, inlet })
    }

    /// A relay that dies leaves its files, so that calls fail and nothing goes around it.
    pub fn remove(directory: &Directory) {
        for file in [CONTROL, INLET] {
            let _ = fs::remove_file(directory.path(file));
        }
    }
}

impl Inlet {
    /// Connects a program's socket to a new one of ours, and gives that.
    pub fn take_in(&self, directory: &Directory, client: &Socket) -> io::Result<Socket> {
        // Whoever else has connected to the file is turned away, which also leaves room for this call.
        while self.0.accept(0).is_ok() {}
        client.connect(&directory.address(INLET.as_bytes()))?;
        loop {
            let client_side = self.0.accept(SOCK_NONBLOCK).inspect_err(|_| client.shutdown(libc::SHUT_RDWR))?;
            if client_side.peer_name()? == unix::name_of(client)? {
                return Ok(client_side);
            }
        }
    }
}
