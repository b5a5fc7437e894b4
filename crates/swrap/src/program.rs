//! Finding a command's program, and telling whether it would ignore the library.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use seal::program::{self, Elf, Linking, Program, START_LEN};

use crate::{places, settings};

/// The kernel follows `#!` lines no deeper.
const MOST_INTERPRETERS: usize = 5;

#[derive(Debug)]
pub enum CannotRun {
    Failed(PathBuf, io::Error),
    /// The program, and why it would ignore the library.
    WouldEscape(PathBuf, &'static str),
    /// The same, where the seal puts it on the network.
    NeedsSeal(PathBuf, &'static str),
}

impl CannotRun {
    pub fn status(&self) -> u8 {
        if matches!(self, Self::Failed(_, error) if error.kind() == io::ErrorKind::NotFound) { 127 } else { 126 }
    }
}

impl fmt::Display for CannotRun {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(path, _) if self.status() == 127 && path.exists() => {
                write!(out, "{}: its interpreter was not found", path.display())
            }
            Self::Failed(path, _) if self.status() == 127 => write!(out, "{}: command not found", path.display()),
            Self::Failed(path, error) => write!(out, "{}: {error}", path.display()),
            Self::NeedsSeal(path, why) => write!(
                out,
                "{} {why}, so without the seal it would reach the real network, as --force lets it",
                path.display()
            ),
            Self::WouldEscape(path, why) => write!(
                out,
                "{} {why}, so it would ignore the library and reach the real network; --force runs it anyway",
                path.display()
            ),
        }
    }
}

impl std::error::Error for CannotRun {}

/// The file that `execvp` would start.
fn find(name: &OsStr) -> Option<PathBuf> {
    let runnable = |path: &PathBuf| path.is_file() && settings::access(path, libc::X_OK).is_ok();
    if name.as_bytes().contains(&b'/') {
        return Some(name.into()).filter(runnable);
    }
    env::split_paths(&env::var_os("PATH").unwrap_or("/bin:/usr/bin".into()))
        .map(|directory| directory.join(name))
        .find(runnable)
}

/// Like `find`, with the error that `execvp` would give.
pub fn find_or_explain(name: &OsStr) -> Result<PathBuf, CannotRun> {
    let exists = || env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(name).exists());
    let errno = || match fs::metadata(name) {
        _ if !name.as_bytes().contains(&b'/') && (name.is_empty() || !exists()) => {
            io::Error::from_raw_os_error(libc::ENOENT)
        }
        Err(error) if name.as_bytes().contains(&b'/') => error,
        _ => io::Error::from_raw_os_error(libc::EACCES),
    };
    find(name).ok_or_else(|| CannotRun::Failed(name.into(), errno()))
}

/// Fails if the program `name`, or its interpreter, would ignore the library. What cannot be found or read passes.
pub fn check(name: &OsStr) -> Result<(), CannotRun> {
    let programs = std::iter::successors(find(name), |script| interpreter(script)).take(MOST_INTERPRETERS);
    programs.last().and_then(|path| why_it_escapes(&path)).map_or(Ok(()), Err)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    File::open(script).ok()?.take(256).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut program = words.next()?;
    if program.ends_with(b"/env") {
        program = words.find(|word| !word.starts_with(b"-") && !word.contains(&b'=')).unwrap_or(program);
    }
    find(OsStr::from_bytes(program))
}

fn has_capabilities(path: &Path) -> bool {
    CString::new(path.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: both are C strings, and nothing is written when the size is 0.
        unsafe { libc::getxattr(path.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0) > 0 }
    })
}

fn why_it_escapes(path: &Path) -> Option<CannotRun> {
    let mode = fs::metadata(path).ok()?.mode();
    let privileges = [
        (mode & libc::S_ISUID != 0, "is setuid"),
        (mode & libc::S_ISGID != 0, "is setgid"),
        (places::user() != 0 && has_capabilities(path), "has file capabilities, like a setuid program"),
    ];
    privileges
        .into_iter()
        .find(|(holds, _)| *holds)
        .map(|(_, why)| CannotRun::WouldEscape(path.into(), why))
        .or_else(|| why_its_code_escapes(path))
}

fn read_at<'a>(file: &File, room: &'a mut [u8], offset: u64) -> Option<&'a [u8]> {
    file.read_at(room, offset).ok().map(|len| &room[..len])
}

fn is_go(file: &File, elf: &Elf<'_>) -> bool {
    /// Go's linker puts this near the start of a program's data, also where it writes no note.
    const BUILD_INFO: &[u8] = b"\xff Go buildinf:";
    let mut room = vec![0; 64 << 10];
    elf.segments().any(|segment| {
        let len = room.len().min(segment.p_filesz as usize);
        let start = read_at(file, &mut room[..len], segment.p_offset).unwrap_or_default();
        match segment.p_type {
            libc::PT_NOTE => program::has_go_note(start),
            libc::PT_LOAD if segment.p_flags & libc::PF_W != 0 => {
                start.windows(BUILD_INFO.len()).any(|it| it == BUILD_INFO)
            }
            _ => false,
        }
    })
}

fn why_its_code_escapes(path: &Path) -> Option<CannotRun> {
    let file = File::open(path).ok()?;
    let [start, room] = &mut [[0; START_LEN]; 2];
    let elf = match Program::of(read_at(&file, start, 0)?) {
        Program::Native(elf) => elf,
        Program::Compatible | Program::Foreign => {
            return Some(CannotRun::WouldEscape(path.into(), "is built for another architecture"));
        }
        _ => return None,
    };
    // glibc's dynamic loader has no interpreter either, but it does honour LD_PRELOAD.
    let is_loader = path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"ld-linux") || name == "ld.so");
    let why = match elf.dynamic_loader(room, |room, offset| read_at(&file, room, offset))? {
        _ if is_go(&file, &elf) => "is a Go program, which makes its own system calls",
        Linking::Static if !is_loader => "is statically linked",
        linking @ Linking::Dynamic(loader)
            if linking.is_glibc() != cfg!(target_env = "gnu")
                && Path::new(OsStr::from_bytes(loader.to_bytes())).exists() =>
        {
            "is linked with another C library"
        }
        _ => return None,
    };
    Some(CannotRun::NeedsSeal(path.into(), why))
}
