//! Netlink and DNS: a good question gets its answer, and a malformed one the protocol's error.

use lan::dns::{self, Transport};
use lan::names::Names;
use lan::netlink::{self, Subject};
use lan::zone::Zone;
use libc::*;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, Question, RCODE, TYPE};
use testkit::{Random, World};
use wire::Host;

fn host(number: u8) -> Host {
    Host::new(number).unwrap()
}

fn request(kind: u16, flags: c_int, body: &[u8]) -> Vec<u8> {
    let (len, flags) = (16 + body.len() as u32, (NLM_F_REQUEST | flags) as u16);
    [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[9, 0, 0, 0, 0, 0, 0, 0], body].concat()
}

/// The type and body of each message of the answer, whose framing is checked.
fn ask(protocol: c_int, request: &[u8]) -> Vec<(c_int, Vec<u8>)> {
    let mut messages = Vec::new();
    let (all, change, sockets) = (lan::interfaces::of(host(10), false, [].into_iter()), &mut |_| Ok(()), &mut Vec::new);
    let subject = if protocol == NETLINK_ROUTE { Subject::Interfaces(&all, change) } else { Subject::Sockets(sockets) };
    for datagram in netlink::answer(77, request, subject) {
        assert!(datagram.len() <= 4096);
        let mut rest = &datagram[..];
        while let Some(len) = rest.first_chunk().map(|&len| u32::from_ne_bytes(len) as usize) {
            assert_eq!(rest[12..16], 77_u32.to_ne_bytes());
            messages.push((u16::from_ne_bytes([rest[4], rest[5]]).into(), rest[16..len].to_vec()));
            rest = &rest[len.next_multiple_of(4)..];
        }
    }
    messages
}

#[test]
fn a_dump_of_addresses_has_both_interfaces_and_an_end() {
    let messages = ask(NETLINK_ROUTE, &request(RTM_GETADDR, NLM_F_DUMP, &[AF_INET as u8]));
    let [(_, lo), (_, eth0), (NLMSG_DONE, _)] = &messages[..] else { panic!("{messages:?}") };
    assert_eq!([&lo[12..16], &eth0[12..16]], [[127, 0, 0, 1], [10, 53, 57, 10]]);
}

#[test]
fn a_link_has_the_attributes_that_readers_count_on() {
    let messages = ask(NETLINK_ROUTE, &request(RTM_GETLINK, NLM_F_DUMP, &[0; 16]));
    for (_, link) in &messages[..2] {
        let all = netlink_packet_core::NlasIterator::new(&link[16..]).map(Result::unwrap);
        let sizes: Vec<_> = all.map(|attribute| (attribute.kind(), attribute.value().len())).collect();
        for wanted in [(IFLA_STATS64, 192), (IFLA_STATS, 96), (IFLA_ADDRESS, 6), (IFLA_MTU, 4), (IFLA_LINKMODE, 1)] {
            assert!(sizes.contains(&wanted), "{wanted:?} in {sizes:?}");
        }
    }
}

#[test]
fn a_change_or_a_malformed_request_gets_its_errno() {
    let overlong_attribute = [&[0; 16][..], &[200, 0, 3, 0]].concat();
    for (protocol, kind, body, errno) in [
        (NETLINK_ROUTE, RTM_NEWADDR, &[2_u8, 8, 0, 0, 1, 0, 0, 0][..], EPERM),
        (NETLINK_ROUTE, RTM_NEWADDR, &[2, 8, 0, 0, 2, 0, 0, 0], EINVAL),
        (NETLINK_ROUTE, RTM_DELLINK, &[0; 16], EPERM),
        (NETLINK_ROUTE, RTM_GETLINK, &[0; 3], EINVAL),
        (NETLINK_ROUTE, RTM_GETLINK, &overlong_attribute, EINVAL),
        (NETLINK_ROUTE, RTM_GETLINK, &[9; 16], ENODEV),
        (NETLINK_ROUTE, RTM_GETROUTE, &[], EINVAL),
        (NETLINK_ROUTE, 9000, &[0; 16], EOPNOTSUPP),
        (NETLINK_SOCK_DIAG, 20, &[2], EINVAL),
    ] {
        let sent = request(kind, 0, body);
        assert_eq!(ask(protocol, &sent), [(NLMSG_ERROR, [&(-errno).to_ne_bytes(), &sent[..]].concat())], "{kind}");
    }
}

#[test]
fn any_netlink_request_gets_a_well_framed_answer() {
    let random = &mut Random(1);
    for _ in 0..20_000 {
        let body: Vec<u8> = (0..random.below(60)).map(|_| random.pick(&[0, 0, 0, 1, 2, 3, 4, 8, 10, 255])).collect();
        let mut sent = request(16 + random.below(16) as u16, random.pick(&[NLM_F_DUMP, NLM_F_ACK]), &body);
        let protocol = random.pick(&[NETLINK_ROUTE, NETLINK_SOCK_DIAG]);
        assert!(!ask(protocol, &sent).is_empty());
        sent.truncate(random.below(sent.len()));
        assert!(ask(protocol, &sent).is_empty());
    }
}

