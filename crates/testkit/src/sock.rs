//! Sockets for tests: one libc call for each method, addresses as text, and errors as errno numbers.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use libc::*;

use crate::way::settle;

pub type Outcome<T> = Result<T, c_int>;

/// A C result.
pub fn outcome(value: impl TryInto<usize>) -> Outcome<usize> {
    value.try_into().map_err(|_| std::io::Error::last_os_error().raw_os_error().unwrap())
}

/// The `sockaddr` for text such as `127.0.0.1:7` or `[::1]:7`.
pub fn encode(address: &str) -> Vec<u8> {
    let address: SocketAddr = address.parse().unwrap();
    let port = address.port().to_be_bytes();
    match address.ip() {
        IpAddr::V4(ip) => [&(AF_INET as u16).to_ne_bytes()[..], &port, &ip.octets(), &[0; 8]].concat(),
        IpAddr::V6(ip) => [&(AF_INET6 as u16).to_ne_bytes()[..], &port, &[0; 4], &ip.octets(), &[0; 4]].concat(),
    }
}

pub fn decode(bytes: &[u8]) -> String {
    let ip = match (bytes.first().map(|&family| c_int::from(family)), bytes.len()) {
        (None, _) => return String::new(),
        (Some(AF_INET), 16) => IpAddr::from(<[u8; 4]>::try_from(&bytes[4..8]).unwrap()),
        (Some(AF_INET6), 28) => IpAddr::from(<[u8; 16]>::try_from(&bytes[8..24]).unwrap()),
        _ => return format!("{bytes:?}"),
    };
    SocketAddr::new(ip, u16::from_be_bytes([bytes[2], bytes[3]])).to_string()
}

/// A control message: its level, type and data.
pub type Control = (c_int, c_int, Vec<u8>);

#[derive(Debug, PartialEq)]
pub struct Message {
    /// What the call returned.
    pub len: usize,
    pub data: Vec<u8>,
    pub from: String,
    pub flags: c_int,
    pub control: Vec<Control>,
}

#[derive(Debug)]
pub struct Sock(pub OwnedFd);

