//! A LAN's host is a whole machine: its files, its routes, ping, and addresses that move.

use std::fs;
use std::net::ToSocketAddrs;

use libc::*;
use testkit::lab::command;
use testkit::*;

/// Adds an address to `eth0`, or deletes it. Gives the errno of the answer.
fn change_address(kind: u16, address: [u8; 4]) -> i32 {
    let line = Sock::new(AF_NETLINK, SOCK_RAW);
    let flags = (NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL) as u16;
    let header = [&32_u32.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]].concat();
    let attribute = [&8_u16.to_ne_bytes()[..], &IFA_LOCAL.to_ne_bytes(), &address].concat();
    line.write(&[&header[..], &[AF_INET as u8, 32, 0, 0], &2_u32.to_ne_bytes(), &attribute].concat()).unwrap();
    -i32::from_ne_bytes(line.read(99).unwrap()[16..20].try_into().unwrap())
}

fn ping(address: &str, request: u8) -> Option<Vec<u8>> {
    let (family, protocol) =
        if address.starts_with('[') { (AF_INET6, IPPROTO_ICMPV6) } else { (AF_INET, IPPROTO_ICMP) };
    let socket = Sock::of(unsafe { socket(family, SOCK_DGRAM, protocol) }).unwrap();
    assert_eq!(socket.send_to(&[1, 0, 0, 0, 0, 0, 0, 9], address), Err(EINVAL));
    socket.send_to(&[request, 0, 0, 0, 0, 0, 0, 9, 42], address).unwrap();
    (socket.poll(POLLIN, 500) != 0).then(|| socket.read(99).unwrap())
}

