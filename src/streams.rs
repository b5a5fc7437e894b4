//! Sockets that stdio uses. Its streams reach the kernel without passing `read` or `write`.
//!
//! A stream socket can bear that. A datagram socket cannot, because its writer would wait for a slow receiver. So once
//! a program hands one to stdio, two entries of glibc's tables of stream operations are replaced. musl has no such
//! tables, and there the socket is really connected instead.
//!
//! Behind a relay a stream socket cannot bear it either, because stdio would take a reset for the end of the stream.

use libc::FILE;
use stack::config;
use stack::ops::{Outcome, Outgoing, Writer, descriptor, transfer};
use stack::sys::Fd;
use stack::sys::user::Data;
use stack::table::{self, Class};

/// Has stdio call us for `fd` if that is a datagram socket.
pub fn serve_datagrams(fd: Fd) {
    if descriptor::is_datagram_socket(fd) && !tables::divert() {
        descriptor::expose(fd);
    }
}

/// Has stdio call us when it reads a stream socket, if the process is in a lab's network.
pub fn serve_relayed_streams() {
    if config::last().is_some_and(|settings| settings.has_lab) {
        tables::divert();
    }
}

/// Notes that stdio may use `fd` from now on, and perhaps to write.
pub fn hand_over(fd: Fd, writes: bool) {
    serve_datagrams(fd);
    if writes && table::class(fd) != Class::Datagram {
        descriptor::expose(fd);
    }
}

pub fn on_standard_stream(fd: core::ffi::c_int, is_copy: bool) {
    hand_over(Fd(fd), is_copy && fd != 0);
}

/// The descriptor of a stream, or -1.
///
/// # Safety
/// The stream is null or open.
pub unsafe fn descriptor_of(stream: *mut FILE) -> Fd {
    // SAFETY: as promised.
    Fd(if stream.is_null() { -1 } else { hosted::errno::kept(|| unsafe { libc::fileno(stream) }) })
}

pub fn send(fd: Fd, data: Data<'_>) -> Outcome<usize> {
    transfer::send(fd, &Outgoing { writer: Writer::Stdio, ..Outgoing::new(data, 0) })
}

#[cfg(not(target_env = "gnu"))]
mod tables {
    pub fn divert() -> bool {
        false
    }
}

#[cfg(target_env = "gnu")]
mod tables {
    use core::ffi::c_void;
    use core::sync::atomic::AtomicUsize;
    use core::sync::atomic::Ordering::Relaxed;

    use hosted::errno::to_c;
    use libc::FILE;
    use stack::config;
    use stack::ops::{Stop, transfer};
    use stack::sys::mutex::Mutex;
    use stack::sys::user::{self, Access, Data, Room};
    use stack::sys::{Fd, memory};
    use stack::table::{self, Class};

    use super::{descriptor_of, send};

    type Transfer = unsafe extern "C" fn(*mut FILE, *mut c_void, isize) -> isize;

    /// The places of the two operations in a table.
    const READ: usize = 14;
    const WRITE: usize = 15;
    /// The flag that `ferror` reads, in the first field of a stream.
    const ERROR_SEEN: i32 = 0x20;

    unsafe extern "C" {
        safe static _IO_file_jumps: [AtomicUsize; 21];
        safe static _IO_wfile_jumps: [AtomicUsize; 21];
        fn _IO_file_read(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize;
        fn _IO_file_write(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize;
    }

    /// Puts `read` and `write` in the place of glibc's own, and tells whether they are there now.
    pub fn divert() -> bool {
        static CHANGING: Mutex<()> = Mutex::new(());
        let changes: [(usize, Transfer, Transfer); 2] = [(READ, _IO_file_read, read), (WRITE, _IO_file_write, write)];
        let change = |table: &[AtomicUsize; 21]| {
            changes.iter().all(|&(index, old, new)| table.get(index).is_some_and(|entry| replace(entry, old, new)))
        };
        CHANGING.with(|()| change(&_IO_file_jumps) && change(&_IO_wfile_jumps))
    }

    fn replace(entry: &AtomicUsize, old: Transfer, new: Transfer) -> bool {
        if entry.load(Relaxed) != old as usize {
            return entry.load(Relaxed) == new as usize;
        }
        let read_only = user::check(entry.as_ptr().cast(), 1, Access::Write).is_err();
        let address = entry.as_ptr().addr();
        // SAFETY: the page holds only glibc's data, which stays readable.
        let protect = |access| unsafe { memory::protect(address..address + 1, access) }.is_ok();
        if !protect(libc::PROT_READ | libc::PROT_WRITE) {
            return false;
        }
        entry.store(new as usize, Relaxed);
        if read_only {
            protect(libc::PROT_READ);
        }
        true
    }

    fn is_datagram_socket(fd: Fd) -> bool {
        transfer::is_wrapped(fd) && table::class(fd) == Class::Datagram
    }

    unsafe extern "C" fn read(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize {
        // SAFETY: glibc gives an open stream, and room for `len` bytes.
        unsafe {
            let fd = descriptor_of(stream);
            let receive = || transfer::receive(fd, Room::new(Data::one(buffer, len as usize)), 0, &mut []);
            let is_relayed = || config::last().is_some_and(|settings| settings.has_lab) && transfer::is_wrapped(fd);
            let ours = if is_datagram_socket(fd) || is_relayed() { receive() } else { Err(Stop::PassThrough) };
            to_c(ours.map(|arrival| arrival.len), || _IO_file_read(stream, buffer, len))
        }
    }

    unsafe extern "C" fn write(stream: *mut FILE, buffer: *mut c_void, len: isize) -> isize {
        // SAFETY: glibc gives an open and locked stream, and `len` bytes.
        unsafe {
            let fd = descriptor_of(stream);
            let ours = (len > 0 && is_datagram_socket(fd)).then(|| send(fd, Data::one(buffer, len as usize)));
            let written = to_c(ours.unwrap_or(Err(Stop::PassThrough)), || _IO_file_write(stream, buffer, len));
            if written < 0 {
                *stream.cast::<i32>() |= ERROR_SEEN;
            }
            written.max(0)
        }
    }
}