impl Sock {
    /// Takes over the descriptor that a call returned.
    pub fn of(fd: c_int) -> Outcome<Self> {
        outcome(fd).map(|_| Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub fn new(family: c_int, kind: c_int) -> Self {
        Self::of(unsafe { socket(family, kind, 0) }).unwrap()
    }

    /// A socket of the family of `address`.
    pub fn like(address: &str, kind: c_int) -> Self {
        Self::new(if address.starts_with('[') { AF_INET6 } else { AF_INET }, kind)
    }

    /// A socket with the `SOL_SOCKET` options `switches` on, bound to `address`.
    pub fn bound(kind: c_int, address: &str, switches: &[c_int]) -> Outcome<Self> {
        let socket = Self::like(address, kind);
        switches.iter().try_for_each(|&name| socket.set(SOL_SOCKET, name, 1))?;
        socket.bind(address).map(|()| socket)
    }

    pub fn fd(&self) -> c_int {
        settle();
        self.0.as_raw_fd()
    }

    pub fn bind_raw(&self, address: &[u8]) -> Outcome<()> {
        outcome(unsafe { bind(self.fd(), address.as_ptr().cast(), address.len() as _) }).map(drop)
    }

    pub fn bind(&self, address: &str) -> Outcome<()> {
        self.bind_raw(&encode(address))
    }

    pub fn connect_raw(&self, address: &[u8]) -> Outcome<()> {
        outcome(unsafe { connect(self.fd(), address.as_ptr().cast(), address.len() as _) }).map(drop)
    }

    pub fn connect(&self, address: &str) -> Outcome<()> {
        self.connect_raw(&encode(address))
    }

    pub fn listen(&self) -> Outcome<()> {
        outcome(unsafe { listen(self.fd(), 128) }).map(drop)
    }

    pub fn accept(&self) -> Outcome<(Self, String)> {
        let (mut from, mut len) = ([0_u8; 128], 128);
        let accepted = Self::of(unsafe { accept(self.fd(), from.as_mut_ptr().cast(), &mut len) })?;
        Ok((accepted, decode(&from[..len as usize])))
    }

    pub fn shutdown(&self, how: c_int) -> Outcome<()> {
        outcome(unsafe { shutdown(self.fd(), how) }).map(drop)
    }

    pub fn dup(&self) -> Self {
        Self::of(unsafe { dup(self.fd()) }).unwrap()
    }

    fn address(&self, call: unsafe extern "C" fn(c_int, *mut sockaddr, *mut socklen_t) -> c_int) -> Outcome<String> {
        let (mut address, mut len) = ([0_u8; 128], 128);
        outcome(unsafe { call(self.fd(), address.as_mut_ptr().cast(), &mut len) })?;
        Ok(decode(&address[..len as usize]))
    }

    pub fn local(&self) -> String {
        self.address(getsockname).unwrap()
    }

    pub fn port(&self) -> u16 {
        self.local().parse::<SocketAddr>().unwrap().port()
    }

    pub fn peer(&self) -> Outcome<String> {
        self.address(getpeername)
    }

    pub fn set_raw(&self, level: c_int, name: c_int, value: &[u8]) -> Outcome<()> {
        outcome(unsafe { setsockopt(self.fd(), level, name, value.as_ptr().cast(), value.len() as _) }).map(drop)
    }

    pub fn set(&self, level: c_int, name: c_int, value: c_int) -> Outcome<()> {
        self.set_raw(level, name, &value.to_ne_bytes())
    }

    pub fn get_raw(&self, level: c_int, name: c_int, room: usize) -> Outcome<Vec<u8>> {
        let (mut value, mut len) = (vec![0_u8; room], room as socklen_t);
        outcome(unsafe { getsockopt(self.fd(), level, name, value.as_mut_ptr().cast(), &mut len) })?;
        value.truncate(len as usize);
        Ok(value)
    }

    pub fn get(&self, level: c_int, name: c_int) -> Outcome<c_int> {
        self.get_raw(level, name, 4).map(|value| c_int::from_ne_bytes(value.try_into().unwrap()))
    }

    /// Switches `SO_LINGER`, with no time to linger.
    pub fn abort_on_close(&self, on: bool) -> Outcome<()> {
        self.set_raw(SOL_SOCKET, SO_LINGER, [c_int::from(on), 0].map(c_int::to_ne_bytes).as_flattened())
    }

    pub fn set_blocking(&self, blocking: bool) {
        assert_eq!(unsafe { fcntl(self.fd(), F_SETFL, if blocking { 0 } else { O_NONBLOCK }) }, 0);
    }

    /// The poll events that hold within `milliseconds`.
    pub fn poll(&self, events: i16, milliseconds: c_int) -> i16 {
        let mut entry = pollfd { fd: self.fd(), events, revents: 0 };
        outcome(unsafe { poll(&mut entry, 1, milliseconds) }).unwrap();
        entry.revents
    }

    pub fn is_readable(&self) -> bool {
        self.poll(POLLIN, 0) != 0
    }

    pub fn write(&self, data: &[u8]) -> Outcome<usize> {
        outcome(unsafe { write(self.fd(), data.as_ptr().cast(), data.len()) }).inspect(|_| settle())
    }

    pub fn send(&self, data: &[u8], flags: c_int) -> Outcome<usize> {
        outcome(unsafe { send(self.fd(), data.as_ptr().cast(), data.len(), flags) }).inspect(|_| settle())
    }

    pub fn send_to_raw(&self, data: &[u8], flags: c_int, to: &[u8]) -> Outcome<usize> {
        outcome(unsafe {
            sendto(self.fd(), data.as_ptr().cast(), data.len(), flags, to.as_ptr().cast(), to.len() as _)
        })
    }

    pub fn send_to(&self, data: &[u8], to: &str) -> Outcome<usize> {
        self.send_to_raw(data, 0, &encode(to))
    }

    /// `sendmsg`, with the data in two buffers.
    pub fn send_message(&self, data: &[u8], flags: c_int, to: &[u8], control: &[Control]) -> Outcome<usize> {
        let (front, back) = data.split_at(data.len() / 2);
        let mut parts = [front, back].map(|part| iovec { iov_base: part.as_ptr() as _, iov_len: part.len() });
        let mut packed = Vec::new();
        for (level, kind, data) in control {
            packed.extend(
                [&(16 + data.len()).to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes(), data].concat(),
            );
            packed.resize(packed.len().next_multiple_of(8), 0);
        }
        let mut header: msghdr = unsafe { std::mem::zeroed() };
        (header.msg_iov, header.msg_iovlen) = (parts.as_mut_ptr(), 2);
        (header.msg_name, header.msg_namelen) = (to.as_ptr() as _, to.len() as _);
        (header.msg_control, header.msg_controllen) = (packed.as_mut_ptr().cast(), packed.len() as _);
        outcome(unsafe { sendmsg(self.fd(), &header, flags) })
    }

    pub fn read(&self, room: usize) -> Outcome<Vec<u8>> {
        let mut data = vec![0; room];
        outcome(unsafe { read(self.fd(), data.as_mut_ptr().cast(), room) }).map(|len| data[..len].into())
    }

    pub fn recv(&self, room: usize, flags: c_int) -> Outcome<Vec<u8>> {
        let mut data = vec![0; room];
        outcome(unsafe { recv(self.fd(), data.as_mut_ptr().cast(), room, flags) })
            .map(|len| data[..len.min(room)].into())
    }

    /// `recvmsg`, with the room in two buffers.
    pub fn receive_message(&self, room: usize, flags: c_int, control_room: usize) -> Outcome<Message> {
        let (mut data, mut from, mut packed) = (vec![0_u8; room], [0_u8; 128], vec![0_u8; control_room]);
        let (front, back) = data.split_at_mut(room / 2);
        let mut parts = [front, back].map(|part| iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() });
        let mut header: msghdr = unsafe { std::mem::zeroed() };
        (header.msg_iov, header.msg_iovlen) = (parts.as_mut_ptr(), 2);
        (header.msg_name, header.msg_namelen) = (from.as_mut_ptr().cast(), 128);
        (header.msg_control, header.msg_controllen) = (packed.as_mut_ptr().cast(), control_room as _);
        let len = outcome(unsafe { recvmsg(self.fd(), &mut header, flags) })?;
        let (mut control, mut rest) = (Vec::new(), &packed[..header.msg_controllen as _]);
        while rest.len() >= 16 {
            let int = |at: usize| c_int::from_ne_bytes(rest[at..at + 4].try_into().unwrap());
            control.push((int(8), int(12), rest[16..int(0) as usize].to_vec()));
            rest = rest.get((int(0) as usize).next_multiple_of(8)..).unwrap_or_default();
        }
        data.truncate(len);
        Ok(Message { len, data, from: decode(&from[..header.msg_namelen as usize]), flags: header.msg_flags, control })
    }

    /// The datagram that is waiting, as text, and its sender.
    pub fn take(&self) -> Outcome<(String, String)> {
        let (mut data, mut from, mut from_len) = (vec![0_u8; 1 << 16], [0_u8; 128], 128);
        let len = outcome(unsafe {
            recvfrom(
                self.fd(),
                data.as_mut_ptr().cast(),
                data.len(),
                MSG_DONTWAIT,
                from.as_mut_ptr().cast(),
                &mut from_len,
            )
        })?;
        Ok((String::from_utf8_lossy(&data[..len]).into(), decode(&from[..from_len as usize])))
    }

    /// Every datagram that `poll` announces, as text.
    pub fn drain(&self) -> Vec<String> {
        std::iter::from_fn(|| self.is_readable().then(|| self.take().unwrap().0)).collect()
    }
}

pub fn udp(address: &str) -> Sock {
    Sock::bound(SOCK_DGRAM, address, &[]).unwrap()
}

pub fn try_listener(address: &str, switches: &[c_int]) -> Outcome<Sock> {
    Sock::bound(SOCK_STREAM, address, switches).and_then(|socket| socket.listen().map(|()| socket))
}

pub fn listener(address: &str) -> Sock {
    try_listener(address, &[]).unwrap()
}

pub fn dial(address: &str) -> Outcome<Sock> {
    let socket = Sock::like(address, SOCK_STREAM);
    socket.connect(address).map(|()| socket)
}

/// A client and the accepted end, at `address`.
pub fn pair_at(address: &str) -> (Sock, Sock) {
    let server = listener(address);
    (dial(&server.local()).unwrap(), server.accept().unwrap().0)
}

pub fn pair() -> (Sock, Sock) {
    pair_at("127.0.0.1:0")
}

/// A datagram and its sender, as `Sock::take` gives them.
pub fn heard(data: &str, from: &str) -> Outcome<(String, String)> {
    Ok((data.into(), from.into()))
}
