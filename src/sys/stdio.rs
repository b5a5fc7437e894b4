//! Making stdio call the library for its reads and writes.
//!
//! glibc's streams reach the kernel without passing `read` or `write`. A stream socket can bear that, but a datagram
//! socket cannot: its writer would wait for a slow receiver. So once a program hands one to stdio, two entries of
//! glibc's tables of stream operations are replaced.

use core::ffi::c_void;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use libc::FILE;

use super::call::raw;
use super::errno::Errno;
use super::user::{self, Access};

pub type Transfer = unsafe extern "C" fn(*mut FILE, *mut c_void, isize) -> isize;

/// The places of the two operations in a table.
const READ: usize = 14;
const WRITE: usize = 15;

unsafe extern "C" {
    safe static _IO_file_jumps: [AtomicUsize; 21];
    safe static _IO_wfile_jumps: [AtomicUsize; 21];
    pub fn _IO_file_read(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize;
    pub fn _IO_file_write(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize;
}

/// Puts `read` and `write` in the place of glibc's own, and tells whether they are there now. One thread at a time.
pub fn divert(read: Transfer, write: Transfer) -> bool {
    let changes: [(usize, Transfer, Transfer); 2] = [(READ, _IO_file_read, read), (WRITE, _IO_file_write, write)];
    [&_IO_file_jumps, &_IO_wfile_jumps].into_iter().all(|table| {
        changes
            .iter()
            .all(|&(index, old, new)| table.get(index).is_some_and(|entry| replace(entry, old as usize, new as usize)))
    })
}

fn replace(entry: &AtomicUsize, old: usize, new: usize) -> bool {
    if entry.load(Relaxed) != old {
        return entry.load(Relaxed) == new;
    }
    let read_only = user::check(entry.as_ptr().cast(), 1, Access::Write).is_err();
    // SAFETY: the page holds only glibc's data, which stays readable.
    let protect = |access| unsafe {
        let errno = Errno::last();
        let page = entry.as_ptr().addr() & !(libc::getauxval(libc::AT_PAGESZ) as usize).wrapping_sub(1);
        errno.set();
        raw!(SYS_mprotect, page, 1, access).is_ok()
    };
    if !protect(libc::PROT_READ | libc::PROT_WRITE) {
        return false;
    }
    entry.store(new, Relaxed);
    if read_only {
        protect(libc::PROT_READ);
    }
    true
}

/// Sets the flag that `ferror` reads.
///
/// # Safety
/// The stream is open and locked.
pub unsafe fn note_error(stream: *mut FILE) {
    const ERROR_SEEN: i32 = 0x20;
    // SAFETY: the flags are the first field, which programs built with glibc's macros read too.
    unsafe { *stream.cast::<i32>() |= ERROR_SEEN };
}
