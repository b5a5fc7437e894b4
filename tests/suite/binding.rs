//! Who may have a port.

use std::collections::HashSet;
use std::io::{Read, Write};

use libc::*;
use testkit::*;

bodies! { Linux:
    fn a_port_in_use_is_refused() {
        let _held =
            (try_listener("127.0.0.1:4000", &[SO_REUSEADDR]).unwrap(), udp("[::1]:4000"), udp("127.0.1.1:4001"));
        for address in ["127.0.0.1:4000", "0.0.0.0:4000", "[::]:4000", "[::ffff:127.0.0.1]:4000"] {
            assert_eq!(try_listener(address, &[SO_REUSEADDR]).err(), Some(EADDRINUSE), "{address}");
        }
        for address in ["[::1]:4000", "[::]:4000", "0.0.0.0:4001", "[::]:4001"] {
            assert_eq!(Sock::bound(SOCK_DGRAM, address, &[]).err(), Some(EADDRINUSE), "{address}");
        }
    }

    fn a_connected_client_holds_its_port() {
        let (client, _server) = pair();
        assert_eq!(Sock::bound(SOCK_STREAM, &client.local(), &[]).err(), Some(EADDRINUSE));
    }

    fn only_one_of_two_bound_sockets_may_listen() {
        let [first, second] = [(); 2].map(|()| Sock::bound(SOCK_STREAM, "127.0.0.1:4000", &[SO_REUSEADDR]).unwrap());
        assert_eq!((second.listen(), first.listen()), (Ok(()), Err(EADDRINUSE)));
        let _client = dial("127.0.0.1:4000").unwrap();
        assert!(second.is_readable());
    }

    fn a_killed_server_frees_its_port() {
        for address in ["127.0.0.1:4000", "[::]:4000", "[::1]:4000"] {
            holding(|| (listener(address), udp(address))).kill();
            assert_eq!(dial(address).err(), Some(ECONNREFUSED));
            let _again = (listener(address), udp(address));
            dial(address).unwrap();
        }
    }

    fn one_of_many_wins_a_dead_servers_port() {
        for round in 0..10 {
            holding(|| listener("0.0.0.0:4000")).kill();
            let ((mut start, go), (mut results, mut report)) = (std::io::pipe().unwrap(), std::io::pipe().unwrap());
            let racers = ["0.0.0.0:4000", "[::]:4000", "127.0.0.1:4000"].repeat(2).into_iter().map(|address| {
                spawn(|| {
                    start.read_exact(&mut [0]).unwrap();
                    let held = try_listener(address, &[]);
                    report.write_all(&[held.is_ok().into()]).unwrap();
                    unsafe { pause() };
                })
            });
            let (_racers, mut won): (Vec<_>, _) = (racers.collect(), [0; 6]);
            (&go).write_all(&[0; 6]).and_then(|()| results.read_exact(&mut won)).unwrap();
            assert_eq!(won.iter().sum::<u8>(), 1, "round {round}");
        }
    }

    fn a_reuseport_group_shares_the_connections_and_outlives_its_members() {
        let join = || try_listener("127.0.0.1:4000", &[SO_REUSEPORT]).unwrap();
        let (doomed, group) = (holding(join), [join(), join()]);
        doomed.kill();
        let _clients: Vec<_> = (0..60).map(|_| dial("127.0.0.1:4000").unwrap()).collect();
        let shares =
            group.each_ref().map(|member| std::iter::from_fn(|| member.is_readable().then(|| member.accept())).count());
        assert!(shares[0] > 5 && shares[1] > 5 && shares[0] + shares[1] == 60, "{shares:?}");
        assert_eq!(try_listener("127.0.0.1:4000", &[]).err(), Some(EADDRINUSE));
    }

    fn a_datagram_group_keeps_each_sender_with_one_member() {
        let group = [(); 2].map(|()| Sock::bound(SOCK_DGRAM, "[::1]:4000", &[SO_REUSEPORT]).unwrap());
        for sender in (0..40).map(|_| udp("[::1]:0")).collect::<Vec<_>>() {
            (0..2).for_each(|_| _ = sender.send_to(sender.local().as_bytes(), "[::1]:4000").unwrap());
        }
        let [left, right] = group.map(|member| member.drain());
        assert!(!left.is_empty() && !right.is_empty() && left.len() + right.len() == 80);
        assert!(left.iter().all(|sender| !right.contains(sender)));
    }

    fn ephemeral_ports_are_distinct() {
        let server = listener("127.0.0.1:4000");
        let sockets: Vec<_> = (0..100).flat_map(|_| [listener("0.0.0.0:0"), dial(&server.local()).unwrap()]).collect();
        assert_eq!(sockets.iter().map(Sock::port).collect::<HashSet<_>>().len(), 200);
    }
}

bodies! { Contract:
    fn names_are_the_originals_and_open_to_all() {
        unsafe { umask(0o077) };
        let _held = (
            listener("127.0.0.10:7"),
            udp("127.0.0.10:53"),
            listener("[fd00::5357:5f0a]:8080"),
            udp("[fd00::5357:5ffe]:53"),
        );
        assert_eq!(files(), ["T0A0007", "U0A0035", "X0A1F90", "YFE0035"]);
        for file in files() {
            assert_eq!(std::os::unix::fs::MetadataExt::mode(&network().join(file).metadata().unwrap()) & 0o666, 0o666);
        }
    }

    fn the_plain_name_passes_to_the_next_member_of_a_group() {
        let join = || try_listener("[::]:80", &[SO_REUSEPORT]).unwrap();
        let (first, second) = (join(), join());
        drop(first);
        for name in ["T010050", "X010050"] {
            let _client = std::os::unix::net::UnixStream::connect(network().join(name)).unwrap();
            second.accept().unwrap();
        }
    }

    fn closing_leaves_the_directory_empty() {
        let reuse = |address| Sock::bound(SOCK_DGRAM, address, &[SO_REUSEADDR]).unwrap();
        let held =
            [reuse("[::]:53"), reuse("0.0.0.0:53"), reuse("[::1]:53"), reuse("255.255.255.255:53"), listener("[::]:0")];
        held[2].connect("[::1]:9").unwrap();
        (0..50).for_each(|_| _ = held[0].send_to(b"backlog", "127.0.0.1:53").unwrap());
        drop((pair(), held));
        assert_eq!(files(), [""; 0]);
    }

    fn the_ephemeral_names_of_killed_programs_do_not_pile_up() {
        (0..30).for_each(|_| _ = holding(|| (udp("0.0.0.0:0"), udp("[::1]:0"))).kill());
        assert!(files().len() <= 3, "{:?}", files());
    }

    #[cfg(target_env = "gnu")]
    fn a_reserved_port_needs_no_privilege() {
        unsafe extern "C" {
            fn bindresvport(fd: c_int, address: *mut u8) -> c_int;
        }
        let (v4, v6, mut address) =
            (Sock::new(AF_INET, SOCK_STREAM), Sock::new(AF_INET6, SOCK_DGRAM), encode("127.0.0.9:0"));
        assert_eq!(
            unsafe { [bindresvport(v4.fd(), address.as_mut_ptr()), bindresvport(v6.fd(), std::ptr::null_mut())] },
            [0; 2]
        );
        assert_eq!(decode(&address), v4.local());
        assert!([v4.port(), v6.port()].iter().all(|port| (512..1024).contains(port)));
    }
}
