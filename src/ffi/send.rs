//! The write and send families.

use core::ffi::{c_int, c_uint, c_void};

use libc::{iovec, mmsghdr, msghdr, off_t, sockaddr, socklen_t};

use super::{LONGEST_ADDRESS, data_call, export, read_address};
use crate::ops::{self, Outgoing, descriptor, is_wrapped, is_wrapped_file};
use crate::socket::Socket;
use crate::sys::errno::{EINVAL, EMSGSIZE, ENOBUFS, ENOTSOCK};
use crate::sys::user::{self, Data};
use crate::sys::{Fd, Result, real};

const MOST_BUFFERS: usize = libc::UIO_MAXIOV as usize;

#[inline(always)]
fn transmit(fd: Fd, message: Outgoing<'_>) -> Result<isize> {
    ops::send(fd, &message).map(|len| len as isize)
}

/// The buffers of a `readv` or `writev`. What is wrong with them, or empty, is the real function's to answer.
///
/// # Safety
/// If the memory exists, it stays during the call.
pub(super) unsafe fn vector<'a>(buffers: *const iovec, count: c_int) -> Result<Data<'a>> {
    let count = usize::try_from(count).ok().filter(|&count| count <= MOST_BUFFERS);
    // SAFETY: as promised.
    count.and_then(|count| unsafe { Data::many(buffers, count) }.ok()).filter(|data| data.len() > 0).ok_or(ENOTSOCK)
}

/// The buffers of a message.
///
/// # Safety
/// If the memory exists, it stays during the call.
pub(super) unsafe fn payload<'a>(header: &msghdr) -> Result<Data<'a>> {
    match header {
        _ if !header.msg_name.is_null() && (header.msg_namelen as c_int) < 0 => Err(EINVAL),
        _ if header.msg_iovlen > MOST_BUFFERS => Err(EMSGSIZE),
        // SAFETY: as promised.
        _ => unsafe { Data::many(header.msg_iov, header.msg_iovlen) },
    }
}

/// The message flags for a `preadv2` or `pwritev2`. With an offset, the real function refuses.
pub(super) fn message_flags(offset: off_t, flags: c_int) -> Result<c_int> {
    if offset == -1 { Ok(if flags & libc::RWF_NOWAIT == 0 { 0 } else { libc::MSG_DONTWAIT }) } else { Err(ENOTSOCK) }
}

/// # Safety
/// As for `sendmsg`.
unsafe fn send_message(fd: Fd, message: *const msghdr, flags: c_int) -> Result<isize> {
    // SAFETY: the caller promises a message whose parts are readable.
    unsafe {
        let header = user::read(message)?;
        let data = payload(&header)?;
        let named = !header.msg_name.is_null() && header.msg_namelen > 0;
        let to =
            named.then(|| read_address(header.msg_name.cast(), header.msg_namelen.min(LONGEST_ADDRESS as socklen_t)));
        c_int::try_from(header.msg_controllen).map_err(|_| ENOBUFS)?;
        let control = user::slice(header.msg_control.cast(), header.msg_controllen)?;
        transmit(fd, Outgoing { data, to: to.transpose()?, control, flags })
    }
}

/// Calls `each` with the messages of a batch until one fails or it says to stop, and gives their number.
pub(super) fn batch(
    messages: *mut mmsghdr,
    count: c_uint,
    mut each: impl FnMut(*mut mmsghdr) -> Result<bool>,
) -> Result<c_int> {
    let mut done = 0;
    while done < (count as usize).min(MOST_BUFFERS) {
        match each(messages.wrapping_add(done)) {
            Ok(true) => done += 1,
            Ok(false) => return Ok(done as c_int + 1),
            Err(errno) if done == 0 => return Err(errno),
            Err(_) => break,
        }
    }
    Ok(done as c_int)
}

