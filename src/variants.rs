//! The exports that are another form of a system call: fortified, renamed, or with other arguments.

use core::ffi::c_int;

use hosted::errno::{from_c, to_c};
use libc::{pollfd, timespec};
use stack::calls::{self, Arguments, padded};
use stack::ops::descriptor;

use crate::exports::{self, next_socket};
use crate::real;
use crate::start::RUNTIME;

hosted::public_functions!(RUNTIME);

/// What a fortified build asks for: the program is ended if it claims more room than it has.
fn fortify(len: usize, room: usize) {
    if len > room {
        // SAFETY: both take no arguments. musl has only the second.
        unsafe {
            real::call(real::function!(__chk_fail), [0; 6]);
            libc::abort();
        }
    }
}

macro_rules! variants {
    ($($name:ident($($parameter:ident)*) $body:block)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($parameter: usize),*) -> isize {
            RUNTIME.attach();
            // SAFETY: the arguments are passed on to a function with the same contract.
            unsafe { $body }
        }
    )*};
}

/// The size of the kernel's signal mask.
const MASK_LEN: usize = 8;

/// The system calls store the time that is left, and the C functions do not. So `wait` gets a copy of the time.
///
/// # Safety
/// `time` is 0 or the address of a `timespec`.
unsafe fn with_copy(time: usize, wait: impl FnOnce(usize) -> isize) -> isize {
    // SAFETY: as promised.
    let mut copy = unsafe { (time as *const timespec).as_ref() }.copied();
    wait(copy.as_mut().map_or(0, |copy| core::ptr::from_mut(copy) as usize))
}

variants! {
    ppoll(entries count time mask) {
        let call = |arguments| real::call(real::function!(ppoll), arguments) as c_int as isize;
        with_copy(time, |time| {
            let arguments = padded([entries, count, time, mask, MASK_LEN]);
            to_c(calls::ppoll(arguments, |arguments| from_c(call(arguments))), || call(arguments))
        })
    }

    pselect(count read write except time mask) {
        // The decoder hands the last argument on unread, so it can stay in the C function's form.
        let call = |arguments| real::call(real::function!(pselect), arguments) as c_int as isize;
        with_copy(time, |time| {
            let arguments = [count, read, write, except, time, mask];
            to_c(calls::pselect6(arguments, |arguments| from_c(call(arguments))), || call(arguments))
        })
    }

    closefrom(first) {
        let rest = descriptor::close_all((first as c_int).max(0) as u32..=u32::MAX);
        real::call(real::function!(closefrom), padded([rest as usize]))
    }

    pidfd_getfd(process fd flags) {
        let next = |[a, b, c, ..]: Arguments| from_c(real::syscall(libc::SYS_pidfd_getfd, padded([a, b, c])));
        to_c(calls::pidfd_getfd(padded([process, fd, flags]), next), || -1)
    }

    clearenv() {
        // What the program has set since its last socket is to hold too.
        let _ = stack::config::current();
        real::call(real::function!(clearenv), [0; 6])
    }

    socket_wrapper_ipproto_quic_socket(domain kind) { to_c(calls::quic_socket(padded([domain, kind]), next_socket), || -1) }

    // These are the same functions on a 64-bit machine.
    fcntl64(a b c) { exports::fcntl(a, b, c) }
    preadv64v2(a b c d e) { exports::preadv2(a, b, c, d, e) }
    pwritev64v2(a b c d e) { exports::pwritev2(a, b, c, d, e) }
    sendfile64(a b c d) { exports::sendfile(a, b, c, d) }
    setrlimit64(a b) { exports::setrlimit(a, b) }
    prlimit64(a b c d) { exports::prlimit(a, b, c, d) }

    __read_chk(fd buffer len room) {
        fortify(len, room);
        exports::read(fd, buffer, len)
    }

    __recv_chk(fd buffer len room flags) {
        fortify(len, room);
        exports::recv(fd, buffer, len, flags)
    }

    __recvfrom_chk(fd buffer len room flags from from_len) {
        fortify(len, room);
        exports::recvfrom(fd, buffer, len, flags, from, from_len)
    }

    __poll_chk(entries count timeout room) {
        fortify(count, room / size_of::<pollfd>());
        exports::poll(entries, count, timeout)
    }

    __ppoll_chk(entries count time mask room) {
        fortify(count, room / size_of::<pollfd>());
        ppoll(entries, count, time, mask)
    }
}
