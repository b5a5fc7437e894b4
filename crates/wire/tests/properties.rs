//! Seeded property tests: what is written reads back, and no input makes a parser panic.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{SlicedPacket, TransportSlice};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use wire::binding::{Membership, Traits};
use wire::bytes::Escaped;
use wire::extended::{ExtendedState, Key};
use wire::frame::{Control, Segment};
use wire::label::{Header, Label};
use wire::queue::Ring;
use wire::tag::{Flags, Peer, Tag};
use wire::*;

fn family() -> impl Strategy<Value = Family> {
    select(&[Family::V4, Family::V6][..])
}

fn subnet() -> impl Strategy<Value = Subnet> {
    select(&[Subnet::Loopback, Subnet::Ten][..])
}

fn host() -> impl Strategy<Value = Host> {
    (1..=254_u8).prop_map(|number| Host::new(number).unwrap())
}

/// Of any length, so that short spellings occur too.
fn ip(family: Family) -> impl Strategy<Value = IpAddr> {
    (any::<u128>(), 0..128_u32).prop_map(move |(bits, shift)| match family {
        Family::V4 => Ipv4Addr::from_bits(bits as u32 >> (shift % 32) | 1).into(),
        Family::V6 => Ipv6Addr::from_bits((bits >> shift | 1) & !(1 << 40)).into(),
    })
}

fn address(family: Family) -> impl Strategy<Value = Address> {
    (ip(family), any::<u16>()).prop_map(|(ip, port)| Address { ip, port })
}

fn name() -> impl Strategy<Value = Name> {
    let place = prop_oneof![
        (host(), family()).prop_map(|(host, family)| Place::Host(host, family)),
        family().prop_flat_map(ip).prop_map(Place::Other),
        (host(), family()).prop_map(|(host, family)| Place::Private(host, family.loopback())),
    ];
    let fields = (select(&[Protocol::Tcp, Protocol::Udp][..]), place, any::<u16>(), prop_oneof![Just(0), any::<u16>()]);
    fields.prop_map(|(protocol, place, port, slot)| Name { protocol, place, port, slot })
}

fn header() -> impl Strategy<Value = Header> {
    let fields = family().prop_flat_map(|family| (address(family), address(family), any::<(u8, u8, u32)>()));
    fields.prop_map(|(from, to, (hops, class, capture))| Header { flow: Flow { from, to }, hops, class, capture })
}

fn binding() -> impl Strategy<Value = Binding> {
    let joined = proptest::option::of(ip(Family::V6))
        .prop_map(|source| Membership { group: "ff02::fb".parse().unwrap(), source });
    let fields = (
        name(),
        family().prop_flat_map(ip),
        0..32_u8,
        proptest::option::of(address(Family::V4)),
        any::<(u32, u32)>(),
        proptest::option::of(joined),
    );
    fields.prop_map(|(name, ip, traits, peer, (buffer, order), membership)| Binding {
        bound_by: Host::new(order as u8),
        name,
        ip,
        traits: Traits::from_bits_truncate(traits),
        peer,
        buffer,
        order,
        membership,
    })
}

fn tag() -> impl Strategy<Value = Tag> {
    let peer = prop_oneof![
        select(&[Peer::None, Peer::LoopbackV4, Peer::LoopbackV6, Peer::Extended][..]),
        (host(), family()).prop_map(|(host, family)| Peer::Host(host, family))
    ];
    let states =
        (select(&tag::KINDS[..]), select(&tag::PHASES[..]), select(&tag::LOCALS[..]), select(&tag::PENDINGS[..]));
    (states, family(), subnet(), peer, any::<(u16, u32)>()).prop_map(
        |((kind, phase, local, pending), family, subnet, peer, (peer_port, flags))| Tag {
            kind,
            family,
            subnet,
            phase,
            local,
            peer,
            peer_port,
            pending,
            flags: Flags::from_bits_truncate(flags),
        },
    )
}

