//! The read and receive families.

use core::ffi::{c_int, c_uint, c_void};
use core::ptr::null_mut;
use core::time::Duration;

use libc::{iovec, mmsghdr, msghdr, off_t, sockaddr, socklen_t, timespec};

use super::send::{batch, message_flags, payload, vector};
use super::{data_call, export, write_address};
use crate::ops::{self, is_wrapped, is_wrapped_file};
use crate::sys::errno::{EINVAL, ENOTSOCK};
use crate::sys::user::{self, Data, Room};
use crate::sys::{Fd, Result, process, real};
use crate::table;

unsafe extern "C" {
    safe fn __chk_fail() -> !;
}

/// What a fortified build asks for: the program is ended if it claims more room than it has.
fn fortify(len: usize, room: usize) {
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
) -> Result<isize> {
    // SAFETY: as promised.
    unsafe {
        let arrival = ops::receive(fd, Room::new(buffers), flags, &mut [])?;
        if !from.is_null() {
            write_address(arrival.from.as_deref().unwrap_or_default(), from, from_len)?;
        }
        Ok(arrival.len as isize)
    }
}

/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(fd: Fd, message: *mut msghdr, flags: c_int) -> Result<isize> {
    // SAFETY: the caller promises a message whose parts are writable.
    unsafe {
        user::check(message.cast(), size_of::<msghdr>(), user::Access::Write)?;
        let header = &mut *message;
        let control_len = if header.msg_control.is_null() { 0 } else { header.msg_controllen.min(4096) };
        let control = user::slice_mut(header.msg_control.cast(), control_len)?;
        let arrival = ops::receive(fd, Room::new(payload(header)?), flags, control)?;
        if !header.msg_name.is_null() {
            write_address(
                arrival.from.as_deref().unwrap_or_default(),
                header.msg_name.cast(),
                &raw mut header.msg_namelen,
            )?;
        }
        (header.msg_flags, header.msg_controllen) = (arrival.flags, arrival.control_len);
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
        message.data.as_chunks().0.iter().for_each(|&number| table::forget(Fd(c_int::from_ne_bytes(number))));
    }
}

/// # Safety
/// As for `recvmmsg`.
unsafe fn receive_batch(
    fd: Fd,
    messages: *mut mmsghdr,
    count: c_uint,
    mut flags: c_int,
    timeout: *mut timespec,
) -> Result<c_int> {
    let wait_for_one = flags & libc::MSG_WAITFORONE != 0;
    flags &= !libc::MSG_WAITFORONE;
    // SAFETY: the caller promises `count` writable messages, and that `timeout` is null or writable.
    unsafe {
        let deadline = (!timeout.is_null()).then(|| {
            let timespec { tv_sec, tv_nsec } = user::read(timeout)?;
            let valid = tv_sec >= 0 && (0..1_000_000_000).contains(&tv_nsec);
            valid.then(|| process::now().saturating_add(Duration::new(tv_sec as u64, tv_nsec as u32))).ok_or(EINVAL)
        });
        let deadline = deadline.transpose()?;
        batch(messages, count, |message| {
            let len = receive_message(fd, message.cast(), flags)?;
            user::write(&raw mut (*message).msg_len, len as c_uint)?;
            flags |= if wait_for_one { libc::MSG_DONTWAIT } else { 0 };
            // As on Linux, the time is looked at only after a message.
            let Some(left) = deadline.map(|deadline| deadline.saturating_sub(process::now())) else { return Ok(true) };
            user::write(timeout, timespec { tv_sec: left.as_secs() as i64, tv_nsec: left.subsec_nanos().into() })?;
            Ok(!left.is_zero())
        })
    }
}

export! {
    fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize as libc {
        // SAFETY: the caller offers `len` bytes at `buffer`.
        unsafe {
            let ours = move |fd| {
                if len == 0 { Err(ENOTSOCK) } else { take(fd, Data::one(buffer, len), 0, null_mut(), null_mut()) }
            };
            data_call(fd, is_wrapped_file, ours, move || real::read(fd, buffer, len))
        }
    }

    fn readv(fd: c_int, buffers: *const iovec, count: c_int) -> isize as libc {
        // SAFETY: the caller offers `count` buffers.
        unsafe {
            let ours = move |fd| take(fd, vector(buffers, count)?, 0, null_mut(), null_mut());
            data_call(fd, is_wrapped_file, ours, move || real::readv(fd, buffers, count))
        }
    }

    fn preadv2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the caller offers `count` buffers.
        unsafe {
            let ours =
                move |fd| take(fd, vector(buffers, count)?, message_flags(offset, flags)?, null_mut(), null_mut());
            data_call(fd, is_wrapped_file, ours, move || real::preadv2(fd, buffers, count, offset, flags))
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
            data_call(fd, is_wrapped, ours, move || real::recv(fd, buffer, len, flags))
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
            data_call(fd, is_wrapped, ours, move || real::recvfrom(fd, buffer, len, flags, from, from_len))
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
            data_call(fd, is_wrapped, move |fd| receive_message(fd, message, flags), plain)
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
            data_call(fd, is_wrapped, move |fd| receive_batch(fd, messages, count, flags, timeout), plain)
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
