//! The program's addresses, buffers and messages, as Rust types.

use core::ffi::c_int;

use libc::{iovec, msghdr, off_t, sockaddr, socklen_t};

use crate::ops::{Arrival, Outcome, Outgoing, Stop, destination};
use crate::sys::errno::{EINVAL, EMSGSIZE, ENOBUFS};
use crate::sys::user::{self, Data, Room};
use crate::sys::{Fd, Result};
use crate::table::entry;

/// The size of `sockaddr_storage`.
const LONGEST_ADDRESS: usize = 128;
pub const MOST_BUFFERS: usize = libc::UIO_MAXIOV as usize;

/// The address that the program gives for the wrapped socket `fd`.
///
/// # Safety
/// If the memory exists, it stays during the call.
#[inline]
pub unsafe fn read_address<'a>(fd: Fd, address: *const sockaddr, len: socklen_t) -> Result<&'a [u8]> {
    const SHORTEST_IPV6: usize = 24;
    let len = Some(len as usize).filter(|&len| len <= LONGEST_ADDRESS).ok_or(EINVAL)?;
    // SAFETY: as promised.
    unsafe {
        let given = user::slice(address.cast(), len)?;
        let short = len < SHORTEST_IPV6 && wire::sockaddr::family_field(given) == Some(wire::sockaddr::AF_INET6);
        let whole = short && entry::get(fd).is_some_and(|entry| destination::reads_short_addresses(entry.settings));
        if whole { user::slice(address.cast(), SHORTEST_IPV6) } else { Ok(given) }
    }
}

/// The room that a caller offers through `len`.
///
/// # Safety
/// If the memory exists, it may be overwritten.
#[inline]
pub unsafe fn offered(len: *mut socklen_t) -> Result<usize> {
    user::check(len.cast(), size_of::<socklen_t>(), user::Access::Write)?;
    // SAFETY: just checked.
    usize::try_from(unsafe { len.read_unaligned() } as c_int).map_err(|_| EINVAL)
}

/// Stores as much of `address` as there is room for, and its whole length.
///
/// # Safety
/// If the memory exists, it may be overwritten.
#[inline]
pub unsafe fn write_address(address: &[u8], out: *mut sockaddr, len: *mut socklen_t) -> Result<()> {
    // SAFETY: as promised.
    unsafe {
        let fitting = address.get(..offered(len)?).unwrap_or(address);
        user::slice_mut(out.cast(), fitting.len())?.copy_from_slice(fitting);
        len.write_unaligned(address.len() as socklen_t);
    }
    Ok(())
}

/// The buffers of a `readv` or `writev`. What is wrong with them, or empty, is the real function's to answer.
///
/// # Safety
/// If the memory exists, it stays during the call.
pub unsafe fn vector<'a>(buffers: *const iovec, count: c_int) -> Outcome<Data<'a>> {
    let count = usize::try_from(count).ok().filter(|&count| count <= MOST_BUFFERS);
    // SAFETY: as promised.
    count
        .and_then(|count| unsafe { Data::many(buffers, count) }.ok())
        .filter(|data| data.len() > 0)
        .ok_or(Stop::PassThrough)
}

/// The buffers of a message.
///
/// # Safety
/// If the memory exists, it stays during the call.
#[inline]
pub unsafe fn payload<'a>(header: &msghdr) -> Result<Data<'a>> {
    // musl declares the lengths in a `msghdr` narrower than glibc does.
    let count: usize = header.msg_iovlen as _;
    match header {
        _ if !header.msg_name.is_null() && (header.msg_namelen as c_int) < 0 => Err(EINVAL),
        _ if count > MOST_BUFFERS => Err(EMSGSIZE),
        // SAFETY: as promised.
        _ => unsafe { Data::many(header.msg_iov, count) },
    }
}

/// The message flags for a `preadv2` or `pwritev2`. With an offset, the real function refuses.
pub fn message_flags(offset: off_t, flags: c_int) -> Outcome<c_int> {
    if offset == -1 {
        Ok(if flags & libc::RWF_NOWAIT == 0 { 0 } else { libc::MSG_DONTWAIT })
    } else {
        Err(Stop::PassThrough)
    }
}

/// # Safety
/// As for `sendmsg`.
#[inline]
pub unsafe fn outgoing<'a>(fd: Fd, header: &msghdr, flags: c_int) -> Result<Outgoing<'a>> {
    // SAFETY: the caller promises a message whose parts are readable.
    unsafe {
        let data = payload(header)?;
        let named = !header.msg_name.is_null() && header.msg_namelen > 0;
        let to = named
            .then(|| read_address(fd, header.msg_name.cast(), header.msg_namelen.min(LONGEST_ADDRESS as socklen_t)));
        c_int::try_from(header.msg_controllen).map_err(|_| ENOBUFS)?;
        let control = user::slice(header.msg_control.cast(), header.msg_controllen as _)?;
        Ok(Outgoing { to: to.transpose()?, control, ..Outgoing::new(data, flags) })
    }
}

/// The room that a message offers for payload and for control messages.
///
/// # Safety
/// As for `recvmsg`.
#[inline]
pub unsafe fn rooms<'a>(header: &msghdr) -> Result<(Room<'a>, &'a mut [u8])> {
    let control_len = if header.msg_control.is_null() { 0 } else { header.msg_controllen.min(4096) };
    // SAFETY: the caller promises a message whose parts are writable.
    unsafe {
        let control = user::slice_mut(header.msg_control.cast(), control_len as _)?;
        Ok((Room::new(payload(header)?), control))
    }
}

/// # Safety
/// As for `recvmsg`.
#[inline]
pub unsafe fn write_arrival(arrival: &Arrival, header: &mut msghdr) -> Result<()> {
    if !header.msg_name.is_null() {
        // SAFETY: the caller offers `msg_namelen` bytes there.
        unsafe {
            write_address(
                arrival.from.as_deref().unwrap_or_default(),
                header.msg_name.cast(),
                &raw mut header.msg_namelen,
            )
        }?;
    }
    (header.msg_flags, header.msg_controllen) = (arrival.flags, arrival.control_len as _);
    Ok(())
}