bodies! { Lan:
    fn the_hosts_files_are_its_own_by_any_path() {
        command("run --host 10 --name my_db -- true");
        become_host(10);
        assert!(fs::read_to_string("/etc/hosts").unwrap().starts_with("10.53.57.10\tmy_db\n"));
        assert!(fs::read_to_string("/etc/nsswitch.conf").unwrap().ends_with("hosts: files dns\n"));
        assert_eq!(fs::metadata("/etc/hostname").unwrap().len(), 6);
        std::env::set_current_dir("/etc").unwrap();
        for path in ["hostname", "//etc/../etc/./hostname", "../proc/sys/kernel/hostname"] {
            assert_eq!(fs::read_to_string(path).unwrap(), "my_db\n", "{path}");
        }
        std::env::set_current_dir("/sys/class/net").unwrap();
        assert_eq!((fs::read_dir(".").unwrap().count(), fs::read_to_string("eth0/address").unwrap().as_str()), (2, "02:00:0a:35:39:0a\n"));
        command("run --host 10 --name other -- true");
        assert_eq!(fs::read_to_string("/etc/hostname").unwrap(), "other\n");
    }

    fn a_name_gives_ipv4_first_and_can_be_repointed() {
        let first = |name: &str| (name, 0).to_socket_addrs().ok()?.next().map(|found| found.ip().to_string());
        for host in ["10", "11"] {
            command(&format!("dns set db.test {host}"));
            assert_eq!(first("db.test"), Some(format!("10.53.57.{host}")));
        }
        command("dns rm db.test");
        assert_eq!(first("db.test"), None);
    }

    fn the_default_route_takes_a_datagram_and_no_connection() {
        let socket = Sock::new(AF_INET, SOCK_DGRAM);
        socket.connect("192.0.2.1:9").unwrap();
        assert_eq!((socket.send(b"x", 0), socket.poll(POLLIN, 50)), (Ok(1), 0));
        assert_eq!(dial("192.0.2.1:80").err(), Some(ENETUNREACH));
    }

    fn a_ping_is_answered_unless_a_fault_drops_it() {
        for (address, request, reply) in [("10.53.57.10:0", 8, 0), ("127.0.0.1:0", 8, 0), ("[fd00::5357:5f0a]:0", 128, 129)] {
            assert!(ping(address, request).is_some_and(|answer| answer[0] == reply && answer[6..] == [0, 9, 42]), "{address}");
        }
        command("fault drop --host 10");
        assert_eq!(ping("10.53.57.10:0", 8), None);
    }

    fn an_address_moves_and_the_old_holders_connections_are_reset() {
        // One is outside the hosts' range, and one is that of a host that has run nothing.
        for (bytes, address) in [([10, 53, 58, 100], "10.53.58.100:7"), ([10, 53, 57, 200], "10.53.57.200:7")] {
            become_host(10);
            assert_eq!(try_listener(address, &[]).err(), Some(EADDRNOTAVAIL));
            assert_eq!([RTM_NEWADDR; 2].map(|kind| change_address(kind, bytes)), [0, EEXIST]);
            let exact = listener(address);
            become_host(20);
            let (old, _accepted) = (dial(address).unwrap(), exact.accept().unwrap());
            become_host(10);
            assert_eq!([RTM_DELADDR; 2].map(|kind| change_address(kind, bytes)), [0, EADDRNOTAVAIL]);
            become_host(11);
            let (wildcard, datagrams, monitor) = (listener("0.0.0.0:7"), udp("0.0.0.0:7"), Sock::new(AF_NETLINK, SOCK_RAW));
            monitor.set(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, RTNLGRP_IPV4_IFADDR as i32).unwrap();
            assert_eq!(change_address(RTM_NEWADDR, bytes), 0);
            assert_eq!(monitor.read(999).unwrap()[4..6], RTM_NEWADDR.to_ne_bytes());
            become_host(20);
            let _new = dial(address).unwrap();
            assert_eq!(wildcard.accept().unwrap().0.local(), address);
            assert_eq!((udp("0.0.0.0:0").send_to(b"x", address), datagrams.read(9)), (Ok(1), Ok(b"x".into())));
            assert_eq!((old.write(b"x"), old.read(1)), (Ok(1), Err(ECONNRESET)));
        }
    }

    fn a_datagram_to_a_group_keeps_to_its_scope() {
        become_host(10);
        let member = udp("[::]:7");
        for group in ["ff01::99", "ff02::99"] {
            let group = group.parse::<std::net::Ipv6Addr>().unwrap().octets();
            member.set_raw(IPPROTO_IPV6, IPV6_ADD_MEMBERSHIP, &[&group[..], &2_u32.to_ne_bytes()].concat()).unwrap();
        }
        become_host(11);
        let (sender, on) = (udp("[::]:0"), |group, link: u32| [&encode(group)[..24], &link.to_ne_bytes()].concat());
        assert_eq!(sender.send_to_raw(b"lo", 0, &on("[ff02::99]:7", 1)), Err(ENETUNREACH));
        assert_eq!(sender.connect_raw(&on("[ff02::99]:7", 1)), Err(ENETUNREACH));
        assert_eq!(sender.send_to_raw(b"interface", 0, &on("[ff01::99]:7", 2)), Ok(9));
        assert_eq!(sender.send_to_raw(b"link", 0, &on("[ff02::99]:7", 2)), Ok(4));
        assert_eq!(member.read(99), Ok(b"link".into()));
    }

    fn a_socket_that_is_tied_to_lo_neither_hears_nor_reaches_other_hosts() {
        let tied = || {
            let socket = Sock::new(AF_INET, SOCK_STREAM);
            socket.set(SOL_SOCKET, SO_BINDTOIFINDEX, 1).map(|()| socket).unwrap()
        };
        become_host(10);
        let (server, _other) = (tied(), listener("0.0.0.0:8"));
        server.bind("0.0.0.0:7").and_then(|()| server.listen()).unwrap();
        assert!(dial("127.0.0.1:7").is_ok());
        become_host(11);
        assert_eq!((dial("10.53.57.10:7").err(), tied().connect("10.53.57.10:8")), (Some(ECONNREFUSED), Err(ENETUNREACH)));
    }
}
