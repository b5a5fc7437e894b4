//! `execve`, where the next program is taken in. A glibc program gets the seal's library, and any other the loader.

use core::ffi::{CStr, c_int};
use core::fmt::Write;

use stack::config;
use stack::log::log;
use stack::net::directory::Directory;
use stack::raw;
use stack::sys::errno::{EACCES, ENAMETOOLONG, ENOENT, ENOMEM, ENOSYS, EPERM};
use stack::sys::memory::Scratch;
use stack::sys::runtime::Environment;
use stack::sys::status::Status;
use stack::sys::{Errno, Fd, OwnedFd, Result, call, environment, fs, limits, process, signal_free, user};
use wire::Buffer;
use wire::bytes::Escaped;
use wire::variable::{LOAD, SEAL_LOADER};

use crate::loaded::{self, LOADED};
use crate::program::{Linking, Program, START_LEN};
use crate::spare::{self, Spare};
use crate::variables::{self, Preload};
use crate::vfork::Notes;
use crate::{debugger, kernel, signals};

const PATH_LEN: usize = libc::PATH_MAX as usize;
/// The kernel follows so many `#!` lines.
const MOST_SCRIPTS: usize = 4;
const WORKING_DIRECTORY: Fd = Fd(libc::AT_FDCWD);

type Path = Buffer<PATH_LEN>;

/// The arguments of `execveat`.
#[derive(Clone, Copy)]
pub struct Request {
    /// `None` for `execve`.
    pub base: Option<Fd>,
    pub path: usize,
    pub arguments: usize,
    pub environment: usize,
    pub flags: c_int,
}

/// One `#!` line, as C strings.
#[derive(Clone, Copy, Default)]
struct Line {
    interpreter: Buffer<256>,
    argument: Option<Buffer<256>>,
}

/// How the next program is started.
enum Way {
    /// As it was asked, with the seal's library. So is a file that the kernel is sure to refuse.
    Preloaded,
    /// By the loader, which gets this file after so many `#!` lines.
    Loader(OwnedFd, usize),
    /// As it was asked, although it cannot be taken in, for this reason.
    Outside(&'static str),
}

/// Returns only if it fails.
///
/// # Safety
/// As for `execveat`.
pub unsafe fn execute(request: Request) -> Errno {
    // SAFETY: as promised.
    match spare::run(|spare, room| unsafe { prepare_and_run(request, spare, room) }) {
        Ok(never) => match never {},
        Err(errno) => errno,
    }
}

/// The length of a list such as `argv`, or `EFAULT`.
unsafe fn checked_len(list: usize) -> Result<usize> {
    let mut len = 0;
    // SAFETY: any bytes are an address.
    let entry_at = |index| unsafe { user::read((list as *const usize).wrapping_add(index)) };
    while list != 0
        && let entry @ 1.. = entry_at(len)?
    {
        user::check(entry as _, 1, user::Access::Read)?;
        len += 1;
    }
    Ok(len)
}

/// A list of addresses that ends in 0.
struct List<'a> {
    room: &'a mut [usize],
    len: usize,
}

impl List<'_> {
    fn push(&mut self, address: usize) {
        if let Some(place) = self.room.get_mut(self.len) {
            *place = address;
            self.len += 1;
        }
    }

    fn finish(&mut self) -> usize {
        self.push(0);
        self.room.as_ptr() as usize
    }
}

