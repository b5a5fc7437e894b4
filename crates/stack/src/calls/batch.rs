//! `sendmmsg` and `recvmmsg`. A run of datagrams that need nothing else goes in one system call, on copies of the
//! program's headers that have Unix addresses. All other messages go one by one.

use core::ffi::{c_int, c_uint};

use libc::{MSG_DONTWAIT, MSG_WAITFORONE, mmsghdr, timespec};

use super::arguments::{MOST_BUFFERS, outgoing, rooms, write_arrival};
use crate::config;
use crate::ops::datagram::receive::{Receiver, Taken, unix_flags};
use crate::ops::datagram::send::{self, direct_address};
use crate::ops::{Outcome, transfer};
use crate::sys::errno::EINVAL;
use crate::sys::memory::{self, Scratch};
use crate::sys::socket::{self, Received, UnixAddress};
use crate::sys::user::{self, Room};
use crate::sys::{Fd, Result, call, time};
use crate::table::{self, Class};

/// Calls `step` with the number of messages that are done, until it gives 0 more. A failure counts only at the start.
#[inline(always)]
fn run(count: c_uint, mut step: impl FnMut(usize, usize) -> Outcome<(usize, bool)>) -> Outcome<usize> {
    let count = (count as usize).min(MOST_BUFFERS);
    let mut done = 0;
    while done < count {
        match step(done, count - done) {
            Ok((more, go_on)) => {
                done += more;
                if !go_on {
                    break;
                }
            }
            Err(stop) if done == 0 => return Err(stop),
            Err(_) => break,
        }
    }
    Ok(done)
}

/// Lends `work` a header and an address for each of `count` messages.
#[inline(always)]
fn with_copies<T>(count: usize, work: impl FnOnce(&mut [mmsghdr], &mut [UnixAddress]) -> T) -> Result<T> {
    memory::with_room(count, |headers| memory::with_room(count, |addresses| work(headers, addresses)))?
}

