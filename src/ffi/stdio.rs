//! The ways into stdio, which reads and writes without calling `read` and `write`.

use core::ffi::{CStr, c_char, c_int, c_void};

use libc::{FILE, posix_spawn_file_actions_t};

use super::edge::{export, to_c};
use crate::ops::{Outgoing, Stop, descriptor, transfer};
use crate::sys::arch::jump;
use crate::sys::memory::Scratch;
use crate::sys::mutex::Mutex;
use crate::sys::user::{Data, Room};
use crate::sys::{Errno, Fd, real, stdio};
use crate::table::{self, Class};

unsafe extern "C" {
    fn __vsnprintf_chk(
        out: *mut u8,
        len: usize,
        level: c_int,
        room: usize,
        format: *const c_char,
        arguments: *mut c_void,
    ) -> c_int;
}

/// Whether the standard streams use this number.
pub fn is_standard(fd: Fd) -> bool {
    (0..=2).contains(&fd.0)
}

/// Has stdio call us for `fd` if that is a datagram socket.
pub fn serve_datagrams(fd: Fd) {
    static DIVERTED: Mutex<bool> = Mutex::new(false);
    let divert = |diverted: &mut bool| {
        *diverted = *diverted || stdio::divert(read, write);
        *diverted
    };
    if descriptor::is_datagram_socket(fd) && !DIVERTED.with(divert) {
        descriptor::expose(fd);
    }
}

/// Notes that stdio may use `fd` from now on, and perhaps to write.
pub fn hand_over(fd: Fd, writes: bool) {
    serve_datagrams(fd);
    if writes && table::class(fd) != Class::Datagram {
        descriptor::expose(fd);
    }
}

/// The descriptor of a stream, or -1.
///
/// # Safety
/// The stream is null or open.
unsafe fn descriptor_of(stream: *mut FILE) -> Fd {
    let errno = Errno::last();
    // SAFETY: as promised.
    let fd = if stream.is_null() { -1 } else { unsafe { libc::fileno(stream) } };
    errno.set();
    Fd(fd)
}

fn is_datagram_socket(fd: Fd) -> bool {
    transfer::is_wrapped(fd) && table::class(fd) == Class::Datagram
}

fn send(fd: Fd, data: Data<'_>) -> crate::ops::Outcome<isize> {
    transfer::send(fd, &Outgoing { from_stdio: true, ..Outgoing::new(data, 0) }).map(|len| len as isize)
}

unsafe extern "C" fn read(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize {
    // SAFETY: glibc gives an open stream, and room for `len` bytes.
    unsafe {
        let fd = descriptor_of(stream);
        let ours = is_datagram_socket(fd)
            .then(|| transfer::receive(fd, Room::new(Data::one(buffer, len as usize)), 0, &mut []));
        to_c(ours.unwrap_or(Err(Stop::PassThrough)).map(|arrival| arrival.len as isize), || {
            stdio::_IO_file_read(stream, buffer, len)
        })
    }
}

unsafe extern "C" fn write(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize {
    // SAFETY: glibc gives an open and locked stream, and `len` bytes.
    unsafe {
        let fd = descriptor_of(stream);
        let ours = (len > 0 && is_datagram_socket(fd)).then(|| send(fd, Data::one(buffer, len as usize)));
        let written = to_c(ours.unwrap_or(Err(Stop::PassThrough)), || stdio::_IO_file_write(stream, buffer, len));
        if written < 0 {
            stdio::note_error(stream);
        }
        written.max(0)
    }
}

/// `vdprintf`, which in newer versions of glibc uses no stream. `level` is that of the fortified form.
///
/// # Safety
/// As for that function.
unsafe fn print(
    fd: Fd,
    level: c_int,
    format: *const c_char,
    arguments: *mut c_void,
    plain: impl FnOnce() -> c_int,
) -> c_int {
    if !descriptor::is_datagram_socket(fd) {
        descriptor::expose(fd);
        return plain();
    }
    let as_datagram = || {
        let mut text = Scratch::new(1 << 16)?;
        // SAFETY: as promised, and the room is there.
        match unsafe { __vsnprintf_chk(text.as_mut_ptr(), text.len(), level, text.len(), format, arguments) } {
            len @ ..=0 => Ok(len),
            len => send(fd, Data::of(text.get(..len as usize).unwrap_or(&text))).map(|len| len as c_int),
        }
    };
    to_c(as_datagram(), || -1)
}

export! {
    fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE as libc {
        // SAFETY: the arguments are passed on unchanged, and `mode` is a string if the call succeeded.
        unsafe {
            let stream = real::fdopen(fd, mode);
            if !stream.is_null() {
                hand_over(Fd(fd), CStr::from_ptr(mode).to_bytes().iter().any(|letter| b"wa+".contains(letter)));
            }
            stream
        }
    }

    fn fclose(stream: *mut FILE) -> c_int as libc {
        // SAFETY: the argument is passed on unchanged.
        unsafe { descriptor::close(descriptor_of(stream), || real::fclose(stream)) }
    }

    fn vdprintf(fd: c_int, format: *const c_char, arguments: *mut c_void) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        unsafe { print(Fd(fd), 0, format, arguments, || real::vdprintf(fd, format, arguments)) }
    }

    fn __vdprintf_chk(fd: c_int, level: c_int, format: *const c_char, arguments: *mut c_void) -> c_int {
        // SAFETY: the arguments are passed on unchanged.
        unsafe { print(Fd(fd), level, format, arguments, || real::__vdprintf_chk(fd, level, format, arguments)) }
    }

    /// `posix_spawn` makes its copies without calling `dup2`.
    fn posix_spawn_file_actions_adddup2(actions: *mut posix_spawn_file_actions_t, fd: c_int, copy: c_int) -> c_int as libc {
        if is_standard(Fd(copy)) && copy != 0 && !descriptor::is_datagram_socket(Fd(fd)) {
            descriptor::expose(Fd(fd));
        }
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::posix_spawn_file_actions_adddup2(actions, fd, copy) }
    }
}

// These take arguments of any type, so they are written in C; only Rust's symbols are exported, hence the jumps.

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn dprintf() {
    jump!(real::swrap_dprintf)
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __dprintf_chk() {
    jump!(real::swrap_dprintf_chk)
}
