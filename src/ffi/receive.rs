//! The read and receive families.

use core::ffi::{c_int, c_uint, c_void};
use core::ptr::null_mut;

use libc::{iovec, mmsghdr, msghdr, off_t, sockaddr, socklen_t, timespec};

use super::arguments::{message_flags, rooms, vector, write_address, write_arrival};
use super::batch;
use super::edge::{data_call, export, made};
use crate::ops::{Outcome, Stop, transfer};
use crate::sys::user::{self, Data, Room};
use crate::sys::{Fd, real};
use crate::table::entry;

unsafe extern "C" {
    safe fn __chk_fail() -> !;
}

/// What a fortified build asks for: the program is ended if it claims more room than it has.
pub(super) fn fortify(len: usize, room: usize) {
    if len > room {
        __chk_fail();
    }
}

/// # Safety
/// The buffers may be overwritten, and so may the address unless `from` is null.
#[inline(always)]
unsafe fn take(
    fd: Fd,
    buffers: Data<'_>,
    flags: c_int,
    from: *mut sockaddr,
    from_len: *mut socklen_t,
) -> Outcome<isize> {
    // SAFETY: as promised.
    unsafe {
        let arrival = transfer::receive(fd, Room::new(buffers), flags, &mut [])?;
        if !from.is_null() {
            write_address(arrival.from.as_deref().unwrap_or_default(), from, from_len)?;
        }
        Ok(arrival.len as isize)
    }
}

/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(fd: Fd, message: *mut msghdr, flags: c_int) -> Outcome<isize> {
    // SAFETY: the caller promises a message whose parts are writable.
    unsafe {
        user::check(message.cast(), size_of::<msghdr>(), user::Access::Write)?;
        let header = &mut *message;
        let (room, control) = rooms(header)?;
        let arrival = transfer::receive(fd, room, flags, control)?;
        write_arrival(&arrival, header)?;
        Ok(arrival.len as isize)
    }
}

/// Forgets the numbers at which descriptors have arrived with a message. Any of them may be a wrapped socket.
///
/// # Safety
/// The kernel has just filled in the message.
unsafe fn note_rights(header: &msghdr) {
    if header.msg_control.is_null() {
        return;
    }
    // SAFETY: as promised.
    let control = unsafe { core::slice::from_raw_parts(header.msg_control.cast(), header.msg_controllen) };
    let rights =
        |message: &wire::control::Message<'_>| (message.level, message.kind) == (libc::SOL_SOCKET, libc::SCM_RIGHTS);
    for message in wire::control::messages(control).flatten().filter(rights) {
        message.data.as_chunks().0.iter().for_each(|&number| entry::forget(Fd(c_int::from_ne_bytes(number))));
    }
}

export! {
    fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize as libc {
        // SAFETY: the caller offers `len` bytes at `buffer`.
        unsafe {
            let ours = move |fd| {
                if len == 0 { Err(Stop::PassThrough) } else { take(fd, Data::one(buffer, len), 0, null_mut(), null_mut()) }
            };
            data_call(fd, made!(libc::SYS_read, fd, buffer, len), ours, move || real::read(fd, buffer, len))
        }
    }

    fn readv(fd: c_int, buffers: *const iovec, count: c_int) -> isize as libc {
        // SAFETY: the caller offers `count` buffers.
        unsafe {
            let ours = move |fd| take(fd, vector(buffers, count)?, 0, null_mut(), null_mut());
            data_call(fd, made!(libc::SYS_readv, fd, buffers, count), ours, move || real::readv(fd, buffers, count))
        }
    }

    fn preadv2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the caller offers `count` buffers.
        unsafe {
            let ours =
                move |fd| take(fd, vector(buffers, count)?, message_flags(offset, flags)?, null_mut(), null_mut());
            data_call(fd, made!(libc::SYS_preadv2, fd, buffers, count, offset, 0, flags), ours, move || real::preadv2(fd, buffers, count, offset, flags))
        }
    }

    fn preadv64v2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { preadv2(fd, buffers, count, offset, flags) }
    }

    fn recv(fd: c_int, buffer: *mut c_void, len: usize, flags: c_int) -> isize as libc {
        // SAFETY: the caller offers `len` bytes at `buffer`.
        unsafe {
            let ours = move |fd| take(fd, Data::one(buffer, len), flags, null_mut(), null_mut());
            data_call(fd, made!(libc::SYS_recvfrom, fd, buffer, len, flags), ours, move || real::recv(fd, buffer, len, flags))
        }
    }

    fn recvfrom(
        fd: c_int,
        buffer: *mut c_void,
        len: usize,
        flags: c_int,
        from: *mut sockaddr,
        from_len: *mut socklen_t,
    ) -> isize as libc {
        // SAFETY: the caller offers `len` bytes at `buffer`, and `*from_len` at `from` unless it is null.
        unsafe {
            let ours = move |fd| take(fd, Data::one(buffer, len), flags, from, from_len);
            data_call(fd, made!(libc::SYS_recvfrom, fd, buffer, len, flags, from, from_len), ours, move || real::recvfrom(fd, buffer, len, flags, from, from_len))
        }
    }

    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let plain = move || {
                let result = real::recvmsg(fd, message, flags);
                if result >= 0 {
                    note_rights(&*message);
                }
                result
            };
            data_call(fd, made!(libc::SYS_recvmsg, fd, message, flags), move |fd| receive_message(fd, message, flags), plain)
        }
    }

    fn recvmmsg(
        fd: c_int,
        messages: *mut mmsghdr,
        count: c_uint,
        flags: c_int,
        timeout: *mut timespec,
    ) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let plain = move || {
                let result = real::recvmmsg(fd, messages, count, flags, timeout);
                (0..result).for_each(|index| note_rights(&(*messages.add(index as usize)).msg_hdr));
                result
            };
            data_call(fd, made!(libc::SYS_recvmmsg, fd, messages, count, flags, timeout), move |fd| batch::receive(fd, messages, count, flags, timeout), plain)
        }
    }

    fn __read_chk(fd: c_int, buffer: *mut c_void, len: usize, room: usize) -> isize {
        fortify(len, room);
        // SAFETY: the arguments are passed on unchanged.
        unsafe { read(fd, buffer, len) }
    }

    fn __recv_chk(fd: c_int, buffer: *mut c_void, len: usize, room: usize, flags: c_int) -> isize {
        fortify(len, room);
        // SAFETY: the arguments are passed on unchanged.
        unsafe { recv(fd, buffer, len, flags) }
    }

    fn __recvfrom_chk(
        fd: c_int,
        buffer: *mut c_void,
        len: usize,
        room: usize,
        flags: c_int,
        from: *mut sockaddr,
        from_len: *mut socklen_t,
    ) -> isize {
        fortify(len, room);
        // SAFETY: the arguments are passed on unchanged.
        unsafe { recvfrom(fd, buffer, len, flags, from, from_len) }
    }
}
