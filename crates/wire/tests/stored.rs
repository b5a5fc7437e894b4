//! What lies in a network directory. Every later release must still read these very bytes.

use wire::binding::{Membership, Traits};
use wire::label::Header;
use wire::queue::{self, Ring};
use wire::*;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn address(text: &str) -> Address {
    let parsed: std::net::SocketAddr = text.parse().unwrap();
    Address { ip: parsed.ip(), port: parsed.port() }
}

#[test]
fn names() {
    for (file, protocol, at, slot) in [
        ("T0A0007", Protocol::Tcp, "127.0.0.10:7", 0),
        ("UFE0035.1A", Protocol::Udp, "127.0.0.254:53", 26),
        ("X0A1F90", Protocol::Tcp, "[fd00::5357:5f0a]:8080", 0),
        ("y1-0035", Protocol::Udp, "[::1]:53", 0),
        ("tC0000201-0050", Protocol::Tcp, "192.0.2.1:80", 0),
        ("t7F000001@0A-0007", Protocol::Tcp, "127.0.0.1:7", 0),
    ] {
        let name = Name::parse(file.as_bytes()).unwrap();
        assert_eq!((name.protocol, name.address(Subnet::Loopback), name.slot), (protocol, address(at), slot));
    }
    let name = Name::parse(b"Y010035").unwrap();
    assert_eq!([&*name.queue(), &*name.protocol.port_table(name.port)], [&b"Y010035.queue"[..], b"swrap-U0035.roster"]);
}

#[test]
fn modes() {
    let read = |mode| {
        Binding::from_mode(Subnet::Loopback, Name::parse(b"T0A0007").unwrap(), mode)
            .map(|it| (it.ip.to_string(), it.traits))
    };
    assert_eq!(read(0o1666), Some(("127.0.0.10".into(), Traits::empty())));
    assert_eq!(read(0o1777), Some(("0.0.0.0".into(), Traits::REUSE_ADDRESS | Traits::LISTENING)));
    assert_eq!(read(0o755), Some(("127.0.0.10".into(), Traits::ORIGINAL | Traits::LISTENING)));
    assert_eq!(read(0o666), None);
}

#[test]
fn a_port_table_record() {
    let binding = Binding {
        bound_by: None,
        peer: Some(address("127.0.0.20:53")),
        buffer: 4096,
        order: 2,
        membership: Some(Membership { group: "239.1.2.3".parse().unwrap(), source: None }),
        ..Binding::new(Name::parse(b"Y0A14E9.1").unwrap(), Family::V6.wildcard(), Traits::DUAL | Traits::REUSE_PORT)
    };
    assert_eq!(
        hex(&binding.encode()),
        "593041313445392e31000000000000000000000000000000000000000000000000000000000000000000000000000000\
        00000000000000000000000000000000050000000000000000000000ffff7f00001435000010000002000000\
        00000000000000000000ffffef01020300000000000000000000000000000000057f89a8"
    );
}

#[test]
fn a_queue() {
    let mut ring = Ring::new(212_992);
    assert_eq!(ring.push(5), Some(24));
    let header = Header::plain(Flow { from: address("127.0.0.20:4000"), to: address("127.0.0.10:53") }, 7);
    assert_eq!(
        hex(&[&ring.encode()[..], &queue::encode_entry(&header, 5)].concat()),
        "7377727100400300000000003500000005020000fbb33f89\
        00000000000000000000ffff7f000014a00f00000000000000000000ffff7f00000a3500400007000000050045240278"
    );
}
