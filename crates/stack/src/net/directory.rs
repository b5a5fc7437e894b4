//! Reaching the files of the network directory, however long its path, whatever else lies in it, and whatever the
//! program's limits.

use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use wire::Name;

use crate::config::Location;
use crate::log::log;
use crate::sys::errno::{EACCES, EAGAIN, EEXIST, EMFILE, ENAMETOOLONG, ENOENT, found};
use crate::sys::fs::{self, Path};
use crate::sys::mutex::Mutex;
use crate::sys::seqcell::SeqCell;
use crate::sys::socket::UnixAddress;
use crate::sys::status::Status;
use crate::sys::time::Backoff;
use crate::sys::{Errno, Fd, Lookup, OwnedFd, Result, limits, lock, process, signal_free};

#[derive(Clone, Copy)]
pub struct Directory {
    pub location: &'static Location,
    /// The program's descriptor that the work needs; see `limits::despite`.
    pub user: Option<Fd>,
}

/// The directory that was held open across a `chroot`, its descriptor and its identity.
static HELD: SeqCell<(&'static Location, Fd, u64)> = SeqCell::new();

/// The descriptor among `numbers` that holds a directory open across a `chroot`.
#[inline]
pub fn held_among(numbers: &RangeInclusive<u32>) -> Option<Fd> {
    let (location, ..) = HELD.get().filter(|(_, fd, _)| numbers.contains(&(fd.0 as u32)))?;
    Directory::at(location).held()
}

/// Proof that the names of one port may be removed, and its port table changed.
pub struct Lock(());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Create,
}

impl Directory {
    pub fn at(location: &'static Location) -> Self {
        Self { location, user: None }
    }

    /// Keeps the directory within reach of a process that is about to change its root.
    pub fn hold(self) -> Result<()> {
        if self.held().is_none() && process::owns_memory() {
            self.adopt(self.open(libc::O_PATH)?.copy_high()?.release())?;
        }
        Ok(())
    }

    /// Reaches the directory through the open `fd` from now on.
    pub fn adopt(self, fd: Fd) -> Result<()> {
        let identity = fd.status()?.identity;
        fd.control(libc::F_SETFD, libc::FD_CLOEXEC as usize)?;
        self.location.identity.store(identity, Relaxed);
        HELD.set((self.location, fd, identity));
        Ok(())
    }

    /// The descriptor that holds the directory open across a `chroot`.
    #[inline]
    pub fn held(self) -> Option<Fd> {
        let (location, fd, identity) = HELD.get()?;
        (location.path == self.location.path && fd.status().ok()?.identity == identity).then_some(fd)
    }

    fn open(self, flags: i32) -> Result<OwnedFd> {
        match self.held().and_then(|fd| Path::new(Some(fd), &[b"."])) {
            Some(path) => path.open(flags),
            None => fs::open(self.location.path, flags | libc::O_DIRECTORY),
        }
    }

    /// The path of `file`, if it is short enough to need no new descriptor. `lead` goes before an absolute one.
    #[inline]
    fn short_path(self, lead: &[u8], file: &[u8]) -> Option<Path> {
        match self.held() {
            None => Path::new(None, &[lead, self.location.prefix, separator(file), file]),
            held => Path::new(held, &[b".", separator(file), file]),
        }
    }

    /// Calls `work` with the path of `file`.
    #[inline]
    pub fn with_path<T>(self, file: &[u8], work: impl FnMut(&Path) -> Result<T>) -> Result<T> {
        self.with_led_path(b"", file, work)
    }

    #[inline]
    fn with_led_path<T>(self, lead: &[u8], file: &[u8], mut work: impl FnMut(&Path) -> Result<T>) -> Result<T> {
        if let Some(path) = &self.short_path(lead, file) {
            return work(path);
        }
        signal_free::run(|| {
            limits::despite(self.user, || {
                let directory = self.open(libc::O_PATH)?;
                let link = Path::of_descriptor("fd", *directory);
                let outcome = work(&Path::new(None, &[lead, link.bytes(), separator(file), file]).ok_or(ENAMETOOLONG)?);
                // Without `/proc` every file would seem absent.
                if matches!(outcome, Err(ENOENT)) && link.status().is_err() {
                    self.location.report("is too long for a Unix address, and there is no /proc to shorten it");
                    return Err(ENAMETOOLONG);
                }
                outcome
            })
        })
    }

    /// The Unix address of `file`, if that needs no descriptor and so can be kept.
    #[inline]
    pub fn lasting_address(self, file: &[u8]) -> Option<UnixAddress> {
        self.short_path(b"", file).filter(|path| !path.has_base()).map(|path| UnixAddress::new(path.bytes()))
    }

