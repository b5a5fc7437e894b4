//! Calls on the Unix sockets underneath.

use core::ffi::c_int;
use core::mem::zeroed;
use core::ptr;
use core::time::Duration;

use libc::{SOL_SOCKET, msghdr, sock_filter, socklen_t};
use wire::annex::{self, Annex};
use wire::label::UnixPath;

use super::errno::from_c;
use super::user::{Data, Room};
use super::{Fd, OwnedFd, Result, raw, real};

/// A `sockaddr_un` and its length.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct UnixAddress {
    family: u16,
    path: [u8; 108],
    len: socklen_t,
}

impl UnixAddress {
    /// Room for the kernel to store any address.
    #[inline]
    pub fn room() -> Self {
        Self { family: libc::AF_UNIX as u16, path: [0; 108], len: 110 }
    }

    #[inline]
    pub fn new(path: &[u8]) -> Self {
        let mut address = Self::room();
        if let Some(place) = address.path.get_mut(..path.len()) {
            place.copy_from_slice(path);
            address.len = 2 + path.len() as socklen_t;
        }
        address
    }

    /// Empty for a socket without a name.
    #[inline]
    pub fn path(&self) -> &[u8] {
        self.path.get(..(self.len as usize).saturating_sub(2)).unwrap_or(&self.path)
    }
}

/// A new Unix socket. `kind` may carry `SOCK_CLOEXEC` and `SOCK_NONBLOCK`.
pub fn unix(kind: c_int) -> Result<OwnedFd> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_socket, libc::AF_UNIX, kind, 0) }.map(OwnedFd::new)
}

/// A Unix socket for a moment's use by the library.
pub fn helper(kind: c_int) -> Result<OwnedFd> {
    unix(kind | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)
}

/// A kernel IPv4 socket that is never bound or connected: only it answers questions about interface addresses.
pub fn interface_oracle() -> Result<OwnedFd> {
    // SAFETY: no pointers.
    unsafe { raw!(SYS_socket, libc::AF_INET, libc::SOCK_DGRAM | libc::SOCK_CLOEXEC, 0) }.map(OwnedFd::new)
}

/// What `Fd::receive` learned.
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
    (message.msg_iov, message.msg_iovlen) = (data.parts().as_ptr().cast_mut(), data.parts().len());
    message
}

impl Fd {
    pub fn bind(self, to: &UnixAddress) -> Result<()> {
        // SAFETY: `to` is readable.
        unsafe { raw!(SYS_bind, self.0, ptr::from_ref(to), to.len) }.map(drop)
    }

