//! The write and send families, `sendfile` and `splice`.

use core::ffi::c_int;

use super::arguments::{message_flags, outgoing, read_address, vector};
use super::batch;
use super::decode::{Arguments, Next, data_call, descriptor, or_plain};
use crate::ops::{self, Outcome, Outgoing, Stop, Writer, transfer};
use crate::sys::arch::SYS_SENDFILE;
use crate::sys::user::{self, Data};
use crate::table;

#[inline(always)]
pub unsafe fn write(arguments @ [_, buffer, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_write, arguments, move |fd| {
        // SAFETY: the caller promises `len` readable bytes at `buffer`.
        let data = unsafe { Data::one(buffer as _, len) };
        transfer::send(fd, &Outgoing { writer: Writer::Write, ..Outgoing::new(data, 0) })
    })
}

#[inline(always)]
pub unsafe fn writev(arguments @ [_, buffers, count, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_writev, arguments, move |fd| {
        // SAFETY: the caller promises `count` readable buffers.
        let data = unsafe { vector(buffers as _, count as _) }?;
        transfer::send(fd, &Outgoing { writer: Writer::Write, ..Outgoing::new(data, 0) })
    })
}

#[inline(always)]
pub unsafe fn pwritev2(arguments @ [_, buffers, count, offset, _, flags]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_pwritev2, arguments, move |fd| {
        // SAFETY: the caller promises `count` readable buffers.
        let data = unsafe { vector(buffers as _, count as _) }?;
        transfer::send(fd, &Outgoing::new(data, message_flags(offset as _, flags as _)?))
    })
}

#[inline(always)]
pub unsafe fn sendto(arguments @ [_, buffer, len, flags, to, to_len]: Arguments, _: impl Next) -> Outcome<usize> {
    // SAFETY: the caller promises `len` readable bytes at `buffer`, and `to_len` at `to` unless it is 0.
    data_call(libc::SYS_sendto, arguments, move |fd| unsafe {
        let to = (to != 0).then(|| read_address(fd, to as _, to_len as _)).transpose()?;
        transfer::send(fd, &Outgoing { to, ..Outgoing::new(Data::one(buffer as _, len), flags as c_int) })
    })
}

#[inline(always)]
pub unsafe fn sendmsg(arguments @ [_, message, flags, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_sendmsg, arguments, move |fd| {
        // SAFETY: the caller promises a message whose parts are readable.
        let message = unsafe { outgoing(fd, &user::read(message as _)?, flags as c_int) }?;
        transfer::send(fd, &message)
    })
}

#[inline(always)]
pub unsafe fn sendmmsg(arguments @ [_, messages, count, flags, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    // SAFETY: the caller promises `count` messages whose parts are readable.
    data_call(libc::SYS_sendmmsg, arguments, move |fd| unsafe {
        batch::send(fd, messages as _, count as _, flags as _)
    })
}

#[inline(always)]
pub unsafe fn sendfile(arguments @ [_, file, offset, count, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let offset = offset as *mut i64;
    // SAFETY: the caller promises that `offset` is null or writable.
    data_call(SYS_SENDFILE, arguments, move |fd| unsafe {
        let start = (!offset.is_null()).then(|| user::read(offset)).transpose()?;
        let outcome = ops::sendfile::sendfile(fd, descriptor(file), start, count);
        if let (Ok(sent), Some(start)) = (outcome, start) {
            user::write(offset, start + sent as i64)?;
        }
        or_plain(outcome, || next(arguments).inspect(|&sent| ops::sendfile::after_direct_write(fd, sent, count)))
    })
}

#[inline(always)]
pub unsafe fn splice(arguments @ [from, _, to, _, len, _]: Arguments, next: impl Next) -> Outcome<usize> {
    let from = descriptor(from);
    let to = descriptor(to);
    ops::descriptor::expose(to);
    if transfer::is_wrapped(from) {
        return ops::stream::receive::directly(from, len, || next(arguments));
    }
    if table::class(to).is_wrapped() {
        return Ok(next(arguments).inspect(|&sent| ops::sendfile::after_direct_write(to, sent, len))?);
    }
    Err(Stop::PassThrough)
}
