//! Reaching the files of the network directory, however long its path and whatever else lies in it.

use core::ops::{Deref, RangeInclusive};
use core::sync::atomic::Ordering::Relaxed;

use crate::config::Location;
use crate::sys::errno::{EACCES, EAGAIN, EEXIST, EINVAL, ENOENT};
use crate::sys::fs::{self, Path, Status};
use crate::sys::process::{self, Backoff, SignalsHeld};
use crate::sys::socket::UnixAddress;
use crate::sys::sync::{ProcessLock, SeqCell};
use crate::sys::{Fd, OwnedFd, Result};

#[derive(Clone, Copy)]
pub struct Directory(pub &'static Location);

/// The directory that was held open across a `chroot`, its descriptor and its identity.
static HELD: SeqCell<(&'static Location, Fd, u64)> = SeqCell::new();

/// The descriptor among `numbers` that holds a directory open across a `chroot`.
#[inline]
pub fn held_among(numbers: &RangeInclusive<u32>) -> Option<Fd> {
    let (location, ..) = HELD.get().filter(|(_, fd, _)| numbers.contains(&(fd.0 as u32)))?;
    Directory(location).held()
}

/// The path of one file in the directory.
pub struct Entry {
    path: Path,
    directory: Option<OwnedFd>,
}

impl Deref for Entry {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Entry {
    /// The entry's Unix address, if that needs no descriptor and so can be kept.
    pub fn lasting_address(&self) -> Option<UnixAddress> {
        (self.directory.is_none() && !self.has_base()).then(|| UnixAddress::new(self.bytes()))
    }

    /// Calls `call` with the entry's Unix address.
    #[inline]
    pub fn reach(&self, call: impl FnOnce(&UnixAddress) -> Result<()>) -> Result<()> {
        let address = UnixAddress::new(self.bytes());
        if !self.has_base() {
            return call(&address);
        }
        // Socket calls take no directory descriptor, so from inside a chroot the process must step in and out.
        static VISIT: ProcessLock<()> = ProcessLock::new(());
        let _visit = VISIT.lock();
        let home = fs::open(c".", libc::O_PATH).or_else(|_| fs::open(c"/", libc::O_PATH))?;
        self.base.enter()?;
        let outcome = call(&address);
        let _ = home.enter();
        outcome
    }
}

/// A lock on the directory or on one of our files. The kernel drops it if its holder is killed.
pub struct Lock {
    file: Option<OwnedFd>,
    _signals: SignalsHeld,
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            file.unlock();
        }
    }
}

impl Directory {
    /// Keeps the directory within reach of a process that is about to change its root.
    pub fn hold(self) -> Result<()> {
        if self.held().is_none() && process::owns_memory() {
            let fd = self.open(libc::O_PATH)?.copy_high()?;
            let identity = fd.status()?.identity;
            HELD.set((self.0, fd.release(), identity));
        }
        Ok(())
    }

    #[inline]
    fn held(self) -> Option<Fd> {
        let (location, fd, identity) = HELD.get()?;
        (location.path == self.0.path && fd.status().ok()?.identity == identity).then_some(fd)
    }

    fn open(self, flags: i32) -> Result<OwnedFd> {
        match self.held().and_then(|fd| Path::new(Some(fd), &[b"."])) {
            Some(path) => path.open(flags),
            None => fs::open(self.0.path, flags | libc::O_DIRECTORY),
        }
    }

    #[inline]
    pub fn entry(self, file: &[u8]) -> Result<Entry> {
        // A spelled name brings its own slash.
        let slash: &[u8] = if file.starts_with(b"/") { b"" } else { b"/" };
        let held = self.held();
        if let Some(path) = Path::new(held, &[if held.is_some() { b"." } else { self.0.prefix }, slash, file]) {
            return Ok(Entry { path, directory: None });
        }
        let directory = self.open(libc::O_PATH)?;
        let path = Path::new(None, &[Path::of_descriptor("fd", *directory).bytes(), slash, file]).ok_or(EINVAL)?;
        Ok(Entry { path, directory: Some(directory) })
    }

    pub fn status(self, file: &[u8]) -> Result<Status> {
        self.entry(file)?.status()
    }

    /// Fails, with an error line, if the directory is gone or closed to us.
    pub fn check(self) -> Result<()> {
        if self.held().is_none() {
            self.0.check_directory()?;
        }
        if self.status(b".").err() == Some(EACCES) { Err(self.0.fail(EACCES)) } else { Ok(()) }
    }

    /// Keeps this network's abstract names and hints apart from those of others.
    #[inline]
    pub fn identity(self) -> u64 {
        match self.0.identity.load(Relaxed) {
            // A process that only inherited its sockets has not looked yet, and may have no need of the directory.
            0 => fs::status(self.0.path).map_or(0, |status| status.identity),
            known => known,
        }
    }

    pub fn for_each_entry(self, visit: impl FnMut(&[u8])) -> Result<()> {
        fs::for_each_entry(*self.open(libc::O_RDONLY)?, visit)
    }

    /// The lock under which names are removed and rosters change. Where it cannot be had, because descriptors have
    /// run out or its holder is stopped, the work goes on without it: a rare race beats a sure failure.
    pub fn lock(self) -> Lock {
        Lock { _signals: SignalsHeld::new(), file: self.open(libc::O_RDONLY).ok().filter(|file| file.lock().is_ok()) }
    }

    /// Opens a regular file of ours. A link of either kind, or anything else under its name, is refused.
    pub fn open_file(self, file: &[u8], create: bool) -> Result<(OwnedFd, Status)> {
        let (entry, mut backoff) = (self.entry(file)?, Backoff::new());
        let opened = loop {
            match entry.open(libc::O_RDWR) {
                Err(ENOENT) if create => match entry.open(libc::O_RDWR | libc::O_CREAT | libc::O_EXCL) {
                    Err(EEXIST) => {}
                    made => break made.inspect(|file| _ = file.set_mode(0o666))?,
                },
                // Another user has just made it, and is about to open it to all.
                Err(EACCES) if create && backoff.pause().as_millis() < 20 => {}
                opened => break opened?,
            }
        };
        let status = opened.status()?;
        if status.is_file() && status.links <= 1 { Ok((opened, status)) } else { Err(EEXIST) }
    }

    /// Opens and locks a file that its last user removes.
    pub fn lock_file(self, file: &[u8], create: bool) -> Result<(Fd, Lock)> {
        for _ in 0..100 {
            let (signals, (opened, _)) = (SignalsHeld::new(), self.open_file(file, create)?);
            opened.lock()?;
            let (fd, lock) = (*opened, Lock { file: Some(opened), _signals: signals });
            if fd.status()?.links > 0 {
                return Ok((fd, lock));
            }
        }
        Err(EAGAIN)
    }

    /// Removes the open file `fd`. In a sticky directory another user's file can only be emptied.
    pub fn discard(self, file: &[u8], fd: Fd) {
        if self.entry(file).and_then(|entry| entry.remove()).is_err() {
            let _ = fd.truncate(0);
        }
    }
}
