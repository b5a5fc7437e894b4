//! The services' output. It comes through pipes, so that the lab can bound each host's log.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::path::Path;

use mio::Registry;
use slab::Slab;

use crate::folder::{Folder, LogFiles, private_file};

/// At this size a log's file takes the place of the older one.
const FILE_SIZE: u64 = 4 << 20;
/// One read takes all that a pipe holds.
const PIPE_SIZE: usize = 64 << 10;

struct Log {
    files: LogFiles,
    file: File,
    size: u64,
}

impl Log {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.size >= FILE_SIZE {
            fs::rename(&self.files.newer, &self.files.older)?;
            self.file = private_file(&self.files.newer)?;
            self.size = 0;
        }
        self.size += bytes.len() as u64;
        self.file.write_all(bytes)
    }
}

struct Pipe {
    reader: PipeReader,
    host: u8,
    /// A file that the service's owner has asked for.
    copy: Option<File>,
}

pub struct Logs {
    folder: Folder,
    registry: Registry,
    first_token: usize,
    logs: HashMap<u8, Log>,
    pipes: Slab<Pipe>,
}

impl Logs {
    pub fn new(folder: Folder, registry: Registry, first_token: usize) -> Self {
        Self { folder, registry, first_token, logs: HashMap::new(), pipes: Slab::new() }
    }

    /// Gives a pipe whose bytes go to the log of the host with this number and name, and also to `copy`.
    pub fn open(&mut self, (host, name): (u8, &str), copy: Option<&Path>) -> io::Result<PipeWriter> {
        if !self.logs.contains_key(&host) {
            let files = self.folder.log(host, name);
            self.logs.insert(host, Log { file: private_file(&files.newer)?, files, size: 0 });
        }
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        // A daemon that has dropped root may open `/dev/stderr`.
        rustix::fs::fchmod(&writer, rustix::fs::Mode::from_raw_mode(0o622))?;
        let copy = copy.map(|path| File::options().append(true).create(true).open(path)).transpose()?;
        unix::watch(&self.registry, &reader, self.first_token + self.pipes.vacant_key())?;
        self.pipes.insert(Pipe { reader, host, copy });
        Ok(writer)
    }

    /// Takes one pipeful, so that a service that floods its log leaves the others their turn.
    pub fn on_event(&mut self, token: usize) {
        let key = token - self.first_token;
        let Some(pipe) = self.pipes.get_mut(key) else { return };
        let mut room = [0; PIPE_SIZE];
        match pipe.reader.read(&mut room) {
            Ok(len @ 1..) => {
                // A full disk loses output, and must not stall the service.
                let _ = self.logs.get_mut(&pipe.host).map(|log| log.append(&room[..len]));
                let _ = pipe.copy.as_mut().map(|copy| copy.write_all(&room[..len]));
                unix::watch_again(&self.registry, &pipe.reader, token);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => drop(self.pipes.remove(key)),
        }
    }

    /// Takes what the host's processes have written so far.
    pub fn drain(&mut self, host: u8) {
        let keys: Vec<_> = self.pipes.iter().filter(|(_, pipe)| pipe.host == host).map(|(key, _)| key).collect();
        keys.into_iter().for_each(|key| self.on_event(self.first_token + key));
    }
}
