//! The socket options that the library answers for, with Linux's defaults and checks.

use core::ffi::c_int;

use libc::{IPPROTO_IP as IP, IPPROTO_IPV6 as IPV6, IPPROTO_TCP as TCP, IPPROTO_UDP as UDP, SOL_SOCKET as SOCKET};
use wire::tag::{Flags, Kind, Phase};
use wire::{Buffer, Family};

use crate::ops::stream::state::{self, State};
use crate::socket::Socket;
use crate::sys::errno::{EINVAL, ENODEV, ENOENT, ENOPROTOOPT, EOPNOTSUPP};
use crate::sys::{Errno, Result};

/// Where an option's value is kept.
#[derive(Clone, Copy)]
pub enum Store {
    /// A bit of the tag.
    Flag(Flags),
    /// A bit of the tag that is set when the option is off.
    Inverse(Flags),
    /// A number in the extended state, and its default.
    Number(c_int),
    /// Up to so many bytes in the extended state, and their default.
    Bytes(usize, &'static [u8]),
    /// Accepted, and has no effect.
    Nowhere,
}

/// Checks a new value, and gives what will be read back.
pub type Check = fn(&Socket, c_int) -> Result<c_int>;

pub struct Known {
    pub level: c_int,
    pub name: c_int,
    pub store: Store,
    pub check: Check,
}

const fn row(level: c_int, name: c_int, store: Store, check: Check) -> Known {
    Known { level, name, store, check }
}

const fn switch(level: c_int, name: c_int) -> Known {
    row(level, name, Store::Number(0), boolean)
}

const fn flag(level: c_int, name: c_int, flag: Flags) -> Known {
    row(level, name, Store::Flag(flag), boolean)
}

const fn number(level: c_int, name: c_int, default: c_int, check: Check) -> Known {
    row(level, name, Store::Number(default), check)
}

const fn bytes(level: c_int, name: c_int, most: usize, default: &'static [u8]) -> Known {
    row(level, name, Store::Bytes(most, default), any)
}

const fn ignored(level: c_int, name: c_int) -> Known {
    row(level, name, Store::Nowhere, any)
}

fn any(_: &Socket, value: c_int) -> Result<c_int> {
    Ok(value)
}

fn boolean(_: &Socket, value: c_int) -> Result<c_int> {
    Ok((value != 0).into())
}

fn range<const LOW: c_int, const HIGH: c_int>(_: &Socket, value: c_int) -> Result<c_int> {
    if (LOW..=HIGH).contains(&value) { Ok(value) } else { Err(EINVAL) }
}

/// A byte from `LOW` up, or -1 for `DEFAULT`.
fn byte<const LOW: c_int, const DEFAULT: c_int>(socket: &Socket, value: c_int) -> Result<c_int> {
    if value == -1 { Ok(DEFAULT) } else { range::<LOW, 255>(socket, value) }
}

fn datagram_only(socket: &Socket, errno: Errno) -> Result<()> {
    if socket.tag.kind == Kind::Tcp { Err(errno) } else { Ok(()) }
}

/// TCP keeps the two congestion bits to itself.
fn class(socket: &Socket, value: c_int) -> Result<c_int> {
    Ok(value & if socket.tag.kind == Kind::Tcp { 0xfc } else { 0xff })
}

fn unconnected(socket: &Socket, value: c_int) -> Result<c_int> {
    if socket.tag.is_connected() || value < 0 { Err(EINVAL) } else { Ok(value) }
}

/// The names of a LAN host's interfaces, by their index.
pub const LAN_INTERFACES: [&[u8]; 3] = [b"", b"lo", b"eth0"];

fn interface(socket: &Socket, index: c_int) -> Result<c_int> {
    if index == 0 || socket.knows_interface(index) { Ok(index) } else { Err(ENODEV) }
}

/// Linux keeps a count of retransmissions, and gives back the seconds that they take.
fn whole_retransmissions(_: &Socket, seconds: c_int) -> Result<c_int> {
    let mut totals = (0..255).scan((0, 1), |(total, pause), _| {
        (*total, *pause) = (*total + *pause, (*pause * 2).min(120));
        Some(*total)
    });
    Ok(if seconds <= 0 { 0 } else { totals.find(|&total| total >= seconds).unwrap_or(29_887) })
}

/// The flags of `SO_TIMESTAMPING` that ask for a time in the error queue: `TX_SOFTWARE`, `TX_SCHED` and `TX_ACK`.
const SEND_TIMES: c_int = 1 << 1 | 1 << 8 | 1 << 9;
const SO_PASSPIDFD: c_int = 76;
const IP_RECVERR_RFC4884: c_int = 26;
const IP_LOCAL_PORT_RANGE: c_int = 51;
const IPV6_RECVERR_RFC4884: c_int = 31;
const TCP_TX_DELAY: c_int = 37;

/// Any other option of `SOL_SOCKET` is the Unix socket's to answer.
static KNOWN: &[Known] = &[
    flag(SOCKET, libc::SO_REUSEADDR, Flags::REUSE_ADDRESS),
    flag(SOCKET, libc::SO_REUSEPORT, Flags::REUSE_PORT),
    flag(SOCKET, libc::SO_KEEPALIVE, Flags::KEEP_ALIVE),
    flag(SOCKET, libc::SO_BROADCAST, Flags::BROADCAST),
    // On a Unix socket these would do something, or disturb the tag and the extended state.
    switch(SOCKET, libc::SO_PASSCRED),
    switch(SOCKET, libc::SO_PASSSEC),
    switch(SOCKET, SO_PASSPIDFD),
    switch(SOCKET, libc::SO_LOCK_FILTER),
    bytes(SOCKET, libc::SO_MAX_PACING_RATE, 8, &[0xff; 8]),
    ignored(SOCKET, libc::SO_ATTACH_FILTER),
    ignored(SOCKET, libc::SO_DETACH_FILTER),
    ignored(SOCKET, libc::SO_ATTACH_BPF),
    ignored(SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF),
    ignored(SOCKET, libc::SO_ATTACH_REUSEPORT_EBPF),
    ignored(SOCKET, libc::SO_DETACH_REUSEPORT_BPF),
    //
    number(IP, libc::IP_TOS, 0, class),
    number(IP, libc::IP_TTL, 64, byte::<1, 64>),
    number(IP, libc::IP_HDRINCL, 0, |_, _| Err(ENOPROTOOPT)),
    bytes(IP, libc::IP_OPTIONS, 40, &[]),
    number(IP, libc::IP_ROUTER_ALERT, 0, |_, _| Err(EINVAL)),
    switch(IP, libc::IP_RECVOPTS),
    switch(IP, libc::IP_RETOPTS),
    switch(IP, libc::IP_PKTINFO),
    number(IP, libc::IP_MTU_DISCOVER, 1, range::<0, 5>),
    switch(IP, libc::IP_RECVERR),
    switch(IP, libc::IP_RECVTTL),
    switch(IP, libc::IP_RECVTOS),
    switch(IP, libc::IP_FREEBIND),
    switch(IP, libc::IP_PASSSEC),
    switch(IP, libc::IP_TRANSPARENT),
    switch(IP, libc::IP_RECVORIGDSTADDR),
    number(IP, libc::IP_MINTTL, 0, range::<0, 255>),
    number(IP, libc::IP_NODEFRAG, 0, |_, _| Err(ENOPROTOOPT)),
    switch(IP, libc::IP_CHECKSUM),
    switch(IP, libc::IP_BIND_ADDRESS_NO_PORT),
    number(IP, libc::IP_RECVFRAGSIZE, 0, |socket, value| datagram_only(socket, EINVAL).and(boolean(socket, value))),
    number(IP, IP_RECVERR_RFC4884, 0, range::<0, 1>),
    number(IP, libc::IP_MULTICAST_IF, 0, |socket, address| datagram_only(socket, EINVAL).and(Ok(address))),
    number(IP, libc::IP_MULTICAST_TTL, 1, |socket, value| {
        datagram_only(socket, EINVAL).and(byte::<0, 1>(socket, value))
    }),
    number(IP, libc::IP_MULTICAST_LOOP, 1, boolean),
    number(IP, libc::IP_MULTICAST_ALL, 1, range::<0, 1>),
    number(IP, libc::IP_UNICAST_IF, 0, any),
    number(IP, IP_LOCAL_PORT_RANGE, 0, any),
    //
    switch(IPV6, libc::IPV6_2292PKTINFO),
    switch(IPV6, libc::IPV6_2292HOPOPTS),
    switch(IPV6, libc::IPV6_2292DSTOPTS),
    switch(IPV6, libc::IPV6_2292RTHDR),
    ignored(IPV6, libc::IPV6_2292PKTOPTIONS),
    switch(IPV6, libc::IPV6_2292HOPLIMIT),
    switch(IPV6, libc::IPV6_FLOWINFO),
    number(IPV6, libc::IPV6_UNICAST_HOPS, 64, byte::<0, 64>),
    number(IPV6, libc::IPV6_MULTICAST_IF, 0, |socket, index| {
        datagram_only(socket, ENOPROTOOPT).and(interface(socket, index))
    }),
    number(IPV6, libc::IPV6_MULTICAST_HOPS, 1, |socket, value| {
        datagram_only(socket, ENOPROTOOPT).and(byte::<0, 1>(socket, value))
    }),
    number(IPV6, libc::IPV6_MULTICAST_LOOP, 1, range::<0, 1>),
    number(IPV6, libc::IPV6_ROUTER_ALERT, 0, |_, _| Err(ENOPROTOOPT)),
    switch(IPV6, libc::IPV6_ROUTER_ALERT_ISOLATE),
    number(IPV6, libc::IPV6_MTU_DISCOVER, 1, range::<0, 5>),
    number(
        IPV6,
        libc::IPV6_MTU,
        0,
        |socket, mtu| if mtu == 0 { Ok(0) } else { range::<1280, { c_int::MAX }>(socket, mtu) },
    ),
    switch(IPV6, libc::IPV6_RECVERR),
    row(IPV6, libc::IPV6_V6ONLY, Store::Flag(Flags::V6_ONLY), |socket, value| {
        // A connection that is over has given back its port.
        let lasts = socket.tag.is_connected() && (socket.tag.kind != Kind::Tcp || state::of(socket) != State::Close);
        let chosen = socket.tag.holds_port()
            && (!socket.tag.is_connected() || socket.tag.has(Flags::PORT_CHOSEN) && !socket.tag.has(Flags::ACCEPTED));
        let has_port = lasts || chosen;
        if has_port { Err(EINVAL) } else { boolean(socket, value) }
    }),
    number(IPV6, libc::IPV6_MULTICAST_ALL, 1, boolean),
    number(IPV6, IPV6_RECVERR_RFC4884, 0, range::<0, 1>),
    switch(IPV6, libc::IPV6_FLOWINFO_SEND),
    switch(IPV6, libc::IPV6_RECVPKTINFO),
    ignored(IPV6, libc::IPV6_PKTINFO),
    switch(IPV6, libc::IPV6_RECVHOPLIMIT),
    switch(IPV6, libc::IPV6_RECVHOPOPTS),
    bytes(IPV6, libc::IPV6_HOPOPTS, 255, &[]),
    bytes(IPV6, libc::IPV6_RTHDRDSTOPTS, 255, &[]),
    switch(IPV6, libc::IPV6_RECVRTHDR),
    bytes(IPV6, libc::IPV6_RTHDR, 255, &[]),
    switch(IPV6, libc::IPV6_RECVDSTOPTS),
    bytes(IPV6, libc::IPV6_DSTOPTS, 255, &[]),
    switch(IPV6, libc::IPV6_RECVPATHMTU),
    switch(IPV6, libc::IPV6_DONTFRAG),
    switch(IPV6, libc::IPV6_RECVTCLASS),
    number(IPV6, libc::IPV6_TCLASS, 0, |socket, value| class(socket, byte::<0, 0>(socket, value)?)),
    number(IPV6, libc::IPV6_AUTOFLOWLABEL, 1, boolean),
    number(IPV6, libc::IPV6_ADDR_PREFERENCES, 0x500, any),
    number(IPV6, libc::IPV6_MINHOPCOUNT, 0, range::<0, 255>),
    switch(IPV6, libc::IPV6_RECVORIGDSTADDR),
    switch(IPV6, libc::IPV6_TRANSPARENT),
    number(IPV6, libc::IPV6_UNICAST_IF, 0, any),
    switch(IPV6, libc::IPV6_RECVFRAGSIZE),
    switch(IPV6, libc::IPV6_FREEBIND),
    //
    flag(TCP, libc::TCP_NODELAY, Flags::NO_DELAY),
    number(
        TCP,
        libc::TCP_MAXSEG,
        536,
        |socket, value| if value == 0 { Ok(536) } else { range::<88, 32767>(socket, value) },
    ),
    flag(TCP, libc::TCP_CORK, Flags::CORK),
    number(TCP, libc::TCP_KEEPIDLE, 7200, range::<1, 32767>),
    number(TCP, libc::TCP_KEEPINTVL, 75, range::<1, 32767>),
    number(TCP, libc::TCP_KEEPCNT, 9, range::<1, 127>),
    number(TCP, libc::TCP_SYNCNT, 6, range::<1, 127>),
    number(TCP, libc::TCP_LINGER2, 60, |_, value| Ok(if value == 0 { 60 } else { value.clamp(-1, 120) })),
    number(TCP, libc::TCP_DEFER_ACCEPT, 0, whole_retransmissions),
    number(TCP, libc::TCP_WINDOW_CLAMP, 0, |_, value| Ok(if value == 0 { 0 } else { value.max(1152) })),
    row(TCP, libc::TCP_QUICKACK, Store::Inverse(Flags::NO_QUICK_ACK), boolean),
    bytes(TCP, libc::TCP_CONGESTION, 16, b"cubic\0\0\0\0\0\0\0\0\0\0\0"),
    ignored(TCP, libc::TCP_MD5SIG),
    ignored(TCP, libc::TCP_MD5SIG_EXT),
    number(TCP, libc::TCP_THIN_LINEAR_TIMEOUTS, 0, range::<0, 1>),
    number(TCP, libc::TCP_THIN_DUPACK, 0, |socket, value| range::<0, 1>(socket, value).and(Ok(0))),
    number(TCP, libc::TCP_USER_TIMEOUT, 0, range::<0, { c_int::MAX }>),
    number(TCP, libc::TCP_FASTOPEN, 0, |socket, value| unconnected(socket, value.min(4096))),
    number(TCP, libc::TCP_NOTSENT_LOWAT, 0, any),
    number(TCP, libc::TCP_SAVE_SYN, 0, range::<0, 2>),
    number(TCP, libc::TCP_FASTOPEN_CONNECT, 0, |socket, value| {
        if socket.tag.phase == Phase::Listening {
            Err(EINVAL)
        } else {
            range::<0, 1>(socket, unconnected(socket, value)?)
        }
    }),
    // No upper-layer protocol exists, so TLS libraries do their own encryption.
    row(TCP, libc::TCP_ULP, Store::Bytes(16, &[]), |_, _| Err(ENOENT)),
    number(TCP, libc::TCP_FASTOPEN_NO_COOKIE, 0, |socket, value| range::<0, 1>(socket, unconnected(socket, value)?)),
    number(TCP, libc::TCP_INQ, 0, range::<0, 1>),
    number(TCP, TCP_TX_DELAY, 0, any),
    //
    flag(UDP, libc::UDP_CORK, Flags::CORK),
    number(UDP, libc::UDP_ENCAP, 0, |_, value| if value == 0 { Ok(0) } else { Err(ENOPROTOOPT) }),
    switch(UDP, libc::UDP_NO_CHECK6_TX),
    switch(UDP, libc::UDP_NO_CHECK6_RX),
    number(UDP, libc::UDP_SEGMENT, 0, range::<0, 65535>),
    switch(UDP, libc::UDP_GRO),
    switch(SOCKET, crate::sys::socket::SO_RCVMARK),
    // Programs would wait for the times of their sends, and for completions, that never come.
    number(
        SOCKET,
        libc::SO_TIMESTAMPING,
        0,
        |_, flags| if flags & SEND_TIMES == 0 { Ok(flags) } else { Err(EOPNOTSUPP) },
    ),
    number(SOCKET, libc::SO_ZEROCOPY, 0, |_, value| if value == 0 { Ok(0) } else { Err(EOPNOTSUPP) }),
];

pub fn find(level: c_int, name: c_int) -> Option<&'static Known> {
    KNOWN.iter().find(|known| (known.level, known.name) == (level, name))
}

/// Whether Linux has an algorithm of this name, built in or as a module.
pub fn is_congestion_control(name: &[u8]) -> bool {
    let all = b"bbr bic cdg cubic dctcp highspeed htcp hybla illinois lp nv reno scalable vegas veno westwood yeah";
    all.split(|&byte| byte == b' ').any(|known| known == name)
}

pub type Value = Buffer<280>;

pub fn int(value: c_int) -> Value {
    Value::of(&value.to_ne_bytes())
}

pub fn has_level(socket: &Socket, level: c_int) -> bool {
    match level {
        SOCKET | IP => true,
        IPV6 => socket.tag.family == Family::V6,
        TCP => !matches!(socket.tag.kind, Kind::Udp | Kind::UdpOverQuic),
        UDP => socket.tag.kind != Kind::Tcp,
        _ => false,
    }
}
