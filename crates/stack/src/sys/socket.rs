//! Calls on the Unix sockets underneath.

use core::ffi::c_int;
use core::mem::zeroed;
use core::ptr;
use core::time::Duration;

use libc::{MSG_DONTWAIT, MSG_NOSIGNAL, SOL_SOCKET, mmsghdr, msghdr, socklen_t};

use super::call::{raw, waiting};
use super::errno::{EINVAL, Result};
use super::fd::{Fd, OwnedFd};
use super::memory::Zeroed;
use super::user::{Data, Room};

pub const SO_RCVMARK: c_int = 75;

/// A `sockaddr_un` and its length.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct UnixAddress {
    family: u16,
    path: [u8; 108],
    len: socklen_t,
}

// SAFETY: integers.
unsafe impl Zeroed for UnixAddress {}

impl UnixAddress {
    /// Room for the kernel to store any address. qemu-user would add a zero that follows a name to the name.
    #[inline]
    pub fn room() -> Self {
        Self { family: libc::AF_UNIX as u16, path: [1; 108], len: 110 }
    }

    #[inline]
    pub fn new(path: &[u8]) -> Self {
        let mut address = Self::room();
        if let Some(place) = address.path.get_mut(..path.len()) {
            place.copy_from_slice(path);
            address.len = 2 + path.len() as socklen_t;
        }
        // valgrind reads a file's name up to a zero.
        if let Some(end) = address.path.get_mut(path.len()).filter(|_| path.first() != Some(&0)) {
            *end = 0;
        }
        address
    }

    /// Empty for a socket without a name.
    #[inline]
    pub fn path(&self) -> &[u8] {
        self.path.get(..(self.len as usize).saturating_sub(2)).unwrap_or(&self.path)
    }

    /// Notes the length that the kernel gave for it in a batch.
    #[inline]
    pub fn set_len(&mut self, len: socklen_t) {
        self.len = len;
    }

    /// Makes this the address that `header` sends to, or the room in which it receives one.
    #[inline]
    pub fn lend(address: *const Self, len: Option<usize>, header: &mut msghdr) {
        (header.msg_name, header.msg_namelen) =
            (address.cast_mut().cast(), len.map_or(110, |len| len as socklen_t + 2));
    }
}

/// A new socket. `kind` may carry `SOCK_CLOEXEC` and `SOCK_NONBLOCK`.
pub(super) fn open(domain: c_int, kind: c_int, protocol: c_int) -> Result<OwnedFd> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_socket, domain, kind, protocol) }.map(OwnedFd::new)
}

pub fn unix(kind: c_int) -> Result<OwnedFd> {
    open(libc::AF_UNIX, kind, 0)
}

/// A Unix socket for a moment's use by the library.
pub fn helper(kind: c_int) -> Result<OwnedFd> {
    unix(kind | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)
}

/// Makes an `ioctl` about interfaces or routes on a kernel socket of `domain`, which is never bound or connected.
///
/// # Safety
/// As for the request.
pub unsafe fn ask_about_interfaces(domain: c_int, request: u32, argument: usize) -> Result<usize> {
    let oracle = open(domain, libc::SOCK_DGRAM | libc::SOCK_CLOEXEC, 0)?;
    // SAFETY: as promised.
    unsafe { raw!(SYS_ioctl, oracle.0, request, argument) }
}

/// Whether the machine has a network interface with this index.
pub fn knows_interface(fd: Fd, index: c_int) -> bool {
    let mut request = [0, 0, 0, 0, index, 0, 0, 0, 0, 0];
    // SAFETY: `request` has the size of an `ifreq`, whose index follows a 16-byte name.
    unsafe { raw!(SYS_ioctl, fd.0, libc::SIOCGIFNAME, request.as_mut_ptr()) }.is_ok()
}

pub fn bind(fd: Fd, to: &UnixAddress) -> Result<()> {
    // SAFETY: `to` is readable.
    unsafe { raw!(SYS_bind, fd.0, ptr::from_ref(to), to.len) }.map(drop)
}

pub fn listen(fd: Fd, backlog: c_int) -> Result<()> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_listen, fd.0, backlog) }.map(drop)
}

/// For a socket that does not wait.
pub fn connect(fd: Fd, to: &UnixAddress) -> Result<()> {
    // SAFETY: `to` is readable.
    unsafe { raw!(SYS_connect, fd.0, ptr::from_ref(to), to.len) }.map(drop)
}

/// A cancellation point.
pub fn connect_and_wait(fd: Fd, to: &UnixAddress) -> Result<()> {
    // SAFETY: `to` is readable.
    unsafe { waiting!(SYS_connect, fd.0, ptr::from_ref(to), to.len) }.map(drop)
}

/// Undoes the `connect` of a datagram socket.
pub fn disconnect(fd: Fd) -> Result<()> {
    connect(fd, &UnixAddress { family: libc::AF_UNSPEC as u16, ..UnixAddress::room() })
}