/// # Safety
/// As for `sendmmsg`.
#[inline(always)]
pub unsafe fn send(fd: Fd, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> Outcome<usize> {
    call::allow_cancellation();
    // SAFETY: the caller promises `count` messages, whose lengths are writable.
    run(count, |done, left| unsafe {
        let next = messages.wrapping_add(done);
        let batched = (table::class(fd) == Class::Datagram).then(|| user::slice_mut(next, left).ok()).flatten();
        if let Some(sent @ 1..) = batched.and_then(|messages| send_directly(fd, messages, flags).ok()) {
            return Ok((sent, true));
        }
        let message = outgoing(fd, &user::read(next.cast())?, flags)?;
        let len = transfer::send(fd, &message)?;
        user::write(&raw mut (*next).msg_len, len as c_uint)?;
        // A stream that took part of one message cannot go on to the next.
        Ok((1, len == message.data.len()))
    })
}

/// # Safety
/// As for `sendmmsg`.
#[inline(always)]
unsafe fn send_directly(fd: Fd, messages: &mut [mmsghdr], flags: c_int) -> Result<usize> {
    with_copies(messages.len(), |headers, addresses| {
        let mut count = 0;
        for ((message, header), address) in messages.iter().zip(headers.iter_mut()).zip(addresses) {
            // SAFETY: as promised.
            let Some(to) = unsafe { outgoing(fd, &message.msg_hdr, flags) }.ok().and_then(|it| direct_address(fd, &it))
            else {
                break;
            };
            (*header, *address, count) = (*message, to, count + 1);
            header.msg_hdr.msg_controllen = 0;
            UnixAddress::lend(address, Some(to.path().len()), &mut header.msg_hdr);
        }
        let sent =
            headers.get_mut(..count).filter(|_| count > 0).map_or(Ok(0), |headers| socket::send_batch(fd, headers))?;
        messages.iter_mut().zip(&*headers).take(sent).for_each(|(message, header)| message.msg_len = header.msg_len);
        if let Some(settings) = config::last() {
            send::count(settings, sent);
        }
        Ok(sent)
    })?
}

/// # Safety
/// As for `recvmmsg`.
#[inline(always)]
pub unsafe fn receive(
    fd: Fd,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
    timeout: *mut timespec,
) -> Outcome<usize> {
    // SAFETY: the caller promises `count` writable messages, and that `timeout` is null or writable.
    unsafe {
        let deadline = (!timeout.is_null())
            .then(|| Result::Ok(time::monotonic().saturating_add(time::duration(user::read(timeout)?).ok_or(EINVAL)?)));
        let deadline = deadline.transpose()?;
        run(count, |done, left| {
            let next = messages.wrapping_add(done);
            let waits = done == 0 || flags & MSG_WAITFORONE == 0;
            let each = flags & !MSG_WAITFORONE | if waits { 0 } else { MSG_DONTWAIT };
            let mut receiver =
                (each & (libc::MSG_PEEK | libc::MSG_ERRQUEUE) == 0).then(|| Receiver::for_batch(fd)).flatten();
            let (more, drained) = match (&mut receiver, user::slice_mut(next, left)) {
                (Some(receiver), Ok(messages)) => {
                    transfer::correcting(fd, receive_directly(fd, receiver, messages, each).map_err(Into::into))?
                }
                _ => {
                    let message = user::slice_mut(next, 1)?.first_mut().ok_or(EINVAL)?;
                    let (room, control) = rooms(&message.msg_hdr)?;
                    let arrival = transfer::receive(fd, room, each, control)?;
                    write_arrival(&arrival, &mut message.msg_hdr)?;
                    message.msg_len = arrival.len as c_uint;
                    (1, false)
                }
            };
            // As on Linux, the time is looked at only after a message.
            let left = deadline.map(|deadline| deadline.saturating_sub(time::monotonic()));
            left.map_or(Ok(()), |left| user::write(timeout, time::to_timespec(left)))?;
            let finished = drained && flags & (MSG_WAITFORONE | MSG_DONTWAIT) != 0
                || more > 0 && left.is_some_and(|left| left.is_zero());
            Ok((more, !finished))
        })
    }
}

/// Gives the number of datagrams, and whether they were all that waited.
///
/// # Safety
/// As for `recvmmsg`.
#[inline(always)]
unsafe fn receive_directly(
    fd: Fd,
    receiver: &mut Receiver,
    messages: &mut [mmsghdr],
    flags: c_int,
) -> Result<(usize, bool)> {
    // SAFETY: as promised; the copies point to the same buffers.
    with_copies(messages.len(), |headers, senders| unsafe {
        for ((message, header), sender) in messages.iter().zip(headers.iter_mut()).zip(&*senders) {
            *header = *message;
            UnixAddress::lend(sender, None, &mut header.msg_hdr);
        }
        // It must not wait for more than one, since further ones may be in the overflow.
        let found = socket::receive_batch(fd, headers, unix_flags(flags) | MSG_WAITFORONE)?;
        let mut count = 0;
        let overflows = receiver.catch_up();
        for (index, (header, sender)) in headers.iter().zip(senders).take(found).enumerate() {
            let Some(message) = messages.get_mut(count) else { break };
            let (room, control) = rooms(&message.msg_hdr)?;
            let mut received = Received {
                len: header.msg_len as usize,
                flags: header.msg_hdr.msg_flags,
                control_len: header.msg_hdr.msg_controllen as _,
            };
            if index != count {
                move_up(rooms(&header.msg_hdr)?.0, room, &mut received)?;
            }
            sender.set_len(header.msg_hdr.msg_namelen);
            if let Some(arrival) = receiver.interpret(&Taken { received, sender: *sender }, room, flags, control, None)
            {
                write_arrival(&arrival, &mut message.msg_hdr)?;
                (message.msg_len, count) = (arrival.len as c_uint, count + 1);
            }
        }
        Ok((count, count == found && found < messages.len() && !overflows))
    })?
}

/// Moves a datagram into the room of an earlier one that the program must not see.
#[cold]
fn move_up(from: Room<'_>, to: Room<'_>, received: &mut Received) -> Result<()> {
    let len = received.len.min(from.data().len());
    received.control_len = 0;
    to.fill(from.data().bytes(0..len, &mut Scratch::new(len)?)).map(drop)
}
