//! The read and receive families.

use core::ffi::c_int;

use libc::{mmsghdr, msghdr};

use super::arguments::{message_flags, rooms, vector, write_address, write_arrival};
use super::batch;
use super::decode::{Arguments, Next, data_call, or_plain};
use crate::ops::{Outcome, Stop, transfer};
use crate::sys::Fd;
use crate::sys::user::{self, Data, Room};
use crate::table::entry;

/// # Safety
/// The buffers may be overwritten, and so may the address unless `from` is 0.
#[inline(always)]
unsafe fn take(fd: Fd, buffers: Data<'_>, flags: c_int, [from, from_len]: [usize; 2]) -> Outcome<usize> {
    // SAFETY: as promised.
    unsafe {
        let arrival = transfer::receive(fd, Room::new(buffers), flags, &mut [])?;
        if from != 0 {
            write_address(arrival.from.as_deref().unwrap_or_default(), from as _, from_len as _)?;
        }
        Ok(arrival.len)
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
    let control = unsafe { core::slice::from_raw_parts(header.msg_control.cast(), header.msg_controllen as _) };
    let rights =
        |message: &wire::control::Message<'_>| (message.level, message.kind) == (libc::SOL_SOCKET, libc::SCM_RIGHTS);
    for message in wire::control::messages(control).flatten().filter(rights) {
        message.data.as_chunks().0.iter().for_each(|&number| entry::forget(Fd(c_int::from_ne_bytes(number))));
    }
}

#[inline(always)]
pub unsafe fn read(arguments @ [_, buffer, len, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_read, arguments, move |fd| match len {
        0 => Err(Stop::PassThrough),
        // SAFETY: the caller offers `len` bytes at `buffer`.
        _ => unsafe { take(fd, Data::one(buffer as _, len), 0, [0; 2]) },
    })
}

#[inline(always)]
pub unsafe fn readv(arguments @ [_, buffers, count, ..]: Arguments, _: impl Next) -> Outcome<usize> {
    // SAFETY: the caller offers `count` buffers.
    data_call(libc::SYS_readv, arguments, move |fd| unsafe { take(fd, vector(buffers as _, count as _)?, 0, [0; 2]) })
}

#[inline(always)]
pub unsafe fn preadv2(arguments @ [_, buffers, count, offset, _, flags]: Arguments, _: impl Next) -> Outcome<usize> {
    data_call(libc::SYS_preadv2, arguments, move |fd| {
        let flags = message_flags(offset as _, flags as _)?;
        // SAFETY: the caller offers `count` buffers.
        unsafe { take(fd, vector(buffers as _, count as _)?, flags, [0; 2]) }
    })
}

#[inline(always)]
pub unsafe fn recvfrom(arguments @ [_, buffer, len, flags, from, from_len]: Arguments, _: impl Next) -> Outcome<usize> {
    // SAFETY: the caller offers `len` bytes at `buffer`, and `*from_len` at `from` unless it is 0.
    let ours = move |fd| unsafe { take(fd, Data::one(buffer as _, len), flags as c_int, [from, from_len]) };
    data_call(libc::SYS_recvfrom, arguments, ours)
}

#[inline(always)]
pub unsafe fn recvmsg(arguments @ [_, message, flags, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    let message = message as *mut msghdr;
    // SAFETY: the caller promises a message whose parts are writable.
    unsafe {
        let outcome = data_call(libc::SYS_recvmsg, arguments, move |fd| {
            user::check(message.cast(), size_of::<msghdr>(), user::Access::Write)?;
            let (room, control) = rooms(&*message)?;
            let arrival = transfer::receive(fd, room, flags as c_int, control)?;
            write_arrival(&arrival, &mut *message)?;
            Ok(arrival.len)
        });
        or_plain(outcome, || next(arguments).inspect(|_| note_rights(&*message)))
    }
}

#[inline(always)]
pub unsafe fn recvmmsg(
    arguments @ [_, messages, count, flags, timeout, _]: Arguments,
    next: impl Next,
) -> Outcome<usize> {
    let messages = messages as *mut mmsghdr;
    // SAFETY: the caller promises `count` messages whose parts are writable.
    unsafe {
        let ours = move |fd| batch::receive(fd, messages, count as _, flags as _, timeout as _);
        let note_all = |&received: &usize| (0..received).for_each(|index| note_rights(&(*messages.add(index)).msg_hdr));
        or_plain(data_call(libc::SYS_recvmmsg, arguments, ours), || next(arguments).inspect(note_all))
    }
}