/// Makes an unconnected stream poll as TCP does after a failed `connect`: readable, writable, hung up and with an
/// error. It is connected to a listener that then closes, so it can never connect again.
pub fn break_off(fd: Fd) -> Result<()> {
    let listener = helper(libc::SOCK_STREAM)?;
    // For an empty name the kernel picks an abstract one.
    bind(*listener, &UnixAddress::new(b"")).and_then(|()| listen(*listener, 1))?;
    let _ = connect(fd, &UnixAddress::new(name(*listener)?.path()));
    // A child that was forked just now would keep the listener open, and the relay may have connected the socket.
    shutdown(fd, libc::SHUT_RDWR)
}

/// A cancellation point.
#[inline]
pub fn accept(fd: Fd, from: &mut UnixAddress, flags: c_int) -> Result<OwnedFd> {
    let from = ptr::from_mut(from);
    // SAFETY: `from` has the room that its length says.
    unsafe { waiting!(SYS_accept4, fd.0, from, &raw mut (*from).len, flags) }.map(OwnedFd::new)
}

/// For a listener that does not wait.
pub fn accept_at_once(fd: Fd, from: &mut UnixAddress) -> Result<OwnedFd> {
    let from = ptr::from_mut(from);
    // SAFETY: `from` has the room that its length says.
    unsafe { raw!(SYS_accept4, fd.0, from, &raw mut (*from).len, libc::SOCK_CLOEXEC) }.map(OwnedFd::new)
}

pub fn shutdown(fd: Fd, how: c_int) -> Result<()> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_shutdown, fd.0, how) }.map(drop)
}

fn address(number: i64, fd: Fd) -> Result<UnixAddress> {
    let mut address = UnixAddress::room();
    let room = &raw mut address;
    // SAFETY: `address` has the room that its length says.
    unsafe { super::call::marked(number, [fd.0 as usize, room as usize, (&raw mut (*room).len) as usize]) }?;
    Ok(address)
}

pub fn name(fd: Fd) -> Result<UnixAddress> {
    address(libc::SYS_getsockname, fd)
}

pub fn peer_name(fd: Fd) -> Result<UnixAddress> {
    address(libc::SYS_getpeername, fd)
}

/// Reads a `SOL_SOCKET` option and returns its length.
#[inline]
pub fn option(fd: Fd, name: c_int, value: &mut [u8]) -> Result<usize> {
    if name == libc::SO_GET_FILTER {
        // Its length counts instructions and not bytes.
        return Err(EINVAL);
    }
    let mut len = value.len() as socklen_t;
    // SAFETY: `value` has room for `len` bytes.
    unsafe { raw!(SYS_getsockopt, fd.0, SOL_SOCKET, name, value.as_mut_ptr(), &raw mut len) }?;
    Ok(len as usize)
}

/// An option whose value is an `int` or a `u64`, on these little-endian machines.
pub fn number_option(fd: Fd, name: c_int) -> Result<u64> {
    let mut value = [0; 8];
    option(fd, name, &mut value).map(|_| u64::from_le_bytes(value))
}

/// `SO_RCVTIMEO` or `SO_SNDTIMEO`, if it is set.
pub fn timeout(fd: Fd, name: c_int) -> Option<Duration> {
    let mut time = [[0; 8]; 2];
    option(fd, name, time.as_flattened_mut()).ok()?;
    let [seconds, microseconds] = time.map(u64::from_ne_bytes);
    Some(Duration::from_secs(seconds).saturating_add(Duration::from_micros(microseconds)))
        .filter(|time| !time.is_zero())
}

#[inline]
pub fn set_option(fd: Fd, name: c_int, value: &[u8]) -> Result<()> {
    // SAFETY: `value` is readable, and the kernel checks any pointer in it.
    unsafe { raw!(SYS_setsockopt, fd.0, SOL_SOCKET, name, value.as_ptr(), value.len()) }.map(drop)
}

/// Sizes the send buffer. The kernel doubles what it is given, and keeps it within `wmem_max`.
pub fn resize(fd: Fd, size: usize) {
    let _ = set_option(fd, libc::SO_SNDBUF, &c_int::try_from(size / 2).unwrap_or(c_int::MAX).to_ne_bytes());
}

/// What `receive` learned.
#[derive(Clone, Copy, Default)]
pub struct Received {
    pub len: usize,
    pub flags: c_int,
    pub control_len: usize,
}

#[inline]
fn message(data: &Data<'_>) -> msghdr {
    // SAFETY: all zeros is an empty message.
    let mut message: msghdr = unsafe { zeroed() };
    (message.msg_iov, message.msg_iovlen) = (data.parts().as_ptr().cast_mut(), data.parts().len() as _);
    message
}

/// Sends on a connected socket. A cancellation point.
#[inline(always)]
pub fn send(fd: Fd, data: Data<'_>, flags: c_int) -> Result<usize> {
    // SAFETY: the kernel checks the buffers, and only reads them.
    unsafe {
        if let [one] = data.parts() {
            return waiting!(SYS_sendto, fd.0, one.iov_base, one.iov_len, flags, 0, 0);
        }
        let message = message(&data);
        waiting!(SYS_sendmsg, fd.0, &raw const message, flags)
    }
}