    /// Listens with the largest backlog: a full one gives `EAGAIN`, which TCP never does.
    pub fn listen(self) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_listen, self.0, c_int::MAX) }.map(drop)
    }

    pub fn connect(self, to: &UnixAddress) -> Result<()> {
        // SAFETY: `to` is readable.
        unsafe { raw!(SYS_connect, self.0, ptr::from_ref(to), to.len) }.map(drop)
    }

    /// Undoes the `connect` of a datagram socket.
    pub fn disconnect(self) -> Result<()> {
        self.connect(&UnixAddress { family: libc::AF_UNSPEC as u16, ..UnixAddress::room() })
    }

    /// Makes an unconnected stream poll as TCP does after a failed `connect`: readable, writable, hung up and with an
    /// error. It is connected to a listener that then closes, so it can never connect again.
    pub fn break_off(self) -> Result<()> {
        let listener = helper(libc::SOCK_STREAM)?;
        // For an empty name the kernel picks an abstract one.
        listener.bind(&UnixAddress::new(b"")).and_then(|()| listener.listen())?;
        self.connect(&UnixAddress::new(&listener.unix_name()?))?;
        // A child that was forked just now would keep the listener open.
        self.shutdown(libc::SHUT_RDWR)
    }

    /// A cancellation point.
    pub fn accept(self, from: &mut UnixAddress, flags: c_int) -> Result<OwnedFd> {
        let from = ptr::from_mut(from);
        // SAFETY: `from` has the room that its length says.
        from_c(unsafe { real::accept4(self.0, from.cast(), &raw mut (*from).len, flags) } as isize).map(OwnedFd::new)
    }

    pub fn shutdown(self, how: c_int) -> Result<()> {
        // SAFETY: no pointers.
        unsafe { raw!(SYS_shutdown, self.0, how) }.map(drop)
    }

    /// Whether the machine has a network interface with this index.
    pub fn knows_interface(self, index: c_int) -> bool {
        let mut request = [0, 0, 0, 0, index, 0, 0, 0, 0, 0];
        // SAFETY: `request` has the size of an `ifreq`, whose index follows a 16-byte name.
        unsafe { raw!(SYS_ioctl, self.0, libc::SIOCGIFNAME, request.as_mut_ptr()) }.is_ok()
    }

    pub fn unix_name(self) -> Result<UnixPath> {
        let mut address = UnixAddress::room();
        let room = &raw mut address;
        // SAFETY: `address` has the room that its length says.
        unsafe { raw!(SYS_getsockname, self.0, room, &raw mut (*room).len) }?;
        Ok(UnixPath::of(address.path()))
    }

    /// Reads a `SOL_SOCKET` option and returns its length.
    pub fn option(self, name: c_int, value: &mut [u8]) -> Result<usize> {
        if name == libc::SO_GET_FILTER {
            // Its length counts instructions and not bytes.
            return Err(super::errno::EINVAL);
        }
        let mut len = value.len() as socklen_t;
        // SAFETY: `value` has room for `len` bytes.
        unsafe { raw!(SYS_getsockopt, self.0, SOL_SOCKET, name, value.as_mut_ptr(), &raw mut len) }?;
        Ok(len as usize)
    }

    /// An option whose value is an `int` or a `u64`, on these little-endian machines.
    pub fn number_option(self, name: c_int) -> Result<u64> {
        let mut value = [0; 8];
        self.option(name, &mut value).map(|_| u64::from_le_bytes(value))
    }

    pub fn receive_timeout(self) -> Option<Duration> {
        let mut time = [[0; 8]; 2];
        self.option(libc::SO_RCVTIMEO, time.as_flattened_mut()).ok()?;
        let [seconds, microseconds] = time.map(u64::from_ne_bytes);
        Some(Duration::from_secs(seconds).saturating_add(Duration::from_micros(microseconds)))
            .filter(|time| !time.is_zero())
    }

    pub fn set_option(self, name: c_int, value: &[u8]) -> Result<()> {
        // SAFETY: `value` is readable, and the kernel checks any pointer in it.
        unsafe { raw!(SYS_setsockopt, self.0, SOL_SOCKET, name, value.as_ptr(), value.len()) }.map(drop)
    }

    /// Stores `annex` in the socket, as the unreachable constants of a packet filter that accepts everything.
    pub fn set_annex(self, annex: &Annex) -> Result<()> {
        let mut program = [ACCEPT; ANNEX_INSTRUCTIONS];
        let words = annex.bytes().chunks(4);
        let len = words.len() as u16 + 2;
        for (instruction, word) in program.iter_mut().skip(1).zip(words) {
            instruction.k = word.iter().rev().fold(0, |k, &byte| k << 8 | u32::from(byte));
        }
        let filter = libc::sock_fprog { len, filter: program.as_mut_ptr() };
        // SAFETY: `filter` and its program are readable.
        unsafe { raw!(SYS_setsockopt, self.0, SOL_SOCKET, libc::SO_ATTACH_FILTER, &raw const filter, 16) }.map(drop)
    }

    pub fn annex(self) -> Result<Annex> {
        let (mut program, mut len) = ([ACCEPT; ANNEX_INSTRUCTIONS], ANNEX_INSTRUCTIONS as socklen_t);
        // SAFETY: `program` has room for `len` instructions.
        unsafe { raw!(SYS_getsockopt, self.0, SOL_SOCKET, libc::SO_GET_FILTER, program.as_mut_ptr(), &raw mut len) }?;
        let mut bytes = wire::Buffer::<{ annex::CAPACITY }>::new();
        for instruction in program.get(1..(len as usize).saturating_sub(1)).unwrap_or_default() {
            bytes.put(&instruction.k.to_le_bytes());
        }
        Ok(Annex::decode(&bytes))
    }

    /// Sends on a connected socket. A cancellation point.
    #[inline(always)]
    pub fn send(self, data: Data<'_>, flags: c_int) -> Result<usize> {
        // SAFETY: the kernel checks the buffers, and only reads them.
        from_c(unsafe {
            match data.parts() {
                [one] => real::send(self.0, one.iov_base, one.iov_len, flags),
                _ => real::sendmsg(self.0, &message(&data), flags),
            }
        })
    }

    /// Sends a datagram without waiting.
    #[inline(always)]
    pub fn send_to(self, data: Data<'_>, to: &UnixAddress) -> Result<()> {
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        // SAFETY: the kernel checks the buffers, and only reads them and `to`.
        unsafe {
            if let [one] = data.parts() {
                return raw!(SYS_sendto, self.0, one.iov_base, one.iov_len, flags, ptr::from_ref(to), to.len).map(drop);
            }
            let message =
                msghdr { msg_name: ptr::from_ref(to).cast_mut().cast(), msg_namelen: to.len, ..message(&data) };
            raw!(SYS_sendmsg, self.0, &raw const message, flags).map(drop)
        }
    }

    /// A cancellation point.
    #[inline(always)]
    pub fn receive(
        self,
        room: Room<'_>,
        flags: c_int,
        from: Option<&mut UnixAddress>,
        control: &mut [u8],
    ) -> Result<Received> {
        let (data, from) = (room.data(), from.map_or(ptr::null_mut(), ptr::from_mut));
        // SAFETY: the kernel checks the buffers, which may be overwritten; `from` has the room that its length says.
        unsafe {
            let from_len = if from.is_null() { ptr::null_mut() } else { &raw mut (*from).len };
            if let ([one], []) = (data.parts(), &*control) {
                let len = from_c(real::recvfrom(self.0, one.iov_base, one.iov_len, flags, from.cast(), from_len))?;
                return Ok(Received { len, flags: flags & libc::MSG_OOB, control_len: 0 });
            }
            let mut message = message(&data);
            (message.msg_name, message.msg_namelen) = (from.cast(), from_len.as_ref().copied().unwrap_or(0));
            (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), control.len());
            let len = from_c(real::recvmsg(self.0, &raw mut message, flags))?;
            if let Some(from_len) = from_len.as_mut() {
                *from_len = message.msg_namelen;
            }
            Ok(Received { len, flags: message.msg_flags, control_len: message.msg_controllen })
        }
    }
}

const ACCEPT: sock_filter = sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: u32::MAX };
const ANNEX_INSTRUCTIONS: usize = annex::CAPACITY / 4 + 2;