fn query(name: &str, kind: TYPE) -> Vec<u8> {
    let mut packet = Packet::new_query(7);
    packet.questions.push(Question::new(Name::new_unchecked(name), kind.into(), CLASS::IN.into(), false));
    packet.build_bytes_vec().unwrap()
}

#[test]
fn names_resolve_forward_and_back_in_any_letter_case() {
    let world = World::default();
    let network = world.path("net");
    Names(&network).give(host(10), "Db.example").unwrap();
    for (name, kind, code, found) in [
        ("dB.EXAMPLE", TYPE::A, RCODE::NoError, "10.53.57.10"),
        ("HOST10", TYPE::AAAA, RCODE::NoError, "fd00::5357:5f0a"),
        ("host10", TYPE::MX, RCODE::NoError, ""),
        ("10.57.53.10.in-addr.arpa", TYPE::PTR, RCODE::NoError, "Db.example"),
        ("11.57.53.10.IN-ADDR.ARPA", TYPE::PTR, RCODE::NoError, "host11"),
        ("host255", TYPE::A, RCODE::NameError, ""),
        ("x/../x", TYPE::A, RCODE::NameError, ""),
    ] {
        let reply = dns::answer(&Zone::new(&network, false), &query(name, kind), Transport::Udp).unwrap();
        let reply = Packet::parse(&reply).unwrap();
        let texts = reply.answers.iter().map(|record| match &record.rdata {
            RData::A(it) => std::net::Ipv4Addr::from_bits(it.address).to_string(),
            RData::AAAA(it) => std::net::Ipv6Addr::from_bits(it.address).to_string(),
            RData::PTR(it) => it.0.to_string(),
            other => panic!("{other:?}"),
        });
        assert_eq!((reply.rcode(), texts.collect::<String>().as_str()), (code, found), "{name}");
    }
}

#[test]
fn a_malformed_dns_message_gets_a_format_error() {
    let (world, random, good) = (World::default(), &mut Random(1), query("host10.example", TYPE::A));
    let network = world.path("net");
    let code =
        |message: &[u8]| dns::answer(&Zone::new(&network, false), message, Transport::Udp).map(|reply| reply[3] & 15);
    assert!((0..good.len()).all(|len| code(&good[..len]) == (len >= 12).then_some(RCODE::FormatError as u8)));
    assert_eq!(code(&[&good[..12], &[0xc0, 12, 0, 1, 0, 1]].concat()), Some(RCODE::FormatError as u8));
    for _ in 0..50_000 {
        let len = random.below(60);
        let mut message = [good.clone(), random.bytes(len)].concat();
        for _ in 0..4 {
            let (at, any) = (3 + random.below(message.len() - 3), random.word() as u8);
            message[at] = random.pick(&[0, 0, 1, 1, 0xc0, any]);
        }
        assert!(code(&message).is_some(), "{message:?}");
    }
}

#[test]
fn records_are_set_replaced_followed_and_cut_to_size() {
    let world = World::default();
    let zone = &mut Zone::new(&world.path("net"), true);
    let ask = |zone: &Zone, name, kind, transport| dns::answer(zone, &query(name, kind), transport).unwrap();
    let kinds = |zone: &Zone, name, kind| -> Vec<TYPE> {
        Packet::parse(&ask(zone, name, kind, Transport::Tcp))
            .unwrap()
            .answers
            .iter()
            .map(|it| it.rdata.type_code())
            .collect()
    };
    zone.set_hosts("db.test", vec![host(10), host(11)]).unwrap();
    zone.set_records("DB.test.", "txt", vec![r#""a b" "c""#.into(), "x".repeat(600)]).unwrap();
    zone.set_records("*.alias", "CNAME", vec!["db.test.".into()]).unwrap();
    assert_eq!(kinds(zone, "www.alias", TYPE::A), [TYPE::CNAME, TYPE::A, TYPE::A]);
    assert_eq!((kinds(zone, "db.test", TYPE::TXT).len(), kinds(zone, "db.test", TYPE::AAAA).len()), (2, 0));
    assert_eq!(ask(zone, "db.test", TYPE::TXT, Transport::Udp)[2] & 2, 2, "it is truncated");
    zone.set_records("db.test", "A", vec!["192.0.2.1".into()]).unwrap();
    assert_eq!(kinds(zone, "db.test", TYPE::A), [TYPE::A]);
    for (kind, value) in [("SRV", "1 2 db"), ("MX", "x y"), ("A", "::1"), ("TXT", "\"open"), ("NS", "db")] {
        assert!(zone.set_records("bad.test", kind, vec![value.into()]).is_err(), "{kind}");
    }
    assert!(zone.remove("db.test") && !zone.remove("bad.test"));
}
