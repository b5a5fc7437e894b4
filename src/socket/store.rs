//! Storing the tag and the annex while other calls may be changing the same socket.
//!
//! The kernel cannot compare and swap an option, and no lock may be held across a call that waits. So a call works on
//! a copy of the tag, and stores only the fields that it changed, under a lock that lasts a few system calls.

use core::ffi::c_int;

use wire::Name;
use wire::annex::{Annex, Key};
use wire::tag::{Flags, Kind, Near, Phase, Tag};

use super::Socket;
use crate::net::bell;
use crate::sys::errno::{EBADF, ENOBUFS};
use crate::sys::sync::ProcessLock;
use crate::sys::{Result, process};

/// The option in which the tag is kept. It does nothing on a Unix socket, and holds 64 bits for anyone.
pub const TAG_OPTION: c_int = libc::SO_MAX_PACING_RATE;

/// One for all sockets, because a number does not tell which others are its copies.
static STORING: ProcessLock<()> = ProcessLock::new(());

/// Whether this is a kind of socket that a server's processes use together. For the others, a lock between processes
/// would slow every connection down.
fn is_communal(tag: Tag) -> bool {
    tag.phase == Phase::Listening || tag.kind == Kind::Udp && tag.near != Near::Unbound
}

impl Socket {
    /// Stores the changes to the tag, for every copy of the socket in every process.
    pub fn save(&mut self) -> Result<()> {
        self.save_as(None)
    }

    /// Like `save`, for a caller that may know the socket's name.
    #[inline]
    pub fn save_as(&mut self, name: Option<Name>) -> Result<()> {
        self.exclusively(|socket| socket.store(socket.tag))?;
        if let Some(name) = (self.tag.kind == Kind::Udp).then(|| name.or_else(|| self.name())).flatten() {
            bell::ring(name.port);
        }
        Ok(())
    }

    pub fn annex(&self) -> Annex {
        self.tag.has(Flags::HAS_ANNEX).then(|| self.fd.annex().ok()).flatten().unwrap_or_default()
    }

    /// Stores what `edit` makes of the annex, unless it fails. `save` then tells the socket's users.
    pub fn edit_annex<T>(&mut self, edit: impl FnOnce(&mut Annex) -> Result<T>) -> Result<T> {
        self.exclusively(|socket| {
            let mut annex = socket.annex();
            let result = edit(&mut annex)?;
            socket.set_annex(&annex)?;
            // The next editor must find the annex, even if the other changes to the tag are not ready.
            if let Some(mut stored) = socket.stored {
                stored.flags.set(Flags::HAS_ANNEX, socket.tag.has(Flags::HAS_ANNEX));
                socket.store(stored)?;
            }
            Ok(result)
        })
    }

    /// Replaces the annex, which is safe on a new socket only. The tag must be saved afterwards.
    pub fn set_annex(&mut self, annex: &Annex) -> Result<()> {
        self.tag.flags.set(Flags::HAS_ANNEX, !annex.bytes().is_empty());
        if annex.bytes().is_empty() { Ok(()) } else { self.fd.set_annex(annex) }
    }

    /// Sets or removes one value of the annex.
    pub fn annotate(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        if self.annex().get(key) == value {
            return Ok(());
        }
        self.edit_annex(|annex| {
            *annex = annex.without(|old, _| old == key);
            if value.is_none_or(|value| annex.push(key, value)) { Ok(()) } else { Err(ENOBUFS) }
        })
    }

    /// Takes in what other calls have stored since this one looked. `EBADF` if one of them has closed the socket.
    pub fn catch_up(&mut self) -> Result<()> {
        let Some(stored) = self.stored else { return Ok(()) };
        let now = self.fd.number_option(TAG_OPTION).ok().and_then(Tag::decode).ok_or(EBADF)?;
        (self.tag, self.stored) = (self.tag.rebased(stored, now), Some(now));
        Ok(())
    }

    fn store(&mut self, tag: Tag) -> Result<()> {
        if self.stored != Some(tag) {
            self.fd.set_option(TAG_OPTION, &tag.encode().to_ne_bytes())?;
            self.stored = Some(tag);
        }
        Ok(())
    }

    /// Runs `change`, which must not wait, on the socket as it is now and with no other change under way.
    #[inline]
    fn exclusively<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let _locks = match self.stored.map(is_communal) {
            None => None,
            Some(false) if process::is_single_threaded() => None,
            Some(communal) => {
                // Under seccomp, locking could get the host killed.
                let threads = (!process::is_sandboxed()).then(|| STORING.lock());
                let processes = threads.as_ref().filter(|_| communal).and_then(|_| self.fd.exclude_processes());
                self.catch_up()?;
                // Dropped in this order, since all threads of a process share its kernel lock.
                Some((processes, threads))
            }
        };
        change(self)
    }
}