unsafe fn prepare_and_run(
    mut request: Request,
    spare: &Spare,
    room: &mut [usize],
) -> Result<core::convert::Infallible> {
    /// More than the entries that are added to either list.
    const ADDED: usize = 64;
    user::check(request.path as _, 1, user::Access::Read)?;
    // SAFETY: as promised.
    let (given_path, argument_room, environment_room) = unsafe {
        (
            CStr::from_ptr(request.path as _),
            checked_len(request.arguments)? + ADDED,
            checked_len(request.environment)? + ADDED,
        )
    };
    let path =
        LOADED.get().filter(|_| loaded::is_own_executable(given_path.to_bytes())).map_or(given_path, |it| it.file);
    request.path = path.as_ptr() as usize;

    let mut large = None;
    let room = match room.get_mut(..argument_room + environment_room) {
        Some(room) => room,
        None => large.insert(Scratch::new((argument_room + environment_room) * size_of::<usize>())?).cells(),
    };
    let (argument_room, environment_room) = room.split_at_mut_checked(argument_room).ok_or(ENOMEM)?;
    let mut lines = [Line::default(); MOST_SCRIPTS];
    let loader = Loader::find();
    let way = match choose_way(&request, path, loader.as_ref().is_some_and(|it| it.base.is_none()), &mut lines)? {
        Way::Loader(..) if loader.is_none() => Way::Outside("is out of reach of the seal's loader"),
        way => way,
    };

    let mut environment = List { room: environment_room, len: 0 };
    let mut preload = Preload::new();
    let is_preloaded = !matches!(way, Way::Loader(..));
    // SAFETY: the list has been checked.
    unsafe {
        variables::for_next_program(request.environment as _, is_preloaded, &mut preload, |it| environment.push(it))
    };
    if preload.overflowed() {
        return Err(Errno(libc::E2BIG));
    }
    if let (Way::Loader(file, scripts), Some(loader)) = (&way, &loader) {
        let name = name_of(&request, given_path);
        let lines = lines.get(..*scripts).unwrap_or_default();
        let mut arguments = List { room: argument_room, len: 0 };
        // SAFETY: the list has been checked.
        unsafe { write_arguments(lines, &name, request.arguments as _, &mut arguments) };
        return loader.run(**file, &name, arguments.finish(), &mut environment, spare);
    }
    if let Way::Outside(why) = way {
        log!(ERROR, "exec", "{} {why}, so it cannot be taken in and gets no IP socket", Escaped(path.to_bytes()));
    }
    if debugger::take_request() {
        debugger::ask_to_be_traced()?;
    }
    run(Request { environment: environment.finish(), ..request }, spare)
}

fn run(request: Request, spare: &Spare) -> Result<core::convert::Infallible> {
    let Request { base, path, arguments, environment, flags } = request;
    // A `vfork` child that succeeds never gives its parent the spare stack back, but the kernel can.
    let is_vfork_child = !process::owns_memory();
    let clear_when_gone = |word: *mut u32| {
        // SAFETY: the word is null or a static.
        let _ = is_vfork_child.then(|| unsafe { raw!(SYS_set_tid_address, word) });
    };
    clear_when_gone(spare.taken.as_ptr());
    // SAFETY: the lists are the caller's, or have been made from them.
    let outcome = signals::around_exec(|| unsafe {
        match base {
            None => kernel::pass_on(libc::SYS_execve, [path, arguments, environment, 0, 0, 0]),
            Some(Fd(base)) => {
                kernel::pass_on(libc::SYS_execveat, [base as _, path, arguments, environment, flags as _, 0])
            }
        }
    });
    clear_when_gone(core::ptr::null_mut());
    Err(outcome.err().unwrap_or(ENOSYS))
}

/// The name that the kernel would give the program's file.
fn name_of(request: &Request, path: &CStr) -> Path {
    let mut name = Path::new();
    if let Some(Fd(base)) = request.base.filter(|&base| base != WORKING_DIRECTORY && !path.to_bytes().starts_with(b"/"))
    {
        let _ = write!(name, "/dev/fd/{base}{}", if path.is_empty() { "" } else { "/" });
    }
    name.put(path.to_bytes_with_nul());
    name
}

/// The arguments as the kernel would pass them on after these `#!` lines.
unsafe fn write_arguments(lines: &[Line], name: &Path, given: Environment, out: &mut List<'_>) {
    for line in lines.iter().rev() {
        out.push(line.interpreter.as_ptr() as usize);
        if let Some(argument) = &line.argument {
            out.push(argument.as_ptr() as usize);
        }
    }
    if !lines.is_empty() {
        out.push(name.as_ptr() as usize);
    }
    // SAFETY: the caller has checked the list.
    unsafe { environment::strings(given) }.skip(lines.len().min(1)).for_each(|argument| out.push(argument as usize));
}

