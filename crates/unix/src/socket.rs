//! A socket, and the directory in which it is named.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use libc::{MSG_NOSIGNAL, SOL_SOCKET};
use wire::control::messages;

/// # Safety
/// The arguments must be what the system call demands. If there are six, the first is an `int`.
unsafe fn marked<const N: usize>(number: i64, arguments: [usize; N]) -> io::Result<usize> {
    // SAFETY: as promised.
    unsafe { stack::sys::call::marked(number, arguments) }.map_err(|errno| io::Error::from_raw_os_error(errno.0))
}

macro_rules! call {
    ($number:ident $(, $argument:expr)*) => { marked(libc::$number, [$($argument as usize),*]) };
}

/// A `sockaddr_un`, as long as its name makes it.
#[derive(Clone, PartialEq, Eq)]
pub struct Address(Vec<u8>);

impl Address {
    pub fn new(path: &[u8]) -> Self {
        Self([&(libc::AF_UNIX as u16).to_ne_bytes(), path].concat())
    }

    pub fn path(&self) -> &[u8] {
        self.0.get(2..).unwrap_or_default()
    }
}

/// A network's directory, whose files can be reached however long its path is.
pub struct Directory {
    path: PathBuf,
    handle: File,
}

impl Directory {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.into(),
            handle: File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(path)?,
        })
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.path.join(file)
    }

    pub fn address(&self, file: &[u8]) -> Address {
        let long = format!("/proc/self/fd/{}", self.handle.as_raw_fd());
        let direct = self.path.as_os_str().as_bytes();
        Address::new(&[if direct.len() + file.len() < 107 { direct } else { long.as_bytes() }, b"/", file].concat())
    }

    /// Listens at `file`, in the place of a dead listener. `AddrInUse` if a live one has it. `kind` is not
    /// `SOCK_DGRAM`.
    pub fn listen(&self, file: &str, kind: c_int) -> io::Result<Socket> {
        // The directory is the only gate.
        self.listen_with_mode(file, kind, 0o666)
    }

    pub fn listen_with_mode(&self, file: &str, kind: c_int, mode: u32) -> io::Result<Socket> {
        let listener = Socket::unix(kind)?;
        let address = self.address(file.as_bytes());
        let probe = Socket::unix(libc::SOCK_DGRAM)?.connect(&address);
        if probe.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            fs::remove_file(self.path(file))?;
        }
        listener.bind(&address)?;
        // SAFETY: no pointers.
        unsafe { call!(SYS_listen, listener.0, c_int::MAX) }?;
        fs::set_permissions(self.path(file), fs::Permissions::from_mode(mode)).map(|()| listener)
    }

    /// Makes `file` a symbolic link with this text, in one step, whatever it was before.
    pub fn set_link(&self, file: &str, text: impl AsRef<Path>) -> io::Result<()> {
        let draft = self.path(&format!(".swrap.draft.{}", std::process::id()));
        let _ = fs::remove_file(&draft);
        std::os::unix::fs::symlink(text, &draft).and_then(|()| fs::rename(&draft, self.path(file)))
    }

    /// Connects a new socket of this `kind` to the listener at `file`.
    pub fn call(&self, file: &str, kind: c_int) -> io::Result<Socket> {
        let socket = Socket::unix(kind)?;
        socket.connect(&self.address(file.as_bytes())).map(|()| socket)
    }
}

fn address(fd: BorrowedFd<'_>, number: i64) -> io::Result<Address> {
    let mut bytes = [0_u8; 110];
    let mut len = 110_u32;
    // SAFETY: there is room for `len` bytes.
    unsafe { marked(number, [fd.as_raw_fd() as usize, bytes.as_mut_ptr() as usize, &raw mut len as usize]) }?;
    Ok(Address(bytes[..(len as usize).min(110)].into()))
}

pub fn name_of(fd: impl AsFd) -> io::Result<Address> {
    address(fd.as_fd(), libc::SYS_getsockname)
}

/// It is closed on `exec`, and when it is dropped.
pub struct Socket(RawFd);

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { call!(SYS_close, self.0) };
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0
    }
}

impl From<stack::sys::OwnedFd> for Socket {
    fn from(fd: stack::sys::OwnedFd) -> Self {
        Self(fd.release().0)
    }
}

