//! The write and send families.

use core::ffi::{c_int, c_uint, c_void};

use libc::{iovec, mmsghdr, msghdr, off_t, sockaddr, socklen_t};

use super::arguments::{message_flags, outgoing, read_address, vector};
use super::batch;
use super::edge::{data_call, export, made};
use crate::ops::{self, Outcome, Outgoing, descriptor, transfer};
use crate::sys::arch::SYS_SENDFILE;
use crate::sys::user::{self, Data};
use crate::sys::{Fd, real};
use crate::table;

#[inline(always)]
fn transmit(fd: Fd, message: Outgoing<'_>) -> Outcome<isize> {
    transfer::send(fd, &message).map(|len| len as isize)
}

export! {
    fn write(fd: c_int, buffer: *const c_void, len: usize) -> isize as libc {
        // SAFETY: the caller promises `len` readable bytes at `buffer`.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(Data::one(buffer, len), 0));
            data_call(fd, made!(libc::SYS_write, fd, buffer, len), ours, move || real::write(fd, buffer, len))
        }
    }

    fn writev(fd: c_int, buffers: *const iovec, count: c_int) -> isize as libc {
        // SAFETY: the caller promises `count` readable buffers.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(vector(buffers, count)?, 0));
            data_call(fd, made!(libc::SYS_writev, fd, buffers, count), ours, move || real::writev(fd, buffers, count))
        }
    }

    fn pwritev2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the caller promises `count` readable buffers.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(vector(buffers, count)?, message_flags(offset, flags)?));
            let made = made!(libc::SYS_pwritev2, fd, buffers, count, offset, 0, flags);
            data_call(fd, made, ours, move || real::pwritev2(fd, buffers, count, offset, flags))
        }
    }

    fn pwritev64v2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { pwritev2(fd, buffers, count, offset, flags) }
    }

    fn send(fd: c_int, buffer: *const c_void, len: usize, flags: c_int) -> isize as libc {
        // SAFETY: the caller promises `len` readable bytes at `buffer`.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(Data::one(buffer, len), flags));
            data_call(fd, made!(libc::SYS_sendto, fd, buffer, len, flags), ours, move || real::send(fd, buffer, len, flags))
        }
    }

    fn sendto(fd: c_int, buffer: *const c_void, len: usize, flags: c_int, to: *const sockaddr, to_len: socklen_t) -> isize as libc {
        // SAFETY: the caller promises `len` readable bytes at `buffer`, and `to_len` at `to` unless it is null.
        unsafe {
            let ours = move |fd| {
                let to = (!to.is_null()).then(|| read_address(fd, to, to_len)).transpose()?;
                transmit(fd, Outgoing { to, ..Outgoing::new(Data::one(buffer, len), flags) })
            };
            let made = made!(libc::SYS_sendto, fd, buffer, len, flags, to, to_len);
            data_call(fd, made, ours, move || real::sendto(fd, buffer, len, flags, to, to_len))
        }
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let ours = move |fd| transmit(fd, outgoing(fd, &user::read(message)?, flags)?);
            data_call(fd, made!(libc::SYS_sendmsg, fd, message, flags), ours, move || real::sendmsg(fd, message, flags))
        }
    }

    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            let ours = move |fd| batch::send(fd, messages, count, flags);
            data_call(fd, made!(libc::SYS_sendmmsg, fd, messages, count, flags), ours, move || real::sendmmsg(fd, messages, count, flags))
        }
    }

    fn sendfile(fd: c_int, file: c_int, offset: *mut off_t, count: usize) -> isize as libc {
        // SAFETY: the caller promises that `offset` is null or writable.
        unsafe {
            let ours = move |fd| {
                let start = (!offset.is_null()).then(|| user::read(offset)).transpose()?;
                let sent = ops::sendfile::sendfile(fd, Fd(file), start, count)?;
                Ok(start.map_or(Ok(()), |start| user::write(offset, start + sent as off_t)).map(|()| sent as isize)?)
            };
            let plain = move || {
                let sent = real::sendfile(fd, file, offset, count);
                if (1..count as isize).contains(&sent) && table::class(Fd(fd)).is_wrapped() {
                    ops::stream::send::after_short_write(Fd(fd));
                }
                sent
            };
            data_call(fd, made!(SYS_SENDFILE, fd, file, offset, count), ours, plain)
        }
    }

    fn sendfile64(fd: c_int, file: c_int, offset: *mut off_t, count: usize) -> isize as libc {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { sendfile(fd, file, offset, count) }
    }

    fn splice(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, len: usize, flags: c_uint) -> isize as libc {
        descriptor::expose(Fd(to));
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::splice(from, from_at, to, to_at, len, flags) }
    }
}
