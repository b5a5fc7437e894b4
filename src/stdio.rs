//! The exports through which a socket comes into the hands of stdio.

use core::ffi::{CStr, c_char, c_int, c_void};

use hosted::errno::to_c;
use libc::FILE;
use stack::calls::padded;
use stack::ops::descriptor;
use stack::sys::Fd;
use stack::sys::memory::Scratch;
use stack::sys::user::Data;

use crate::start::RUNTIME;
use crate::{real, streams};

/// `vdprintf`, which in newer versions of glibc uses no stream. `format` prints into a buffer of the given length.
fn print(fd: Fd, format: impl FnOnce(usize, usize) -> isize, plain: impl FnOnce() -> isize) -> c_int {
    RUNTIME.attach();
    if !descriptor::is_datagram_socket(fd) {
        descriptor::expose(fd);
        return plain() as c_int;
    }
    let as_datagram = || {
        let mut text = Scratch::new(1 << 16)?;
        match format(text.as_mut_ptr() as usize, text.len()) as c_int {
            len @ ..=0 => Ok(len as usize),
            len => streams::send(fd, Data::of(text.get(..len as usize).unwrap_or(&text))),
        }
    };
    to_c(as_datagram(), || -1) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vdprintf(fd: c_int, format: usize, list: usize) -> c_int {
    // SAFETY: the format and its arguments are passed on unchanged.
    unsafe {
        let into = |buffer, len| real::call(real::function!(vsnprintf), padded([buffer, len, format, list]));
        print(Fd(fd), into, || real::call(real::function!(vdprintf), padded([fd as usize, format, list])))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vdprintf_chk(fd: c_int, level: usize, format: usize, list: usize) -> c_int {
    // SAFETY: the format and its arguments are passed on unchanged.
    unsafe {
        let into = |buffer, len| real::call(real::function!(__vsnprintf_chk), [buffer, len, level, len, format, list]);
        print(Fd(fd), into, || real::call(real::function!(__vdprintf_chk), padded([fd as usize, level, format, list])))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE {
    RUNTIME.attach();
    // SAFETY: the arguments are passed on unchanged, and `mode` is a string if the call succeeded.
    unsafe {
        let stream = real::call(real::function!(fdopen), padded([fd as usize, mode as usize])) as *mut FILE;
        if !stream.is_null() {
            streams::hand_over(Fd(fd), CStr::from_ptr(mode).to_bytes().iter().any(|letter| b"wa+".contains(letter)));
        }
        stream
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fclose(stream: *mut FILE) -> c_int {
    RUNTIME.attach();
    // SAFETY: the argument is passed on unchanged.
    unsafe {
        let close = || real::call(real::function!(fclose), padded([stream as usize])) as c_int;
        descriptor::close(streams::descriptor_of(stream), close)
    }
}

/// `posix_spawn` makes its copies without calling `dup2`.
#[unsafe(no_mangle)]
unsafe extern "C" fn posix_spawn_file_actions_adddup2(actions: *mut c_void, fd: c_int, copy: c_int) -> c_int {
    RUNTIME.attach();
    if Fd(copy).is_standard() && copy != 0 && !descriptor::is_datagram_socket(Fd(fd)) {
        descriptor::expose(Fd(fd));
    }
    let arguments = padded([actions as usize, fd as usize, copy as usize]);
    // SAFETY: the arguments are passed on unchanged.
    unsafe { real::call(real::function!(posix_spawn_file_actions_adddup2), arguments) as c_int }
}

// These take arguments of any type, so they are written in C. Only Rust's symbols are exported, hence the jumps.

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn dprintf() {
    stack::jump!(real::swrap_dprintf)
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __dprintf_chk() {
    stack::jump!(real::swrap_dprintf_chk)
}