impl From<std::os::fd::OwnedFd> for Socket {
    fn from(fd: std::os::fd::OwnedFd) -> Self {
        Self(std::os::fd::IntoRawFd::into_raw_fd(fd))
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is open until we are dropped.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

impl Socket {
    /// `kind` may carry `SOCK_NONBLOCK`.
    pub fn new(domain: c_int, kind: c_int, protocol: c_int) -> io::Result<Self> {
        // SAFETY: no pointers.
        unsafe { call!(SYS_socket, domain, kind | libc::SOCK_CLOEXEC, protocol) }.map(|fd| Self(fd as RawFd))
    }

    pub fn unix(kind: c_int) -> io::Result<Self> {
        Self::new(libc::AF_UNIX, kind, 0)
    }

    pub fn bind(&self, address: &Address) -> io::Result<()> {
        // SAFETY: the address is readable.
        unsafe { call!(SYS_bind, self.0, address.0.as_ptr(), address.0.len()) }.map(drop)
    }

    pub fn connect(&self, address: &Address) -> io::Result<()> {
        // SAFETY: the address is readable.
        unsafe { call!(SYS_connect, self.0, address.0.as_ptr(), address.0.len()) }.map(drop)
    }

    pub fn accept(&self, flags: c_int) -> io::Result<Self> {
        // SAFETY: no pointers.
        unsafe { call!(SYS_accept4, self.0, 0, 0, flags | libc::SOCK_CLOEXEC) }.map(|fd| Self(fd as RawFd))
    }

    pub fn shutdown(&self, how: c_int) {
        // SAFETY: no pointers.
        let _ = unsafe { call!(SYS_shutdown, self.0, how) };
    }

    pub fn peer_name(&self) -> io::Result<Address> {
        address(self.as_fd(), libc::SYS_getpeername)
    }

    fn set_bytes(&self, name: c_int, value: &[u8]) -> io::Result<()> {
        // SAFETY: the value is readable.
        unsafe { call!(SYS_setsockopt, self.0, SOL_SOCKET, name, value.as_ptr(), value.len()) }.map(drop)
    }

    pub fn set_option(&self, name: c_int, value: c_int) -> io::Result<()> {
        self.set_bytes(name, &value.to_ne_bytes())
    }

    /// Makes the close of a real TCP socket a reset.
    pub fn abort_on_close(&self) {
        let _ = self.set_bytes(libc::SO_LINGER, [1_i32, 0].map(i32::to_ne_bytes).as_flattened());
    }

    /// The process that made the connection, and its user.
    pub fn peer_credentials(&self) -> io::Result<libc::ucred> {
        let mut credentials = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut len = size_of::<libc::ucred>() as u32;
        // SAFETY: there is room for `len` bytes.
        unsafe { call!(SYS_getsockopt, self.0, SOL_SOCKET, libc::SO_PEERCRED, &raw mut credentials, &raw mut len) }?;
        Ok(credentials)
    }

    /// Limits each wait of a socket that blocks, to whole seconds.
    pub fn set_timeout(&self, time: Duration) -> io::Result<()> {
        let value = [time.as_secs().to_ne_bytes(), [0; 8]].concat();
        self.set_bytes(libc::SO_RCVTIMEO, &value).and_then(|()| self.set_bytes(libc::SO_SNDTIMEO, &value))
    }

    /// The number that an `ioctl` such as `FIONREAD` gives, or 0.
    pub fn count(&self, request: Count) -> usize {
        let mut count: c_int = 0;
        // SAFETY: each of these requests writes one int.
        let _ = unsafe { call!(SYS_ioctl, self.0, request, &raw mut count) };
        count as usize
    }

    /// The poll events that hold now.
    pub fn events(&self) -> i16 {
        let mut entry = libc::pollfd { fd: self.0, events: libc::POLLIN | libc::POLLPRI, revents: 0 };
        let mut no_wait = [0_i64; 2];
        // SAFETY: both are writable.
        let _ = unsafe { call!(SYS_ppoll, &raw mut entry, 1, no_wait.as_mut_ptr(), 0, 0) };
        entry.revents
    }

    pub fn send(&self, bytes: &[u8], flags: c_int) -> io::Result<usize> {
        // SAFETY: the bytes are readable.
        unsafe { call!(SYS_sendto, self.0, bytes.as_ptr(), bytes.len(), flags | MSG_NOSIGNAL, 0, 0) }
    }

    /// With `MSG_TRUNC` the length may be more than the room.
    pub fn receive(&self, room: &mut [u8], flags: c_int) -> io::Result<usize> {
        // SAFETY: the room is writable.
        unsafe { call!(SYS_recvfrom, self.0, room.as_mut_ptr(), room.len(), flags, 0, 0) }
    }

    /// One message's whole length, and the first descriptor that came with it.
    pub fn receive_enclosed(&self, room: &mut [u8]) -> io::Result<(usize, Option<Self>)> {
        let mut part = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        let mut control = [0_u8; 24];
        // SAFETY: all zeros is an empty message, and the buffers that it gets are writable.
        let (len, control_len) = unsafe {
            let mut header: libc::msghdr = std::mem::zeroed();
            (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
            (header.msg_control, header.msg_controllen) = (control.as_mut_ptr().cast(), control.len() as _);
            (
                call!(SYS_recvmsg, self.0, &raw mut header, libc::MSG_TRUNC | libc::MSG_CMSG_CLOEXEC)?,
                header.msg_controllen,
            )
        };
        let rights =
            messages(&control[..control_len as _]).flatten().filter(|message| message.kind == libc::SCM_RIGHTS);
        let all: Vec<_> =
            rights.flat_map(|message| message.data.as_chunks().0).map(|&fd| Self(c_int::from_ne_bytes(fd))).collect();
        Ok((len, all.into_iter().next()))
    }
}

#[derive(Clone, Copy)]
pub enum Count {
    Unread = 0x541b,
    /// What the peer has yet to read is charged so much.
    Charge = 0x5411,
    /// 1 if the next byte is the urgent one.
    AtMark = 0x8905,
}