/// Noise, or something valid with one byte changed.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let valid = prop_oneof![
        name().prop_map(|name| name.file().to_vec()),
        name().prop_map(|name| label::spelled(name, 77).to_vec()),
        header().prop_map(|header| label::one_shot(&header, 1).to_vec()),
        binding().prop_map(|binding| binding.encode().to_vec()),
        vec(prop_oneof![Just(0), 0..40_u8, any::<u8>()], 1..200),
    ];
    (valid, any::<(usize, u8)>()).prop_map(|(mut bytes, (at, byte))| {
        let at = at % bytes.len();
        bytes[at] = byte;
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 2000,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_name_reads_back(name in name()) {
        prop_assert!(!name.queue().overflowed());
        prop_assert_eq!(Name::parse(&name.file()), Some(name));
    }

    #[test]
    fn a_request_to_the_relay_reads_back_unless_it_is_cut_short(
        header in header(),
        target in proptest::option::of(name()),
        (hosts, keepalive, user_timeout) in any::<([u8; 2], [u32; 3], u32)>(),
    ) {
        let tuning = relay::Tuning { keepalive: keepalive.map(|it: u32| it & 0xffff), user_timeout, congestion: None };
        let request = relay::Request { topic: relay::Topic::Datagram, header, hosts, target, tuning };
        let bytes = [&request.encode()[..], b"payload"].concat();
        prop_assert_eq!(relay::Request::decode(&bytes), Some((request, &b"payload"[..])));
        prop_assert!((0..bytes.len() - 7).all(|len| relay::Request::decode(&bytes[..len]).is_none()));
    }

    #[test]
    fn a_name_has_one_spelling(text in "[TUXYtuxy][0-9A-Fa-]{0,9}(\\.[0-9A]{0,5})?") {
        prop_assert!(Name::parse(text.as_bytes()).is_none_or(|name| name.to_string() == text));
    }

    #[test]
    fn a_host_owns_its_addresses(subnet in subnet(), host in host(), family in family()) {
        prop_assert_eq!(subnet.scope(subnet.ip(host, family)), Scope::Host(host));
    }

    #[test]
    fn a_label_reads_back(
        name in name(),
        capture in 0..1_u32 << label::CAPTURE_ID_BITS,
        header in header(),
        folder in "(/[a-z.]{0,5}[a-z]){0,3}",
    ) {
        let in_folder = |rest: &[u8]| Label::parse(&[folder.as_bytes(), rest].concat());
        prop_assert_eq!(in_folder(&label::spelled(name, capture)), Some(Label::File { name, capture: Some(capture) }));
        prop_assert_eq!(in_folder(format!("/{name}\0").as_bytes()), Some(Label::File { name, capture: None }));
        prop_assert_eq!(Label::parse(&label::client(9, name)), Some(Label::Client(name)));
        prop_assert_eq!(Label::parse(&label::one_shot(&header, 0)), Some(Label::OneShot(header)));
    }

    #[test]
    fn a_tag_reads_back_and_no_real_pacing_rate_is_one(tag in tag(), rate in 0..1_u64 << 63) {
        prop_assert_eq!(Tag::decode(tag.encode()), Some(tag));
        prop_assert_eq!((Tag::decode(rate), Tag::decode(u64::MAX)), (None, None));
    }

    #[test]
    fn a_rebased_tag_has_the_changes_of_both_sides(old in tag(), other in tag(), bits in any::<u32>()) {
        prop_assert_eq!((old.rebased(old, other), other.rebased(old, old)), (other, other));
        let ours = Flags::from_bits_truncate(bits);
        let options = Tag { flags: (other.flags & ours) | (old.flags - ours), ..old };
        let rest = Tag { flags: (old.flags & ours) | (other.flags - ours), ..other };
        prop_assert_eq!((options.rebased(old, rest), rest.rebased(old, options)), (other, other));
    }

    #[test]
    fn a_record_reads_back_unless_it_is_damaged(binding in binding(), bit in 0..8 * binding::RECORD_LEN) {
        let mut record = binding.encode().to_vec();
        prop_assert_eq!(Binding::decode(&record), Some(binding));
        record[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(Binding::decode(&record), None);
    }

    #[test]
    fn a_sockaddr_reads_back(v4 in address(Family::V4), v6 in address(Family::V6)) {
        for (address, family) in [(v4, Family::V4), (v4, Family::V6), (v6, Family::V6)] {
            prop_assert_eq!(sockaddr::read(&sockaddr::write(address, family), family), Some(address));
        }
    }

    #[test]
    fn extended_state_keeps_what_fits(values in vec((1..9_u16, vec(any::<u8>(), 0..300)), 0..12)) {
        let mut extended = ExtendedState::default();
        let kept: Vec<_> = values
            .iter()
            .map(|(name, value)| (Key(6, *name), &value[..]))
            .filter(|(key, value)| extended.push(*key, value))
            .collect();
        let padded = ExtendedState::decode(&[extended.bytes(), &[0; 3]].concat());
        prop_assert_eq!(padded.entries().collect::<Vec<_>>(), kept);
    }

    #[test]
    fn control_messages_read_back_and_stay_within_their_buffer(
        messages in vec((any::<i32>(), vec(any::<u8>(), 0..20)), 0..4),
        room in 0..200_usize,
    ) {
        let mut buffer = vec![0; room];
        let mut writer = control::Writer { buffer: &mut buffer, used: 0, truncated: false };
        messages.iter().for_each(|(kind, data)| writer.put(41, *kind, data));
        let read: Vec<_> = control::messages(&writer.buffer[..writer.used])
            .map(|message| message.map(|it| (it.kind, it.data.to_vec())).unwrap())
            .collect();
        prop_assert_eq!(read == messages, !writer.truncated);
    }

    #[test]
    fn live_entries_of_a_ring_never_overlap(
        capacity in 1..200_000_u32,
        steps in vec(proptest::option::weighted(0.6, any::<u16>()), 0..200),
    ) {
        let (mut ring, mut live) = (Ring::new(capacity), VecDeque::new());
        for step in steps {
            if let Some(len) = step {
                let Some(start) = ring.push(len) else { continue };
                let end = start + queue::ENTRY_LEN as u64 + u64::from(len);
                prop_assert!(
                    end < u64::from(capacity) + 140_000 && live.iter().all(|&(from, to, _)| end <= from || to <= start)
                );
                live.push_back((start, end, len));
            } else if let Some((_, _, len)) = live.pop_front() {
                ring.pop(len);
            }
            prop_assert_eq!(
                (ring.front(), Ring::decode(&ring.encode())),
                (live.front().map(|entry| entry.0), Some(ring))
            );
        }
    }

    #[test]
    fn frames_parse_and_have_correct_checksums(
        header in header(),
        payload in vec(any::<u8>(), 0..3000),
        numbers in any::<(u32, u32)>(),
        flags in 0..32_u8,
    ) {
        let segment =
            Segment { control: Control::from_bits_truncate(flags), sequence: numbers.0, acknowledged: numbers.1 };
        let (time, summary) = (std::time::Duration::new(7, 8000), frame::Payload::of(&payload));
        for headers in [frame::tcp(time, &header, segment, 1500, summary), frame::udp(time, &header, summary)] {
            let file = [&frame::file_header()[..], &headers.unwrap(), &payload].concat();
            let mut reader = pcap_file::pcap::PcapReader::new(&file[..]).unwrap();
            let record = reader.next_packet().unwrap().unwrap();
            prop_assert_eq!(record.timestamp(), time);
            let bytes = record.data().to_vec();
            let packet = testkit::capture::parse(&bytes);
            let Flow { from, to } = header.flow;
            prop_assert_eq!(
                (packet.from, packet.to, packet.hops, &packet.payload),
                ((from.ip, from.port).into(), (to.ip, to.port).into(), header.hops, &payload)
            );
            if let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ip(&bytes).unwrap().transport {
                prop_assert_eq!(
                    (tcp.sequence_number(), tcp.acknowledgment_number(), tcp.slice()[13]),
                    (numbers.0, numbers.1, flags)
                );
            }
        }
    }

    #[test]
    fn no_parser_panics_and_each_stays_in_range(bytes in damaged(), word in any::<u64>()) {
        let _ = (
            Name::parse(&bytes),
            Label::parse(&bytes),
            Binding::decode(&bytes),
            Membership::decode(&bytes),
            Tag::decode(word),
        );
        let _ = (
            Ring::decode(&bytes),
            queue::decode_entry(&bytes),
            [Family::V4, Family::V6].map(|family| sockaddr::read(&bytes, family)),
        );
        let _ = (variable::host(&bytes), variable::subnet(&bytes), variable::switch(&bytes));
        prop_assert!(
            ExtendedState::decode(&bytes).bytes().len() <= bytes.len() && control::messages(&bytes).count() <= bytes.len() / 16
        );
        prop_assert!(!Escaped(&bytes).to_string().chars().any(char::is_control));
    }

    #[test]
    fn numbers_in_variables_keep_to_their_ranges(text in "[+-]?[0-9]{0,6}|[0-9]{30}") {
        let number = text.parse::<u128>().ok();
        prop_assert_eq!(
            variable::host(text.as_bytes()).map(|host| host.number().into()),
            number.filter(|number| (1..=254).contains(number))
        );
        prop_assert_eq!(variable::mtu(text.as_bytes()).is_some(), matches!(number, Some(0 | 512..=32768)));
        prop_assert_eq!(variable::debug_level(text.as_bytes()).is_some(), matches!(number, Some(0..=3)));
        let most = number.map(|number| if number == 0 { 65535 } else { number.min(262_140) as usize });
        prop_assert_eq!(variable::max_sockets(text.as_bytes()), most);
    }
}