    /// Makes the socket call `call`, which must not wait, on `fd` with the Unix address of `file`.
    #[inline]
    pub fn reach(self, fd: Fd, file: &[u8], call: impl Fn(Fd, &UnixAddress) -> Result<()>) -> Result<()> {
        self.reach_led(fd, b"", file, call)
    }

    /// Like `reach`, with `lead` before the path.
    #[inline]
    pub fn reach_led(
        self,
        fd: Fd,
        lead: &[u8],
        file: &[u8],
        call: impl Fn(Fd, &UnixAddress) -> Result<()>,
    ) -> Result<()> {
        Self { user: Some(fd), ..self }.with_led_path(lead, file, |path| {
            let address = UnixAddress::new(path.bytes());
            if path.has_base() { visit(path.base, fd, &|| call(fd, &address)) } else { call(fd, &address) }
        })
    }

    #[inline(never)]
    pub fn status(self, file: &[u8]) -> Lookup<Status> {
        found(self.with_path(file, Path::status))
    }

    pub fn remove(self, file: &[u8]) -> Result<()> {
        found(self.with_path(file, Path::remove)).map(drop)
    }

    /// Gives the file `old` the further name `new`.
    pub fn link(self, old: &[u8], new: &[u8]) -> Result<()> {
        limits::despite(self.user, || {
            let directory = self.open(libc::O_PATH)?;
            let path = |file| Path::new(Some(*directory), &[file]).ok_or(ENAMETOOLONG);
            path(old)?.link(&path(new)?)
        })
    }

    /// Fails, with an error line, if the directory is gone or closed to us.
    #[inline(never)]
    pub fn check(self) -> Result<()> {
        if self.held().is_none() {
            self.location.check_directory()?;
        }
        if self.status(b".").err() == Some(EACCES) { Err(self.location.fail(EACCES)) } else { Ok(()) }
    }

    /// Names the directory in an error line if it is at fault.
    #[cold]
    pub fn blame(self, errno: Errno) -> Errno {
        match errno.0 {
            libc::EADDRINUSE | libc::EINVAL | libc::EBADF | libc::EFAULT | libc::EMFILE | libc::ENFILE => errno,
            _ => self.check().err().unwrap_or_else(|| self.location.fail(errno)),
        }
    }

    /// Keeps this network's abstract names apart from those of others.
    #[inline]
    pub fn identity(self) -> u64 {
        match self.location.identity.load(Relaxed) {
            // A process that only inherited its sockets has not looked yet, and may have no need of the directory.
            0 => fs::status(self.location.path).map_or(0, |status| status.identity),
            known => known,
        }
    }

    pub fn for_each_entry(self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        signal_free::run(|| limits::despite(self.user, || fs::for_each_entry(*self.open(libc::O_RDONLY)?, &mut visit)))
    }

    /// Runs `work` in a signal-free scope, under the lock of the protocol and port of `name`. It waits for as long as
    /// another process has that lock, with signals open.
    pub fn locked<T>(self, name: Name, mut work: impl FnMut(&Lock) -> Result<T>) -> Result<T> {
        if let Some(outcome) = self.locked_within(Backoff::TIMEOUT, name, &mut work) {
            return outcome;
        }
        log!(WARN, "lock", "waiting for port {}, whose lock a process seems to be stopped with", name.port);
        self.locked_within(Duration::MAX, name, work).unwrap_or(Err(EAGAIN))
    }

    /// Like `locked`, for work that can be left undone. `None` if the lock is not free within `timeout`.
    /// In a directory that cannot be read there is no lock to be had, and `work` runs without.
    pub fn locked_within<T>(
        self,
        timeout: Duration,
        name: Name,
        mut work: impl FnMut(&Lock) -> Result<T>,
    ) -> Option<Result<T>> {
        let byte = u32::from(name.port) << 1 | name.protocol as u32;
        let mut attempt = || {
            let locked = limits::despite(self.user, || {
                let directory = self.open(libc::O_RDONLY)?;
                let _held = lock::lock_directory_byte(*directory, byte)?;
                Ok(work(&Lock(())))
            });
            match locked {
                Ok(outcome) => Some(outcome),
                Err(EAGAIN) => None,
                Err(_) => Some(work(&Lock(()))),
            }
        };
        let mut backoff = Backoff::new();
        loop {
            match signal_free::run(&mut attempt) {
                None if backoff.pause() <= timeout => {}
                outcome => return outcome,
            }
        }
    }

