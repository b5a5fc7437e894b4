//! The calls that take a path, for the files that must not be the machine's: the program's own `exe`, and a LAN host's.
//!
//! Most calls are first made as they were asked. That proves that the path can be read, and costs all
//! other files next to nothing.

use core::ffi::c_int;

use stack::calls::{Arguments, Next};
use stack::ops::{Outcome, Stop};
use stack::sys::runtime::text;
use stack::sys::{Fd, Result, signal_free, user};

use crate::host_files::{self, HostFile, LongPath};
use crate::loaded::{self, LOADED, Loaded};
use crate::machine;

/// A call that takes a path.
#[derive(Clone, Copy)]
pub struct PathCall {
    pub arguments: Arguments,
    /// The path's place among the arguments. If that is 1, the folder that it starts from comes first.
    pub index: usize,
    pub follows_links: bool,
}

impl PathCall {
    /// The path, if the call has got as far as to read it.
    ///
    /// # Safety
    /// The argument is null or a C string, if the kernel could read it.
    #[inline(always)]
    unsafe fn path<'a>(&self, result: Result<usize>) -> Option<&'a [u8]> {
        let has_read = result.err().is_none_or(|errno| matches!(errno.0, libc::ENOENT | libc::EACCES | libc::EROFS));
        // SAFETY: as promised.
        self.arguments.get(self.index).filter(|&&path| path != 0 && has_read).map(|&path| unsafe { text(path as _) })
    }

    fn with_path(&self, path: usize) -> Arguments {
        let mut arguments = self.arguments;
        if let Some(place) = arguments.get_mut(self.index) {
            *place = path;
        }
        arguments
    }

    /// The call's result for the file that stands in for `path`, if one does.
    #[cold]
    fn redirect(&self, path: &[u8], opens: bool, next: &dyn Fn(Arguments) -> Result<usize>) -> Option<Result<usize>> {
        if let Some(program) = program_at(path).filter(|_| self.follows_links) {
            return Some(next(self.with_path(program.file.as_ptr() as usize)));
        }
        machine::lan().filter(|_| host_files::may_be(path))?;
        let [first, ..] = self.arguments;
        signal_free::run(|| {
            let mut whole = LongPath::new();
            host_files::resolve(if self.index == 1 { first as c_int } else { libc::AT_FDCWD }, path, &mut whole)?;
            match host_files::classify(&whole)? {
                HostFile::Kept(path) => host_files::with_kept(path, |kept| next(self.with_path(kept))),
                HostFile::ProcNet(name) if opens => self.open_proc_net(name),
                HostFile::ProcNet(_) => None,
            }
        })
    }

    fn open_proc_net(&self, name: &[u8]) -> Option<Result<usize>> {
        let closes_on_exec = *self.arguments.get(self.index + 1)? as c_int & libc::O_CLOEXEC != 0;
        match machine::proc_net_file(name, closes_on_exec) {
            Ok(file) => Some(Ok(file.release().0 as usize)),
            Err(Stop::Failed(errno)) => Some(Err(errno)),
            Err(Stop::PassThrough) => None,
        }
    }
}

fn program_at(path: &[u8]) -> Option<&'static Loaded> {
    LOADED.get().filter(|_| path.starts_with(b"/proc/") && loaded::is_own_executable(path))
}

#[inline(always)]
fn may_be_special(path: &[u8]) -> bool {
    path.starts_with(b"/proc/") || host_files::may_be(path)
}

/// `open` or `openat`, whose path is argument `index` and whose flags come next.
///
/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn open(arguments: Arguments, index: usize, next: impl Next) -> Outcome<usize> {
    let flags = arguments.get(index + 1).map_or(0, |&flags| flags as c_int);
    let call = PathCall { arguments, index, follows_links: flags & libc::O_NOFOLLOW == 0 };
    if flags & (libc::O_TRUNC | libc::O_CREAT) != 0 {
        // SAFETY: as promised.
        return Ok(unsafe { before_change(call, &next) }.unwrap_or_else(|| next(arguments))?);
    }
    let result = next(arguments);
    // SAFETY: as promised.
    match unsafe { call.path(result) }.filter(|path| may_be_special(path)) {
        Some(path) => Ok(open_in_place_of(result, call, path, &next)?),
        None => Ok(result?),
    }
}

/// Opens the file that stands in for `path`, at the number that the machine's has got.
#[cold]
fn open_in_place_of(
    real: Result<usize>,
    call: PathCall,
    path: &[u8],
    next: &dyn Fn(Arguments) -> Result<usize>,
) -> Result<usize> {
    let Some(own) = call.redirect(path, true, next) else { return real };
    let Ok(real) = real.map(|number| Fd(number as c_int)) else { return own };
    let own = stack::sys::OwnedFd::new(own.inspect_err(|_| real.close())?);
    own.replace(real).map(|()| real.0 as usize)
}

/// For a call that must not be tried on the machine's file first.
///
/// # Safety
/// As for the system call.
#[inline(never)]
unsafe fn before_change(call: PathCall, next: &dyn Fn(Arguments) -> Result<usize>) -> Option<Result<usize>> {
    let address = *call.arguments.get(call.index)?;
    let readable = user::check(address as _, 1, user::Access::Read).map(|()| 0);
    // SAFETY: as promised.
    call.redirect(unsafe { call.path(readable) }.filter(|path| may_be_special(path))?, true, next)
}

/// `stat`, `access` or one of their kin.
///
/// # Safety
/// As for the system call.
#[inline(always)]
pub unsafe fn look(call: PathCall, next: impl Next) -> Outcome<usize> {
    let result = next(call.arguments);
    // SAFETY: as promised.
    let path = unsafe { call.path(result) }.filter(|path| may_be_special(path));
    Ok(path.and_then(|path| call.redirect(path, false, &next)).unwrap_or(result)?)
}

/// # Safety
/// As for `chdir`.
pub unsafe fn enter(arguments: Arguments, next: impl Next) -> Outcome<usize> {
    // SAFETY: as promised.
    Ok(unsafe { before_change(PathCall { arguments, index: 0, follows_links: true }, &next) }
        .ok_or(Stop::PassThrough)??)
}

/// `readlink` or `readlinkat`, whose path is argument `index` and whose buffer comes next.
///
/// # Safety
/// As for the system call.
pub unsafe fn read_link(arguments: Arguments, index: usize) -> Outcome<usize> {
    let (Some(_), Some(&[path, buffer, len, ..])) = (LOADED.get(), arguments.get(index..)) else {
        return Err(Stop::PassThrough);
    };
    // The kernel must not go first here, since it would leave the loader's longer path in the buffer.
    let readable = user::check(path as _, 1, user::Access::Read).map(|()| 0);
    // SAFETY: as promised.
    let program = unsafe { PathCall { arguments, index, follows_links: false }.path(readable) }.and_then(program_at);
    let program = program.filter(|_| len as c_int > 0).ok_or(Stop::PassThrough)?;
    let link = program.link.get(..len as u32 as usize).unwrap_or(program.link);
    // SAFETY: the caller offers `len` bytes at `buffer`.
    unsafe { user::slice_mut(buffer as *mut u8, link.len()) }?.copy_from_slice(link);
    Ok(link.len())
}
