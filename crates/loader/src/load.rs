//! Making this process look like one that the kernel has started with the program.

use core::ffi::CStr;
use core::fmt::Write;

use seal::loaded::{LOADED, Loaded};
use seal::program::{Elf, Linking, Program, START_LEN};
use stack::config;
use stack::net::directory::Directory;
use stack::raw;
use stack::sys::errno::{ENAMETOOLONG, ENOEXEC};
use stack::sys::fs::{self, Path};
use stack::sys::{Fd, Result, arena, memory, process, sandbox};
use wire::Buffer;
use wire::bytes::Escaped;

use crate::image::Image;
use crate::process::{FirstStack, fail};

const PATH_LEN: usize = libc::PATH_MAX as usize;

/// Maps the program in `file`, which was asked for as `path`, and gives the address at which it begins.
/// `directory` is the network's, if it is held open across a `chroot`.
pub fn load(stack: &mut FirstStack, file: Fd, directory: Fd, path: &'static CStr) -> usize {
    try_load(stack, file, directory, path).unwrap_or_else(|errno| {
        fail(126, format_args!("{} cannot be loaded under the seal: {errno}", Escaped(path.to_bytes())))
    })
}

fn read_elf(file: Fd, room: &mut [u8; START_LEN]) -> Result<Elf<'_>> {
    match Program::of(file.read_at(room, 0)?) {
        Program::Native(elf) if elf.is_whole(file.status()?.size) => Ok(elf),
        _ => Err(ENOEXEC),
    }
}

fn try_load(stack: &mut FirstStack, file: Fd, directory: Fd, path: &'static CStr) -> Result<usize> {
    let [own_headers, other_headers] = &mut [[0; START_LEN]; 2];
    let elf = read_elf(file, own_headers)?;
    let program = Image::map(elf, file)?;
    let mut room = [0; PATH_LEN];
    let dynamic_loader = match elf.dynamic_loader(&mut room, |room, at| file.read_at(room, at).ok()).ok_or(ENOEXEC)? {
        Linking::Static => None,
        Linking::Dynamic(path) => {
            let file = fs::open(path, libc::O_RDONLY)?;
            Some(Image::map(read_elf(*file, other_headers)?, *file)?)
        }
    };

    let (link, file) = name_file(file, path)?;
    let data = [program.data(), dynamic_loader.as_ref().map_or(0..0, Image::data)];
    let first_environment = stack.environment() as usize;
    LOADED.set(arena::keep(Loaded { link, file, first_environment, data, take_in: seal::code::take_in })?);
    process::start(sandbox::start());
    // SAFETY: this is the first environment.
    unsafe { seal::start::start(stack.environment()) };
    config::start();
    if let Some(settings) = config::last().filter(|_| directory.0 >= 0) {
        Directory::at(settings.directory).adopt(directory)?;
    }
    program.code().chain(dynamic_loader.iter().flat_map(Image::code)).for_each(seal::code::take_in);

    describe(stack, &program, dynamic_loader.as_ref(), path)?;
    Ok(dynamic_loader.as_ref().unwrap_or(&program).entry())
}

/// What `/proc/self/exe` should read as, and a path that opens the program. `file` is closed.
fn name_file(file: Fd, path: &'static CStr) -> Result<(&'static [u8], &'static CStr)> {
    let mut room = [0; PATH_LEN];
    let link = Path::of_descriptor("fd", file).read_link(&mut room).unwrap_or(path.to_bytes());
    let mut opens = Buffer::<PATH_LEN>::of(link);
    // A file that has no name any more can only be reached through a descriptor.
    if file.status()?.links == 0 {
        opens.truncate(0);
        let _ = write!(opens, "/proc/self/fd/{}", file.copy_high()?.release().0);
    }
    file.close();
    let opens = CStr::from_bytes_until_nul(arena::keep_all(&[&opens, &[0]])?).map_err(|_| ENAMETOOLONG)?;
    Ok((arena::keep_all(&[link])?, opens))
}

/// Puts the program in the loader's place: in the auxiliary vector, and as the process's name.
fn describe(
    stack: &mut FirstStack,
    program: &Image<'_>,
    dynamic_loader: Option<&Image<'_>>,
    path: &CStr,
) -> Result<()> {
    let (table, count) = program.segment_table();
    let entries = [
        (libc::AT_PHDR, table),
        (libc::AT_PHNUM, count),
        (libc::AT_ENTRY, program.entry()),
        (libc::AT_BASE, dynamic_loader.map_or(0, |image| image.base)),
        (libc::AT_EXECFN, path.as_ptr() as usize),
    ];
    for (key, value) in entries {
        if let Some(place) = stack.auxiliary(key) {
            *place = value;
        }
    }
    let name = path.to_bytes_with_nul().rsplit(|&byte| byte == b'/').next().unwrap_or(b"\0");
    // SAFETY: the name ends in a zero. The stack keeps the access that it has.
    unsafe {
        raw!(SYS_prctl, libc::PR_SET_NAME, name.as_ptr())?;
        if program.needs_executable_stack() {
            let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC | libc::PROT_GROWSDOWN;
            let _ = memory::protect(stack.start().addr()..stack.start().addr() + 1, access);
        }
    }
    Ok(())
}
