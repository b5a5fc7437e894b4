//! The relay's files in the network directory, and telling running programs that it has come or gone.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::SystemTime;

use libc::{SOCK_NONBLOCK, SOCK_SEQPACKET, SOCK_STREAM};
use unix::{Directory, Socket};
use wire::relay::{CONTROL, GENERATIONS_LEN, RELAYED_AT, SHARED_STATE, SHARED_STATE_LEN};

/// The listener to which the relay connects the clients' sockets.
const INLET: &str = ".swrap.inlet";

pub struct Presence {
    pub directory: Directory,
    pub control: Socket,
    inlet: Socket,
}

impl Presence {
    /// `None` if the network has a relay already.
    pub fn new(path: &Path) -> io::Result<Option<Self>> {
        let directory = Directory::open(path)?;
        let inlet = match directory.listen(INLET, SOCK_STREAM | SOCK_NONBLOCK) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && directory.path(CONTROL).exists() => return Ok(None),
            outcome => outcome?,
        };
        let presence = Self { control: directory.listen(CONTROL, SOCK_SEQPACKET | SOCK_NONBLOCK)?, directory, inlet };
        presence.announce(true).map(|()| Some(presence))
    }

    /// Shared state that is made later learns it from the control socket's file.
    fn announce(&self, present: bool) -> io::Result<()> {
        let shared_state = match File::options()
            .write(true)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(self.directory.path(SHARED_STATE))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            outcome => outcome?,
        };
        if shared_state.metadata()?.len() < SHARED_STATE_LEN as u64 {
            return Ok(());
        }
        shared_state.write_all_at(&u32::from(present).to_ne_bytes(), RELAYED_AT as u64)?;
        // Another generation for every port makes all senders forget their direct routes.
        let generation = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos() | 1 << 31;
        shared_state.write_all_at(&generation.to_ne_bytes().repeat(GENERATIONS_LEN / 4), 0)
    }

    /// Connects a program's socket to a new one of ours, and gives that.
    pub fn take_in(&self, client: &Socket) -> io::Result<Socket> {
        // Whoever else has connected to the file is turned away, which also leaves room for this call.
        while self.inlet.accept(0).is_ok() {}
        client.connect(&self.directory.address(INLET.as_bytes()))?;
        loop {
            let client_side = self.inlet.accept(SOCK_NONBLOCK).inspect_err(|_| client.shutdown(libc::SHUT_RDWR))?;
            if client_side.peer_name()? == unix::name_of(client)? {
                return Ok(client_side);
            }
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        for file in [CONTROL, INLET] {
            let _ = fs::remove_file(self.directory.path(file));
        }
        let _ = self.announce(false);
    }
}