/// Sends a datagram without waiting.
#[inline(always)]
pub fn send_to(fd: Fd, data: Data<'_>, to: &UnixAddress) -> Result<()> {
    let flags = MSG_DONTWAIT | MSG_NOSIGNAL;
    // SAFETY: the kernel checks the buffers, and only reads them and `to`.
    unsafe {
        if let [one] = data.parts() {
            return raw!(SYS_sendto, fd.0, one.iov_base, one.iov_len, flags, ptr::from_ref(to), to.len).map(drop);
        }
        let mut message = message(&data);
        message.msg_name = ptr::from_ref(to).cast_mut().cast();
        message.msg_namelen = to.len;
        raw!(SYS_sendmsg, fd.0, &raw const message, flags).map(drop)
    }
}

/// Sends `bytes` on a connected socket without waiting, and with them a copy of `enclosed`.
pub fn send_enclosing(fd: Fd, bytes: &[u8], enclosed: Option<Fd>) -> Result<()> {
    let data = Data::of(bytes);
    let mut control = [0; 24];
    let mut rights = wire::control::Writer { buffer: &mut control, used: 0, truncated: false };
    if let Some(enclosed) = enclosed {
        rights.put(SOL_SOCKET, libc::SCM_RIGHTS, &enclosed.0.to_ne_bytes());
    }
    let mut message = message(&data);
    message.msg_controllen = rights.used as _;
    message.msg_control = control.as_mut_ptr().cast();
    // SAFETY: the message and its parts are readable.
    unsafe { raw!(SYS_sendmsg, fd.0, &raw const message, MSG_DONTWAIT | MSG_NOSIGNAL) }.map(drop)
}

/// Receives what waits. It is no cancellation point.
pub fn take(fd: Fd, room: &mut [u8]) -> Result<usize> {
    // SAFETY: `room` is writable.
    unsafe { raw!(SYS_recvfrom, fd.0, room.as_mut_ptr(), room.len(), MSG_DONTWAIT, 0, 0) }
}

/// Sends datagrams without waiting, and gives the number that went.
#[inline(always)]
pub fn send_batch(fd: Fd, messages: &mut [mmsghdr]) -> Result<usize> {
    // SAFETY: the kernel checks what the messages point to, only reads that, and writes their lengths.
    unsafe { raw!(SYS_sendmmsg, fd.0, messages.as_mut_ptr(), messages.len(), MSG_DONTWAIT | MSG_NOSIGNAL) }
}

/// A cancellation point.
///
/// # Safety
/// What the messages point to may be overwritten.
#[inline(always)]
pub unsafe fn receive_batch(fd: Fd, messages: &mut [mmsghdr], flags: c_int) -> Result<usize> {
    // SAFETY: as promised.
    unsafe { waiting!(SYS_recvmmsg, fd.0, messages.as_mut_ptr(), messages.len(), flags, 0) }
}

/// A cancellation point. Of one buffer, with no room for control messages, it does not learn `MSG_TRUNC`.
#[inline(always)]
pub fn receive(
    fd: Fd,
    room: Room<'_>,
    flags: c_int,
    from: Option<&mut UnixAddress>,
    control: &mut [u8],
) -> Result<Received> {
    let data = room.data();
    let from = from.map_or(ptr::null_mut(), ptr::from_mut);
    // SAFETY: the kernel checks the buffers, which may be overwritten; `from` has the room that its length says.
    unsafe {
        let from_len = if from.is_null() { ptr::null_mut() } else { &raw mut (*from).len };
        if let ([one], []) = (data.parts(), &*control) {
            let len = waiting!(SYS_recvfrom, fd.0, one.iov_base, one.iov_len, flags, from, from_len)?;
            return Ok(Received { len, flags: flags & libc::MSG_OOB, control_len: 0 });
        }
        let mut message = message(&data);
        (message.msg_name, message.msg_namelen) = (from.cast(), from_len.as_ref().copied().unwrap_or(0));
        (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), control.len() as _);
        let len = waiting!(SYS_recvmsg, fd.0, &raw mut message, flags)?;
        if let Some(from_len) = from_len.as_mut() {
            *from_len = message.msg_namelen;
        }
        Ok(Received { len, flags: message.msg_flags, control_len: message.msg_controllen as _ })
    }
}

/// Takes the next datagram without its payload, or with `MSG_PEEK` looks at it, and gives its length and sender.
/// It never waits.
pub fn next_datagram(fd: Fd, flags: c_int) -> Result<(usize, UnixAddress)> {
    let mut sender = UnixAddress::room();
    let room = &raw mut sender;
    // SAFETY: `sender` has the room that its length says.
    let len = unsafe {
        raw!(SYS_recvfrom, fd.0, room, 0, flags | MSG_DONTWAIT | libc::MSG_TRUNC, room, &raw mut (*room).len)
    }?;
    Ok((len, sender))
}