export! {
    fn write(fd: c_int, buffer: *const c_void, len: usize) -> isize as libc {
        // SAFETY: the caller promises `len` readable bytes at `buffer`.
        unsafe {
            data_call(
                fd,
                is_wrapped_file,
                move |fd| transmit(fd, Outgoing::new(Data::one(buffer, len), 0)),
                move || real::write(fd, buffer, len),
            )
        }
    }

    fn writev(fd: c_int, buffers: *const iovec, count: c_int) -> isize as libc {
        // SAFETY: the caller promises `count` readable buffers.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(vector(buffers, count)?, 0));
            data_call(fd, is_wrapped_file, ours, move || real::writev(fd, buffers, count))
        }
    }

    fn pwritev2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize as libc {
        // SAFETY: the caller promises `count` readable buffers.
        unsafe {
            let ours = move |fd| transmit(fd, Outgoing::new(vector(buffers, count)?, message_flags(offset, flags)?));
            data_call(fd, is_wrapped_file, ours, move || real::pwritev2(fd, buffers, count, offset, flags))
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
            data_call(fd, is_wrapped, ours, move || real::send(fd, buffer, len, flags))
        }
    }

    fn sendto(
        fd: c_int,
        buffer: *const c_void,
        len: usize,
        flags: c_int,
        to: *const sockaddr,
        to_len: socklen_t,
    ) -> isize as libc {
        // SAFETY: the caller promises `len` readable bytes at `buffer`, and `to_len` at `to` unless it is null.
        unsafe {
            let ours = move |fd| {
                let to = (!to.is_null()).then(|| read_address(to, to_len)).transpose()?;
                transmit(fd, Outgoing { to, ..Outgoing::new(Data::one(buffer, len), flags) })
            };
            data_call(fd, is_wrapped, ours, move || real::sendto(fd, buffer, len, flags, to, to_len))
        }
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize as libc {
        // SAFETY: the arguments are passed on unchanged.
        unsafe {
            data_call(
                fd,
                is_wrapped,
                move |fd| send_message(fd, message, flags),
                move || real::sendmsg(fd, message, flags),
            )
        }
    }

    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int as libc {
        // SAFETY: the caller promises `count` messages, whose lengths are writable.
        unsafe {
            let ours = move |fd| {
                batch(messages, count, |message| {
                    let len = send_message(fd, message.cast(), flags)?;
                    user::write(&raw mut (*message).msg_len, len as c_uint)?;
                    // A stream that took part of one message cannot go on to the next.
                    Ok(len as usize == payload(&(*message).msg_hdr)?.len())
                })
            };
            data_call(fd, is_wrapped, ours, move || real::sendmmsg(fd, messages, count, flags))
        }
    }

    fn sendfile(fd: c_int, file: c_int, offset: *mut off_t, count: usize) -> isize as libc {
        // SAFETY: the caller promises that `offset` is null or writable.
        unsafe {
            let ours = move |fd| {
                let start = (!offset.is_null()).then(|| user::read(offset)).transpose()?;
                let sent = ops::sendfile::sendfile(&Socket::look(fd)?, Fd(file), start, count)?;
                start.map_or(Ok(()), |start| user::write(offset, start + sent as off_t)).map(|()| sent as isize)
            };
            data_call(fd, is_wrapped_file, ours, move || real::sendfile(fd, file, offset, count))
        }
    }

    fn sendfile64(fd: c_int, file: c_int, offset: *mut off_t, count: usize) -> isize as libc {
        // SAFETY: the same function on a 64-bit machine.
        unsafe { sendfile(fd, file, offset, count) }
    }

    fn splice(
        from: c_int,
        from_at: *mut off_t,
        to: c_int,
        to_at: *mut off_t,
        len: usize,
        flags: c_uint,
    ) -> isize as libc {
        if is_wrapped_file(Fd(to)) {
            descriptor::expose(Fd(to));
        }
        // SAFETY: the arguments are passed on unchanged.
        unsafe { real::splice(from, from_at, to, to_at, len, flags) }
    }
}