    /// Calls `work`, in a signal-free scope, with a regular file of ours. A link of either kind, or anything else under
    /// its name, counts as absent, and gives `EEXIST` to one who would create it. After `EFBIG` it is called again.
    pub fn with_file<T>(self, file: &[u8], access: Access, mut work: impl FnMut(Fd, Status) -> Result<T>) -> Lookup<T> {
        let mut open_and_work = || match self.open_file(file, access) {
            Ok((opened, status)) => Ok(work(*opened, status).map(Some)),
            Err(ENOENT | EEXIST) if access != Access::Create => Ok(Ok(None)),
            Err(errno) => Err(errno),
        };
        // A lack of descriptors within `work` has been dealt with there.
        let mut attempt =
            || open_and_work().and_then(|done| if matches!(done, Err(EMFILE)) { Ok(done) } else { done.map(Ok) });
        signal_free::run(|| limits::despite(self.user, &mut attempt))?
    }

    /// Like `with_file`, under the lock of a file that its last user removes.
    pub fn with_locked_file<T>(
        self,
        file: &[u8],
        access: Access,
        mut work: impl FnMut(Fd, Status) -> Result<T>,
    ) -> Lookup<T> {
        for _ in 0..1000 {
            let if_still_there = |fd, _| {
                let _held = lock::lock_file(fd)?;
                let status = fd.status()?;
                (status.links > 0).then(|| work(fd, status)).transpose()
            };
            match self.with_file(file, access, if_still_there)? {
                Some(None) => {}
                outcome => return Ok(outcome.flatten()),
            }
        }
        Err(EAGAIN)
    }

    fn open_file(self, file: &[u8], access: Access) -> Result<(OwnedFd, Status)> {
        // Not by `with_path`, whose helper could hand no descriptor back.
        let short = self.short_path(b"", file);
        let directory = short.is_none().then(|| self.open(libc::O_PATH)).transpose()?;
        let path = short.or_else(|| Path::new(directory.as_deref().copied(), &[file])).ok_or(ENAMETOOLONG)?;
        let mut backoff = Backoff::new();
        let opened = loop {
            match path.open(if access == Access::Read { libc::O_RDONLY } else { libc::O_RDWR }) {
                Err(ENOENT) if access == Access::Create => match path.open(libc::O_RDWR | libc::O_CREAT | libc::O_EXCL)
                {
                    Err(EEXIST) => {}
                    made => break made.inspect(|file| _ = self.share(**file))?,
                },
                // Another user has just made it, and is about to share it.
                Err(EACCES) if self.is_being_shared(&path) && backoff.pause().as_millis() < 20 => {}
                Err(Errno(libc::ELOOP | libc::EISDIR | libc::ENXIO)) => return Err(EEXIST),
                opened => break opened?,
            }
        };
        let status = opened.status()?;
        if status.is_file() && status.links <= 1 { Ok((opened, status)) } else { Err(EEXIST) }
    }

    fn is_being_shared(self, path: &Path) -> bool {
        path.status().is_ok_and(|file| file.size == 0 || file.mode & 0o002 != 0)
    }

    /// Lets everybody read a new file, and those write who can write to the directory.
    fn share(self, file: Fd) -> Result<()> {
        let directory = self.status(b".")?.ok_or(ENOENT)?;
        // Those who cannot even enter the directory need no barring, and may be let in later.
        let barred =
            [0, 3].into_iter().filter(|class| directory.mode >> class & 3 == 1).map(|class| 2 << class).sum::<u32>();
        if barred != 0 {
            let _ = file
                .set_owner(Some(directory.user), directory.group)
                .or_else(|_| file.set_owner(None, directory.group));
        }
        file.set_mode(0o666 & !barred)
    }

    /// Removes the open file `fd`. In a sticky directory another user's file can only be emptied.
    pub fn discard(self, file: &[u8], fd: Fd) {
        if self.remove(file).is_err() {
            let _ = fd.truncate(0);
        }
    }
}

/// A spelled name brings its own slash.
#[inline]
fn separator(file: &[u8]) -> &'static [u8] {
    if file.starts_with(b"/") { b"" } else { b"/" }
}

/// Socket calls take no directory descriptor, so from inside a chroot the process must step in and out.
#[cold]
fn visit(directory: Fd, user: Fd, call: &dyn Fn() -> Result<()>) -> Result<()> {
    static VISIT: Mutex<()> = Mutex::new(());
    let attempt = || {
        let home = fs::open(c".", libc::O_PATH).or_else(|_| fs::open(c"/", libc::O_PATH))?;
        directory.enter()?;
        let outcome = call();
        let _ = home.enter();
        outcome
    };
    VISIT.with(|()| limits::despite(Some(user), attempt))
}