/// Opens the regular file at `path` to read it. The error is the one that `execve` would give, or else `EPERM`.
fn open_program(base: Fd, path: &CStr, flags: c_int) -> Result<(OwnedFd, Status)> {
    let status = Status::of(base.0, path, flags)?;
    if !status.is_file() {
        return Err(EACCES);
    }
    let mut by_descriptor = Path::new();
    let _ = write!(by_descriptor, "/proc/self/fd/{}\0", base.0);
    let name = if path.is_empty() { by_descriptor.as_ptr() } else { path.as_ptr().cast() };
    // SAFETY: the name is a C string.
    let open = || unsafe { raw!(SYS_openat, base.0, name, libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK, 0) };
    let file = limits::lifting(open)
        .or_else(|errno| if path.is_empty() { base.control(libc::F_DUPFD_CLOEXEC, 0) } else { Err(errno) });
    Ok((OwnedFd::new(file.map_err(|_| EPERM)?), status))
}

/// Fails as `execve` would for a file that the caller may not run.
fn check_runnable(base: Fd, path: &CStr, flags: c_int) -> Result<()> {
    const SYS_FACCESSAT2: i64 = 439;
    let arguments = [base.0 as usize, path.as_ptr() as usize, libc::X_OK as usize, (flags | libc::AT_EACCESS) as usize];
    // SAFETY: the path is a C string.
    match unsafe { call::marked(SYS_FACCESSAT2, arguments) } {
        Err(ENOSYS | EPERM) if path.is_empty() => Ok(()),
        // SAFETY: the path is a C string.
        Err(ENOSYS | EPERM) => unsafe { raw!(SYS_faccessat, base.0, path.as_ptr(), libc::X_OK) }.map(drop),
        outcome => outcome.map(drop),
    }
}

/// Whether glibc's dynamic loader would ignore `LD_PRELOAD` in the program `file`.
fn is_secure(file: Fd) -> bool {
    // SAFETY: no pointers but a C string.
    unsafe {
        let user = raw!(SYS_getuid);
        let has_capabilities = || raw!(SYS_fgetxattr, file.0, c"security.capability".as_ptr(), 0, 0).is_ok();
        user != raw!(SYS_geteuid) || raw!(SYS_getgid) != raw!(SYS_getegid) || user != Ok(0) && has_capabilities()
    }
}

/// Follows the `#!` lines from the file of `request`, and notes them in `lines`.
fn choose_way(request: &Request, path: &CStr, can_preload: bool, lines: &mut [Line; MOST_SCRIPTS]) -> Result<Way> {
    let can_preload = can_preload && cfg!(target_env = "gnu");
    let mut start = [0; START_LEN];
    let mut runnable = Ok(());
    for scripts in 0..=MOST_SCRIPTS {
        let previous = scripts.checked_sub(1).and_then(|index| lines.get(index)).map(|line| line.interpreter);
        let (base, path, flags) = match &previous {
            Some(path) => (WORKING_DIRECTORY, CStr::from_bytes_until_nul(path).map_err(|_| ENAMETOOLONG)?, 0),
            None => (request.base.unwrap_or(WORKING_DIRECTORY), path, request.flags),
        };
        let (file, status) = match open_program(base, path, flags) {
            Ok(opened) => opened,
            // The file may be run and not read. If it is linked with glibc, the library still takes it in.
            Err(_) => return Ok(Way::Preloaded),
        };
        let start = file.read_at(&mut start, 0).unwrap_or_default();
        let mut check = || {
            runnable = runnable.and_then(|()| check_runnable(base, path, flags));
            runnable
        };
        match (Program::of(start), lines.get_mut(scripts)) {
            (Program::Script { interpreter, argument }, Some(line)) => {
                let _ = check();
                let ended = |text| *Buffer::of(text).put(&[0]);
                *line = Line { interpreter: ended(interpreter), argument: argument.map(ended) };
            }
            (Program::Native(elf), _) if elf.is_whole(status.size) => {
                let mut room = [0; PATH_LEN];
                let linking = elf.dynamic_loader(&mut room, |room, offset| file.read_at(room, offset).ok());
                let Some(linking) = linking.filter(|it| !(it.is_glibc() && can_preload && !is_secure(*file))) else {
                    break;
                };
                check()?;
                if let Linking::Dynamic(path) = linking {
                    check_dynamic_loader(path)?;
                }
                return Ok(Way::Loader(file, scripts));
            }
            (Program::Compatible, _) if check().is_ok() => return Ok(Way::Outside("is a 32-bit program")),
            _ => break,
        }
    }
    Ok(Way::Preloaded)
}

