//! The variables.

use libc::*;
use testkit::*;

/// The one line that `work` complains with, which must name the variable and its value.
fn assert_named(name: &str, value: &str, work: impl FnOnce()) {
    let lines = complaints(|| {
        set(name, value);
        work();
    });
    assert_eq!(lines.len(), 1, "{lines:?}");
    assert!(
        lines[0].starts_with("SWRAP_ERROR[") && lines[0].contains(&format!("SOCKET_WRAPPER_{name}={value}: ")),
        "{lines:?}"
    );
}

fn is_wrapped(socket: &Sock) -> bool {
    let link =
        std::fs::read_link(format!("/proc/self/fd/{}", socket.fd())).unwrap().into_os_string().into_string().unwrap();
    std::fs::read_to_string("/proc/self/net/unix").unwrap().contains(&format!(" {}", &link[8..link.len() - 1]))
}

bodies! { Contract:
    fn without_a_directory_new_sockets_are_real_and_old_ones_work() {
        let server = listener("127.0.0.1:7");
        let client = dial("127.0.0.1:7").unwrap();
        set("DIR", "");
        assert!(!is_wrapped(&Sock::new(AF_INET, SOCK_STREAM)) && is_wrapped(&client));
        assert_eq!(server.accept().unwrap().1, client.local());
    }

    fn a_socket_stays_in_the_network_where_it_was_bound() {
        let (old, unbound) = (udp("127.0.0.1:7"), Sock::new(AF_INET, SOCK_DGRAM));
        std::fs::create_dir("other").unwrap();
        set("DIR", "other");
        unbound.bind("127.0.0.1:7").unwrap();
        old.send_to(b"old", "127.0.0.1:7").and_then(|_| unbound.send_to(b"new", "127.0.0.1:7")).unwrap();
        assert_eq!([old.drain(), unbound.drain()], [["old"], ["new"]]);
    }

    fn the_directory_may_be_spelled_in_any_way() {
        let (home, long) = (std::env::current_dir().unwrap(), "long/".repeat(60));
        std::fs::create_dir_all(&long).and_then(|()| std::os::unix::fs::symlink(&long, "a b é")).unwrap();
        for spelling in ["net/", "./net/.", "a b é", &long] {
            std::env::set_current_dir(&home).unwrap();
            set("DIR", spelling);
            set("PCAP_FILE", "p.pcap");
            let receiver = udp("[::1]:53");
            std::env::set_current_dir("/").unwrap();
            become_host(2);
            let sender = udp("[::1]:54");
            (0..20).for_each(|_| _ = sender.send_to(b"x", "[::1]:53").unwrap());
            assert_eq!((receiver.take(), receiver.drain().len()), (heard("x", "[::1]:54"), 19));
            pair();
        }
        assert_eq!(capture::payload_to(&capture::read(home.join("p.pcap")), 53).len(), 80);
    }

    fn a_bad_directory_or_network_is_named_and_the_call_fails() {
        for (name, value, errno) in
            [("DIR", "/no/such", ENOENT), ("DIR", "/dev/null", ENOTDIR), ("IPV4_NETWORK", "banana", EINVAL)]
        {
            assert_named(name, value, || {
                (0..3).for_each(|_| assert_eq!(Sock::of(unsafe { socket(AF_INET, SOCK_STREAM, 0) }).err(), Some(errno)))
            });
        }
    }

    fn a_bad_number_is_named_and_the_default_used() {
        let bad = [
            ("DEFAULT_IFACE", "ten"),
            ("DEFAULT_IFACE", "255"),
            ("MTU", "7"),
            ("MAX_SOCKETS", "-1"),
            ("DEBUGLEVEL", "4"),
            ("ANY_ADDRESS", "yes"),
        ];
        for (name, value) in bad {
            assert_named(name, value, || assert!(pair().0.local().starts_with("127.0.0.1:")));
        }
    }

    fn the_limit_counts_sockets_and_not_copies() {
        set("MAX_SOCKETS", "4");
        let (server, client) = (listener("127.0.0.1:7"), dial("127.0.0.1:7").unwrap());
        let (_copies, _third, fourth) =
            ([client.dup(), client.dup(), client.dup()], udp("0.0.0.0:0"), udp("0.0.0.0:0"));
        assert_eq!(
            (outcome(unsafe { socket(AF_INET, SOCK_DGRAM, 0) }), server.accept().err()),
            (Err(ENFILE), Some(ENFILE))
        );
        drop(fourth);
        server.accept().unwrap();
    }

    fn the_debug_level_shows_each_bind_connect_and_accept() {
        let log = |level| {
            complaints(|| {
                set("DEBUGLEVEL", level);
                pair_at("127.0.0.1:7");
                dial("127.0.0.1:7").unwrap_err();
            })
        };
        assert_eq!([log(""), log("Warning")], [[""; 0]; 2]);
        let lines = log("2");
        let told =
            |place, end| lines.iter().any(|line| line.contains(&format!(")] - {place}: ")) && line.ends_with(end));
        assert!(
            told("bind", ": ok") && told("accept", "to 127.0.0.1:7: ok") && told("connect", "Connection refused"),
            "{lines:?}"
        );
        assert!(lines.iter().all(|line| line.starts_with("SWRAP_DEBUG[suite-")));
        assert!(log("TRACE").iter().any(|line| line.starts_with("SWRAP_TRACE[")));
    }
}
