//! UDP.

use libc::*;
use testkit::*;

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

fn int(value: c_int) -> Vec<u8> {
    value.to_ne_bytes().into()
}

fn membership(group: [u8; 4]) -> Vec<u8> {
    [group, [127, 0, 0, 1]].concat()
}

bodies! { Linux:
    fn refused_datagrams_wait_in_the_error_queue() {
        let (v4, v6) = ((IPPROTO_IP, IP_RECVERR), (IPPROTO_IPV6, IPV6_RECVERR));
        for (host, asking, (level, kind), icmp) in
            [("127.0.0.1", v4, v4, [2, 3, 3]), ("[::1]", v6, v6, [3, 1, 4]), ("[::ffff:127.0.0.1]", v4, v6, [2, 3, 3])]
        {
            let (socket, to) = (Sock::like(host, SOCK_DGRAM), format!("{host}:4000"));
            socket.send_to(b"unasked", &to).and_then(|_| socket.set(asking.0, asking.1, 1)).unwrap();
            socket.send_to(b"first", &to).unwrap();
            assert_eq!(socket.take(), Err(ECONNREFUSED));
            socket.send_to(b"second", &to).unwrap();
            let error = [&ECONNREFUSED.to_ne_bytes()[..], &icmp, &[0; 9], &encode(&format!("{host}:0"))].concat();
            for (data, flags) in [(b"first", MSG_ERRQUEUE), (b"secon", MSG_ERRQUEUE | MSG_TRUNC)] {
                let control = vec![(level, kind, error.clone())];
                let expected = Message { len: 5, data: data.into(), from: to.clone(), flags, control };
                assert_eq!(socket.receive_message(5, MSG_ERRQUEUE, 99), Ok(expected));
            }
            assert_eq!((socket.recv(9, MSG_ERRQUEUE), socket.poll(POLLIN, 0)), (Err(EAGAIN), 0));
            assert_eq!(socket.take(), Err(EAGAIN));
        }
    }

    fn a_burst_arrives_in_order_after_its_sender_is_gone() {
        for (bound, address) in [("127.0.0.1:4000", "127.0.0.1:4000"), ("[::]:4000", "[::1]:4000")] {
            let receiver = udp(bound);
            in_child(|| {
                let sender = Sock::like(address, SOCK_DGRAM);
                numbers(220).iter().for_each(|text| _ = sender.send_to(text.as_bytes(), address).unwrap());
            });
            assert_eq!(receiver.drain(), numbers(220));
        }
    }

    fn order_holds_while_the_receiver_is_catching_up() {
        let (receiver, sender) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        let mut got = Vec::new();
        for (index, text) in numbers(300).iter().enumerate() {
            sender.send_to(text.as_bytes(), "127.0.0.1:4000").unwrap();
            got.extend((index % 2 == 1).then(|| receiver.take().unwrap().0));
        }
        got.extend(receiver.drain());
        assert_eq!(got, numbers(300));
    }

    fn processes_that_share_a_socket_share_its_backlog() {
        let (receiver, sender) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        assert_eq!(receiver.take(), Err(EAGAIN));
        numbers(60).iter().for_each(|text| _ = sender.send_to(text.as_bytes(), "127.0.0.1:4000").unwrap());
        for run in numbers(60).chunks(3) {
            in_child(|| run.iter().for_each(|text| assert_eq!(receiver.take(), heard(text, "127.0.0.1:4001"))));
        }
    }

    fn a_blocked_receiver_misses_nothing_of_many_bursts() {
        let (receiver, sender) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        let reader = spawn(|| {
            for _ in 0..40 {
                numbers(100).iter().for_each(|text| assert_eq!(receiver.read(9).unwrap(), text.as_bytes()));
                receiver.send_to(b"more", "127.0.0.1:4001").unwrap();
            }
        });
        for _ in 0..40 {
            numbers(100).iter().for_each(|text| _ = sender.send_to(text.as_bytes(), "127.0.0.1:4000").unwrap());
            sender.read(9).unwrap();
        }
        assert_eq!(reader.wait(), 0);
    }

    fn deaf_receivers_stall_nobody_and_hold_a_bounded_amount() {
        let (deaf, sender): (Vec<_>, _) = ((0..15).map(|_| udp("127.0.0.1:0")).collect(), udp("127.0.0.1:4001"));
        for socket in deaf.iter().cycle().take(15 * (burst_len() + 10)) {
            assert_eq!(sender.send_to_raw(&[7; 60_000], MSG_DONTWAIT, &encode(&socket.local())), Ok(60_000));
        }
        assert_eq!(sender.poll(POLLOUT, 0), POLLOUT);
        assert!((3..burst_len()).contains(&deaf[14].drain().len()));
    }

    fn a_larger_receive_buffer_holds_a_longer_burst() {
        let (receiver, sender) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        receiver.set(SOL_SOCKET, SO_RCVBUF, 212_992).unwrap();
        (0..180).for_each(|_| _ = sender.send_to(&[b'x'; 1000], "127.0.0.1:4000").unwrap());
        assert_eq!(receiver.drain().len(), 180);
    }

    fn a_connected_socket_is_not_even_woken_by_a_stranger() {
        let (socket, stranger) = (udp("0.0.0.0:4000"), udp("127.0.0.1:4002"));
        stranger.send_to(b"before", "127.0.0.1:4000").unwrap();
        in_child(|| socket.connect("127.0.0.1:4001").unwrap());
        stranger.send_to(b"after", "127.0.0.1:4000").unwrap();
        assert_eq!(socket.drain(), ["before"]);
        for _restart in 0..2 {
            udp("127.0.0.1:4001").send_to(b"peer", "127.0.0.1:4000").unwrap();
            assert_eq!(socket.drain(), ["peer"]);
        }
    }

    fn a_connected_socket_takes_its_peer_from_a_shared_port() {
        let [general, special] = [(); 2].map(|()| Sock::bound(SOCK_DGRAM, "127.0.0.1:4000", &[SO_REUSEADDR]).unwrap());
        special.connect("127.0.0.1:4001").unwrap();
        for port in ["4001", "4002"] {
            udp(&format!("127.0.0.1:{port}")).send_to(port.as_bytes(), "127.0.0.1:4000").unwrap();
        }
        assert_eq!([special.drain(), general.drain()], [["4001"], ["4002"]]);
    }

    fn a_refusal_wakes_the_socket_and_is_reported_once() {
        let socket = udp("127.0.0.1:4000");
        socket.connect("127.0.0.1:4001").unwrap();
        let _ = socket.write(b"x");
        assert!(socket.is_readable());
        assert_eq!([socket.take(), socket.take()], [Err(ECONNREFUSED), Err(EAGAIN)]);
        assert!(!socket.is_readable());
    }

    fn disconnecting_gives_back_an_ephemeral_port() {
        let socket = Sock::new(AF_INET, SOCK_DGRAM);
        socket.connect("127.0.0.1:4001").and_then(|()| socket.connect_raw(&[0; 16])).unwrap();
        assert_eq!(socket.local(), "0.0.0.0:0");
        socket.bind("127.0.0.1:4002").unwrap();
        udp("127.0.0.1:4001").send_to(b"x", "127.0.0.1:4002").unwrap();
        assert_eq!(socket.take(), heard("x", "127.0.0.1:4001"));
    }

    fn a_batch_arrives_whole_and_in_order_from_each_sender() {
        let (receiver, senders) = (udp("[::]:4000"), [udp("127.0.0.1:4001"), udp("[::1]:4002")]);
        let batch = |buffers: &mut [[u8; 28]], names: &mut [[u8; 28]]| -> Vec<mmsghdr> {
            let header = |(buffer, name): (&mut [u8; 28], &mut [u8; 28])| {
                let mut message: mmsghdr = unsafe { std::mem::zeroed() };
                let part = Box::leak(Box::new(iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: 2 }));
                (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
                (message.msg_hdr.msg_name, message.msg_hdr.msg_namelen) = (name.as_mut_ptr().cast(), 28);
                message
            };
            buffers.iter_mut().zip(names).map(header).collect()
        };
        for _ in 0..3 {
            for (sender, to) in senders.iter().zip(["127.0.0.1:4000", "[::1]:4000"]) {
                let (mut payloads, mut names) = (std::array::from_fn::<_, 30, _>(|index| [index as u8; 28]), [[0; 28]; 30]);
                names.iter_mut().for_each(|name| name[..encode(to).len()].copy_from_slice(&encode(to)));
                let mut messages = batch(&mut payloads, &mut names);
                assert_eq!(unsafe { sendmmsg(sender.fd(), messages.as_mut_ptr(), 30, 0) }, 30);
                assert!(messages.iter().all(|message| message.msg_len == 2));
            }
            let (mut payloads, mut names) = ([[0; 28]; 70], [[0; 28]; 70]);
            let mut messages = batch(&mut payloads, &mut names);
            assert_eq!(unsafe { recvmmsg(receiver.fd(), messages.as_mut_ptr(), 4, 0, std::ptr::null_mut()) }, 4);
            assert_eq!(unsafe { recvmmsg(receiver.fd(), messages[4..].as_mut_ptr(), 66, MSG_WAITFORONE as _, std::ptr::null_mut()) }, 56);
            for index in 0..60 {
                let from = ["[::ffff:127.0.0.1]:4001", "[::1]:4002"][index / 30];
                assert_eq!((usize::from(payloads[index][1]), decode(&names[index]), messages[index].msg_len), (index % 30, from.into(), 2));
            }
        }
    }

    fn truncation_is_reported() {
        let socket = udp("[::1]:4000");
        (0..2).for_each(|_| _ = socket.send_to(b"abcdef", "[::1]:4000").unwrap());
        let [cut, measured] = [0, MSG_TRUNC].map(|flags| socket.receive_message(2, flags, 0).unwrap());
        assert_eq!((cut.len, cut.flags, measured.len, measured.data), (2, MSG_TRUNC, 6, b"ab".into()));
    }

    fn header_fields_arrive_as_control_messages() {
        let (receiver, sender) = (udp("0.0.0.0:4000"), udp("0.0.0.0:4001"));
        [IP_PKTINFO, IP_RECVTTL, IP_RECVTOS].into_iter().for_each(|name| receiver.set(IPPROTO_IP, name, 1).unwrap());
        sender.set(IPPROTO_IP, IP_TTL, 9).unwrap();
        sender.send_message(b"x", 0, &encode("127.5.5.5:4000"), &[(IPPROTO_IP, IP_TOS, int(0x2a))]).unwrap();
        let info = (IPPROTO_IP, IP_PKTINFO, [int(1), vec![127, 5, 5, 5, 127, 5, 5, 5]].concat());
        let control = receiver.receive_message(9, 0, 200).unwrap().control;
        assert_eq!(control, [info.clone(), (IPPROTO_IP, IP_TTL, int(9)), (IPPROTO_IP, IP_TOS, vec![0x2a])]);
        receiver.send_message(b"y", 0, &encode("127.0.0.1:4001"), &[info]).unwrap();
        assert_eq!(sender.take(), heard("y", "127.5.5.5:4000"));
    }

    fn parts_join_and_segments_split() {
        let (receiver, sender) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        sender.connect("127.0.0.1:4000").unwrap();
        sender.send(b"ab", MSG_MORE).and_then(|_| sender.send(b"cd", 0)).unwrap();
        sender
            .set(IPPROTO_UDP, UDP_CORK, 1)
            .and_then(|()| sender.write(b"e"))
            .and_then(|_| sender.write(b"f"))
            .unwrap();
        sender.set(IPPROTO_UDP, UDP_CORK, 0).and_then(|()| sender.set(IPPROTO_UDP, UDP_SEGMENT, 2)).unwrap();
        sender.write(b"ghijk").unwrap();
        assert_eq!(receiver.drain(), ["abcd", "ef", "gh", "ij", "k"]);
    }

    fn a_broadcast_needs_permission_and_reaches_all() {
        let receivers = ["0.0.0.0:4000", "[::]:4000", "127.255.255.255:4000"]
            .map(|at| Sock::bound(SOCK_DGRAM, at, &[SO_REUSEADDR]).unwrap());
        let sender = udp("127.0.0.1:4001");
        assert_eq!(sender.send_to(b"no", "127.255.255.255:4000"), Err(EACCES));
        sender.set(SOL_SOCKET, SO_BROADCAST, 1).and_then(|()| sender.send_to(b"yes", "127.255.255.255:4000")).unwrap();
        assert_eq!(receivers.map(|receiver| receiver.drain()), [["yes"]; 3]);
    }

    fn a_multicast_reaches_members_until_they_leave() {
        let (member, sender) = (Sock::new(AF_INET, SOCK_DGRAM), udp("127.0.0.1:4001"));
        let change = |name| member.set_raw(IPPROTO_IP, name, &membership([239, 1, 2, 3]));
        assert_eq!([change(IP_ADD_MEMBERSHIP), change(IP_ADD_MEMBERSHIP)], [Ok(()), Err(EADDRINUSE)]);
        member.bind("0.0.0.0:4000").unwrap();
        let send = |text: &str, group| sender.send_to(text.as_bytes(), &format!("{group}:4000")).unwrap();
        send("joined", "239.1.2.3");
        send("other", "239.1.2.4");
        // On loopback a packet comes back whether or not it is looped.
        sender.set(IPPROTO_IP, IP_MULTICAST_LOOP, 0).unwrap();
        send("unlooped", "239.1.2.3");
        assert_eq!([change(IP_DROP_MEMBERSHIP), change(IP_DROP_MEMBERSHIP)], [Ok(()), Err(EADDRNOTAVAIL)]);
        send("left", "239.1.2.3");
        assert_eq!(member.drain(), ["joined", "unlooped"]);
    }
}

bodies! { Contract:
    fn the_first_send_to_a_closed_port_fails_until_somebody_listens() {
        let socket = udp("127.0.0.1:4000");
        socket.connect("127.0.0.1:53").unwrap();
        assert_eq!(socket.write(b"x"), Err(ECONNREFUSED));
        let server = udp("127.0.0.1:53");
        assert_eq!((socket.write(b"x"), socket.is_readable(), socket.take()), (Ok(1), false, Err(EAGAIN)));
        assert_eq!(server.drain(), ["x"]);
    }

    fn a_backlog_goes_with_its_killed_receiver() {
        let (receiver, sender) = (holding(|| udp("127.0.0.1:4000")), udp("127.0.0.1:4001"));
        (0..3000).for_each(|_| _ = sender.send_to(&[b'x'; 1000], "127.0.0.1:4000").unwrap());
        assert!((100_000..1_000_000).contains(&network().join("U010FA0.queue").metadata().unwrap().len()));
        receiver.kill();
        let heir = udp("127.0.0.1:4000");
        sender.send_to(b"new", "127.0.0.1:4000").unwrap();
        assert_eq!((heir.drain(), files()), (vec!["new".into()], vec!["U010FA0".into(), "U010FA1".into()]));
    }
}
