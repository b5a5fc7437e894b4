//! What sets the virtual network apart from loopback: many hosts.

use libc::*;
use testkit::*;

fn on<T>(host: u8, work: impl FnOnce() -> T) -> T {
    become_host(host);
    work()
}

bodies! { Contract:
    fn each_host_has_its_own_wildcard_and_source() {
        let servers = [10, 254].map(|host| on(host, || listener("0.0.0.0:80")));
        for (server, address) in servers.iter().zip(["127.0.0.10:80", "127.0.0.254:80"]) {
            let client = on(100, || dial(address)).unwrap();
            let (accepted, from) = server.accept().unwrap();
            assert_eq!((accepted.local(), from), (address.into(), format!("127.0.0.100:{}", client.port())));
        }
        assert_eq!(dial("127.0.0.11:80").err(), Some(ECONNREFUSED));
    }

    fn only_the_first_hosts_wildcard_answers_for_the_rest_of_loopback() {
        let _other = on(10, || listener("[::]:80"));
        assert_eq!([dial("[::1]:80").err(), dial("127.0.1.1:80").err()], [Some(ECONNREFUSED); 2]);
        let first = on(1, || udp("[::]:53"));
        let client = on(20, || udp("[::]:4000"));
        client.send_to(b"ask", "[::1]:53").unwrap();
        first.send_to(b"answer", &first.take().unwrap().1).unwrap();
        assert_eq!(client.drain(), ["answer"]);
    }

    fn a_broadcast_falls_back_to_the_hosts_own_address() {
        let reuse = |address| Sock::bound(SOCK_DGRAM, address, &[SO_REUSEADDR, SO_BROADCAST]).unwrap();
        let ten = on(10, || ["0.0.0.0:137", "255.255.255.255:137", "127.0.0.10:137"].map(reuse));
        let _killed = on(11, || holding(|| reuse("0.0.0.0:137"))).kill();
        let eleven = reuse("127.0.0.11:137");
        reuse("127.0.0.20:0").send_to(b"x", "127.255.255.255:137").unwrap();
        assert_eq!((ten.map(|socket| socket.drain().len()), eleven.drain().len()), ([1, 1, 0], 1));
    }

    fn other_families_and_protocols_are_refused() {
        let made = [
            (AF_INET, SOCK_RAW, 1),
            (AF_INET6, SOCK_DGRAM, 58),
            (AF_INET, SOCK_SEQPACKET, 0),
            (AF_VSOCK, SOCK_STREAM, 0),
        ];
        let errors =
            made.map(|(family, kind, protocol)| Sock::of(unsafe { socket(family, kind, protocol) }).err().unwrap());
        assert_eq!(errors, [EPROTONOSUPPORT, EPROTONOSUPPORT, EPROTONOSUPPORT, EAFNOSUPPORT]);
        assert_eq!(Sock::new(AF_NETLINK, SOCK_RAW).get(SOL_SOCKET, SO_DOMAIN), Ok(AF_NETLINK));
    }
}

bodies! { Isolated:
    fn ipv6_hosts_talk() {
        let server = on(10, || udp("[::]:53"));
        on(200, || udp("[::]:4000")).send_to(b"x", "[fd00::5357:5f0a]:53").unwrap();
        assert_eq!(server.take(), heard("x", "[fd00::5357:5fc8]:4000"));
    }

    fn a_multicast_reaches_members_on_every_host() {
        let group: std::net::Ipv6Addr = "ff02::fb".parse().unwrap();
        let sockets = [10, 11, 12].map(|host| on(host, || udp("[::]:5353")));
        for member in &sockets[..2] {
            member.set_raw(IPPROTO_IPV6, IPV6_ADD_MEMBERSHIP, &[&group.octets()[..], &[0; 4]].concat()).unwrap();
        }
        sockets[2].send_to(b"x", "[ff02::fb]:5353").unwrap();
        let asked = heard("x", "[fd00::5357:5f0c]:5353");
        assert_eq!(sockets.map(|socket| socket.take()), [asked.clone(), asked, Err(EAGAIN)]);
    }

    fn the_other_ipv4_network_replaces_loopback() {
        set("IPV4_NETWORK", "10.53.57.0");
        let server = on(21, || udp("0.0.0.0:137"));
        Sock::bound(SOCK_DGRAM, "10.53.57.11:137", &[SO_BROADCAST])
            .unwrap()
            .send_to(b"x", "10.255.255.255:137")
            .unwrap();
        assert_eq!((server.take(), files()), (heard("x", "10.53.57.11:137"), vec!["U150089".into()]));
        assert_eq!(dial("127.0.0.1:7").err(), Some(ENETUNREACH));
    }

    fn foreign_addresses_exist_only_on_request() {
        for address in ["192.0.2.1:53", "[2001:db8::1]:53"] {
            set("ANY_ADDRESS", "");
            assert_eq!(
                (try_listener(address, &[]).err(), dial(address).err()),
                (Some(EADDRNOTAVAIL), Some(ENETUNREACH))
            );
            set("ANY_ADDRESS", "1");
            let _resolver = listener("[::]:53");
            assert_eq!(dial(address).err(), Some(ECONNREFUSED));
            let (server, datagrams, client) = (listener(address), udp(address), Sock::like(address, SOCK_DGRAM));
            assert_eq!(
                (dial(address).unwrap().peer(), server.accept().unwrap().0.local()),
                (Ok(address.into()), address.into())
            );
            client.connect(address).and_then(|()| client.write(b"ask")).unwrap();
            datagrams.send_to(b"answer", &datagrams.take().unwrap().1).unwrap();
            assert_eq!(client.take(), heard("answer", address));
        }
    }
}