/// Fails as `execve` would for a program whose dynamic loader is missing or damaged.
fn check_dynamic_loader(path: &CStr) -> Result<()> {
    let (file, status) =
        open_program(WORKING_DIRECTORY, path, 0).map_err(|errno| if errno == EPERM { EACCES } else { errno })?;
    check_runnable(WORKING_DIRECTORY, path, 0)?;
    match Program::of(file.read_at(&mut [0; START_LEN], 0)?) {
        Program::Native(elf) if elf.is_whole(status.size) => Ok(()),
        _ => Err(Errno(libc::ELIBBAD)),
    }
}

/// The network's directory, as a `vfork` child has opened it before its `chroot`.
static HELD_BY_CHILD: Notes = Notes::new();

/// The stack holds the directory open for a process that changes its root, but not for a `vfork` child.
pub(crate) fn before_chroot() {
    let Some(settings) = config::current_or_last().filter(|_| !process::owns_memory()) else { return };
    let open = || fs::open(settings.directory.path, libc::O_PATH | libc::O_DIRECTORY)?.copy_high();
    if let Ok(directory) = signal_free::run(open) {
        HELD_BY_CHILD.leave(directory.release().0);
    }
}

/// Where the loader's file can be reached.
struct Loader {
    /// The network's directory, if the path begins there.
    base: Option<Fd>,
    path: Path,
}

impl Loader {
    /// After `chroot` the only way out is the descriptor that holds the network's directory open.
    fn find() -> Option<Self> {
        /// No network's directory lies deeper.
        const TO_THE_ROOT: usize = 64;
        let held = config::last().and_then(|settings| Directory::at(settings.directory).held());
        let held = held.or_else(|| HELD_BY_CHILD.take().map(Fd));
        let mut path = Path::new();
        if held.is_some() {
            (0..TO_THE_ROOT).for_each(|_| _ = path.put(b"../"));
        }
        path.put(variables::home()).put(b"/").put(SEAL_LOADER.as_bytes()).put(&[0]);
        let name = CStr::from_bytes_until_nul(&path).ok()?;
        check_runnable(held.unwrap_or(WORKING_DIRECTORY), name, 0).ok()?;
        Some(Self { base: held, path })
    }

    /// Has the loader start the open `file`, which the program knows by `name`.
    fn run(
        &self,
        file: Fd,
        name: &Path,
        arguments: usize,
        environment: &mut List<'_>,
        spare: &Spare,
    ) -> Result<core::convert::Infallible> {
        let mut order = Buffer::<{ PATH_LEN + 64 }>::new();
        let directory = self.base.map_or(-1, |base| base.0);
        let _ = write!(order, "{LOAD}={},{directory},{},", file.0, u8::from(debugger::take_request()));
        if name.overflowed() {
            return Err(ENOENT);
        }
        environment.push(order.put(name).as_ptr() as usize);
        let set_flags = |fd: Fd, flags: c_int| fd.control(libc::F_SETFD, flags as usize);
        set_flags(file, 0)?;
        self.base.map(|base| set_flags(base, 0)).transpose()?;
        let path = self.path.as_ptr() as usize;
        let failure =
            run(Request { base: self.base, path, arguments, environment: environment.finish(), flags: 0 }, spare);
        self.base.map(|base| set_flags(base, libc::FD_CLOEXEC)).transpose()?;
        failure
    }
}
