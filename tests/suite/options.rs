//! Socket options.

use libc::*;
use testkit::*;

/// An option of each place in which the library keeps one, and a value other than its default.
const SAMPLES: [(c_int, c_int, c_int); 6] = [
    (SOL_SOCKET, SO_KEEPALIVE, 1),
    (SOL_SOCKET, SO_OOBINLINE, 1),
    (IPPROTO_TCP, TCP_NODELAY, 1),
    (IPPROTO_TCP, TCP_KEEPIDLE, 30),
    (IPPROTO_IP, IP_TOS, 16),
    (IPPROTO_IPV6, IPV6_UNICAST_HOPS, 9),
];

fn assert_samples(socket: &Sock) {
    assert_eq!(SAMPLES.map(|(level, name, _)| (level, name, socket.get(level, name).unwrap())), SAMPLES);
}

bodies! { Linux:
    fn congestion_control_takes_only_a_known_name() {
        let socket = Sock::new(AF_INET, SOCK_STREAM);
        let outcomes = [&b"reno\0"[..], b"nonsense"].map(|name| socket.set_raw(IPPROTO_TCP, TCP_CONGESTION, name));
        assert_eq!(outcomes, [Ok(()), Err(ENOENT)]);
        assert_eq!(socket.get_raw(IPPROTO_TCP, TCP_CONGESTION, 5), Ok(b"reno\0".into()));
    }

    fn options_pass_to_accepted_sockets_and_through_exec() {
        if let Some(fd) = after_exec() {
            return assert_samples(&Sock::of(fd.parse().unwrap()).unwrap());
        }
        let server = listener("[::1]:4000");
        in_child(|| SAMPLES.into_iter().for_each(|(level, name, value)| server.set(level, name, value).unwrap()));
        let (_client, (accepted, _)) = (dial("[::1]:4000").unwrap(), server.accept().unwrap());
        assert_samples(&accepted);
        exec_again(&accepted.fd().to_string());
    }

    fn the_options_that_hold_our_state_are_still_the_programs() {
        let socket = udp("127.0.0.1:4000");
        socket.set(IPPROTO_IP, IP_TTL, 9).unwrap();
        assert_eq!(socket.get(SOL_SOCKET, SO_MAX_PACING_RATE), Ok(-1));
        socket.set(SOL_SOCKET, SO_MAX_PACING_RATE, 1000).unwrap();
        let _ = socket.set(SOL_SOCKET, SO_DETACH_FILTER, 0);
        assert_eq!(
            [(SOL_SOCKET, SO_MAX_PACING_RATE), (IPPROTO_IP, IP_TTL)].map(|(level, name)| socket.get(level, name)),
            [Ok(1000), Ok(9)]
        );
        assert_eq!(socket.local(), "127.0.0.1:4000");
    }

    fn buffer_sizes_read_back_doubled() {
        for socket in [pair().0, udp("127.0.0.1:0")] {
            for name in [SO_SNDBUF, SO_RCVBUF] {
                assert_eq!(
                    socket.set(SOL_SOCKET, name, 20_000).and_then(|()| socket.get(SOL_SOCKET, name)),
                    Ok(40_000)
                );
            }
        }
    }

    fn tcp_info_has_the_true_state() {
        let state = |socket: &Sock| socket.get_raw(IPPROTO_TCP, TCP_INFO, 104).unwrap()[0];
        let (client, server) = pair();
        assert_eq!([&Sock::new(AF_INET, SOCK_STREAM), &listener("0.0.0.0:0"), &client].map(state), [7, 10, 1]);
        client.shutdown(SHUT_WR).unwrap();
        assert_eq!(state(&server), 8);
    }

    fn a_connection_tells_its_interface() {
        let (_client, server) = pair();
        assert_eq!(server.get_raw(IPPROTO_IP, IP_PKTOPTIONS, 200), Ok(vec![]));
        server.set(IPPROTO_IP, IP_PKTINFO, 1).unwrap();
        assert_eq!(
            server.get_raw(IPPROTO_IP, IP_PKTOPTIONS, 200).unwrap()[16..28],
            [1, 0, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1]
        );
    }

    fn a_receive_timeout_ends_the_wait() {
        let socket = udp("127.0.0.1:4000");
        socket.set_raw(SOL_SOCKET, SO_RCVTIMEO, &[0_i64.to_ne_bytes(), 10_000_i64.to_ne_bytes()].concat()).unwrap();
        assert_eq!(socket.read(9), Err(EAGAIN));
    }

    fn an_ip_socket_has_no_peer_credentials() {
        assert_eq!(pair().0.get_raw(SOL_SOCKET, SO_PEERCRED, 12), Ok([[0; 4], [255; 4], [255; 4]].concat()));
    }
}

/// Prints which options can be read, and which can be set to what was read.
fn survey() {
    for (family, kind) in
        [(AF_INET, SOCK_STREAM), (AF_INET, SOCK_DGRAM), (AF_INET6, SOCK_STREAM), (AF_INET6, SOCK_DGRAM)]
    {
        for (level, last) in [(IPPROTO_IP, 51), (IPPROTO_IPV6, 78), (IPPROTO_TCP, 37), (IPPROTO_UDP, 104)] {
            for name in 0..=last {
                let socket = Sock::new(family, kind);
                let value = socket.get_raw(level, name, 4).ok().filter(|value| value.len() == 4);
                // Four bytes of a congestion control's name may name none.
                let set = socket.set_raw(level, name, &value.clone().unwrap_or(vec![0; 4]));
                let settable = set.is_ok() || (level, name, set) == (IPPROTO_TCP, TCP_CONGESTION, Err(ENOENT));
                println!("option {level} {name} on {family} {kind}: {} {settable}", value.is_some());
            }
        }
    }
}

#[test]
fn the_library_knows_the_options_that_the_kernel_knows() {
    // TCP's repair mode and internals, and UDP-Lite's options, of which nothing exists here.
    const LACKING: [(c_int, &[c_int]); 2] =
        [(IPPROTO_TCP, &[TCP_REPAIR, TCP_TIMESTAMP, TCP_CC_INFO]), (IPPROTO_UDP, &[10, 11])];
    if body::is_inside() {
        return survey();
    }
    if can_isolate() {
        let (world, this) = (World::default(), std::env::current_exe().unwrap());
        let [kernel, ours] =
            [world.on_kernel(&this), world.under_library(&this)].map(|command| succeed(&mut body::rerun(command)));
        let lacking = |line: &str| {
            LACKING
                .iter()
                .any(|(level, names)| names.iter().any(|name| line.starts_with(&format!("option {level} {name} "))))
        };
        let missed = |(kernel, ours): &(&str, &str)| {
            kernel.starts_with("option")
                && !lacking(kernel)
                && kernel.matches("true").count() > ours.matches("true").count()
        };
        assert_eq!(kernel.lines().zip(ours.lines()).filter(missed).map(|pair| pair.0).collect::<Vec<_>>(), [""; 0]);
    }
}
