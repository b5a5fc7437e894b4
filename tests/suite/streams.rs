//! TCP.

use std::os::fd::AsRawFd;

use libc::*;
use testkit::*;

bodies! { Linux:
    fn a_large_write_arrives_whole() {
        let ((client, server), data) = (pair(), Random(1).bytes(3_000_000));
        let received = std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(client.write(&data), Ok(data.len())));
            server.recv(data.len(), MSG_WAITALL).unwrap()
        });
        assert!(received == data);
    }

    fn many_small_writes_fit_before_a_read() {
        let (client, server) = pair();
        assert!((0..500).all(|_| client.send(b"x", MSG_DONTWAIT) == Ok(1) && server.send(b"y", MSG_DONTWAIT) == Ok(1)));
    }

    fn a_nonblocking_connect_reports_through_so_error() {
        let _server = listener("127.0.0.1:4000");
        for (address, error, again) in
            [("127.0.0.1:4000", 0, Ok(())), ("127.0.0.1:4001", ECONNREFUSED, Err(ECONNABORTED))]
        {
            let client = Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK);
            assert_eq!(client.connect(address), Err(EINPROGRESS));
            assert_ne!(client.poll(POLLOUT, 1000) & POLLOUT, 0);
            assert_eq!([(); 2].map(|()| client.get(SOL_SOCKET, SO_ERROR)), [Ok(error), Ok(0)]);
            assert_eq!(client.connect(address), again);
        }
    }

    fn a_refused_socket_can_try_again() {
        let client = Sock::new(AF_INET, SOCK_STREAM);
        holding(|| listener("127.0.0.1:4000")).kill();
        assert_eq!(client.connect("127.0.0.1:4000"), Err(ECONNREFUSED));
        let server = listener("127.0.0.1:4000");
        client.connect("127.0.0.1:4000").unwrap();
        assert_eq!(server.accept().unwrap().1, client.local());
    }

    fn a_refused_connect_polls_as_an_error_until_that_is_taken() {
        let (client, all) = (Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK), POLLIN | POLLOUT | POLLRDHUP);
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        assert_eq!(client.poll(all, 1000), all | POLLHUP | POLLERR);
        assert_eq!((client.read(9), client.poll(all, 0)), (Err(ECONNREFUSED), all | POLLHUP));
        assert_eq!(client.read(9), Ok(vec![]));
        assert_eq!((client.connect("127.0.0.1:4000"), client.read(9)), (Err(ECONNABORTED), Err(ENOTCONN)));
    }

    fn a_bound_socket_can_try_again_while_a_child_has_a_copy() {
        let client = Sock::bound(SOCK_STREAM | SOCK_NONBLOCK, "127.0.1.1:0", &[]).unwrap();
        let _child = holding(|| ());
        assert_eq!([(); 2].map(|()| client.connect("127.0.0.1:4000")), [Err(EINPROGRESS), Err(ECONNREFUSED)]);
        let server = listener("127.0.0.1:4000");
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        assert_eq!(server.accept().unwrap().1, format!("127.0.1.1:{}", client.port()));
    }

    fn a_chosen_port_is_kept_for_the_next_try_whoever_else_has_it() {
        let shared = || Sock::bound(SOCK_STREAM | SOCK_NONBLOCK, "127.0.0.1:4001", &[SO_REUSEADDR]).unwrap();
        let (client, neighbour) = (shared(), shared());
        neighbour.listen().unwrap();
        let _child = holding(|| ());
        assert_eq!([(); 2].map(|()| client.connect("127.0.0.1:4000")), [Err(EINPROGRESS), Err(ECONNREFUSED)]);
        let server = listener("127.0.0.1:4000");
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        assert_eq!(server.accept().unwrap().1, "127.0.0.1:4001");
        let visitor = Sock::new(AF_INET, SOCK_STREAM);
        visitor.connect("127.0.0.1:4001").unwrap();
        neighbour.set_blocking(true);
        assert_eq!(neighbour.accept().unwrap().1, visitor.local());
    }

    fn a_stream_bound_to_a_group_connects_from_its_host() {
        let server = listener("127.0.0.1:4000");
        for group in ["127.255.255.255:4001", "224.0.0.1:4002"] {
            let client = Sock::bound(SOCK_STREAM, group, &[]).unwrap();
            client.connect("127.0.0.1:4000").unwrap();
            let from = format!("127.0.0.1:{}", client.port());
            assert_eq!((client.local(), server.accept().unwrap().1), (from.clone(), from));
        }
    }

    fn epoll_keeps_watching_a_socket_that_tries_again() {
        let client = Sock::bound(SOCK_STREAM | SOCK_NONBLOCK, "127.0.0.1:4001", &[]).unwrap();
        let (copy, others) = (client.dup(), [(); 20].map(|()| udp("127.0.0.1:0")));
        let watch = |socket: &Sock, data| {
            let set = Sock::of(unsafe { epoll_create1(0) }).unwrap();
            for (socket, events) in others.iter().map(|other| (other, EPOLLIN)).chain([(socket, EPOLLOUT | EPOLLET)]) {
                let mut event = epoll_event { events: events as u32, u64: data };
                assert_eq!(unsafe { epoll_ctl(set.fd(), EPOLL_CTL_ADD, socket.fd(), &mut event) }, 0);
            }
            set
        };
        let sets = [watch(&client, 7), watch(&copy, u64::MAX)];
        let next = || {
            sets.each_ref().map(|set| {
                let mut event = epoll_event { events: 0, u64: 0 };
                assert_eq!(unsafe { epoll_wait(set.fd(), &mut event, 1, 1000) }, 1);
                (event.events as c_int, event.u64)
            })
        };
        next();
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        assert_eq!(next(), [7, u64::MAX].map(|data| (EPOLLOUT | EPOLLERR | EPOLLHUP, data)));
        let server = listener("127.0.0.1:4000");
        assert_eq!([(); 2].map(|()| client.connect("127.0.0.1:4000")), [Err(ECONNREFUSED), Err(EINPROGRESS)]);
        assert_eq!(next(), [7, u64::MAX].map(|data| (EPOLLOUT, data)));
        assert_eq!((server.accept().unwrap().1, copy.peer()), ("127.0.0.1:4001".into(), Ok("127.0.0.1:4000".into())));
    }

    fn connecting_gives_an_edge_to_an_earlier_epoll_registration() {
        let (_server, client) = (listener("127.0.0.1:4000"), Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK));
        let (set, mut event) =
            (unsafe { epoll_create1(0) }, epoll_event { events: (EPOLLOUT | EPOLLET) as u32, u64: 0 });
        assert_eq!(
            unsafe { (epoll_ctl(set, EPOLL_CTL_ADD, client.fd(), &mut event), epoll_wait(set, &mut event, 1, 0)) },
            (0, 1)
        );
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        assert_eq!((unsafe { epoll_wait(set, &mut event, 1, 1000) }, event.events), (1, EPOLLOUT as u32));
    }

    fn only_the_second_write_to_a_closed_peer_raises_sigpipe() {
        let (client, server) = pair();
        drop(server);
        let write = || {
            spawn(|| unsafe {
                signal(SIGPIPE, SIG_DFL);
                let _ = client.write(b"x");
            })
        };
        assert_eq!([write().wait(), write().wait()], [0, SIGPIPE]);
    }

    fn closing_with_data_unread_resets_the_peer() {
        let (client, server) = pair();
        client.write(b"unread").unwrap();
        drop(server);
        assert_eq!(
            (client.read(9), client.send(b"x", MSG_NOSIGNAL), client.peer()),
            (Err(ECONNRESET), Err(EPIPE), Err(ENOTCONN))
        );
    }

    fn a_reset_that_cuts_a_wait_for_all_short_is_still_reported() {
        for pause in [0, 50] {
            let (client, server) = pair();
            client.write(b"unread").unwrap();
            let talker = std::thread::spawn(move || {
                for part in [b"one", b"two"] {
                    server.write(part).unwrap();
                    std::thread::sleep(std::time::Duration::from_millis(pause));
                }
            });
            assert_eq!((client.recv(99, MSG_WAITALL), client.read(9)), (Ok(b"onetwo".into()), Err(ECONNRESET)));
            talker.join().unwrap();
        }
    }

    fn a_wait_for_all_fills_several_buffers_and_ends_at_its_time_out() {
        let ((client, server), mut rooms) = (pair(), [[0_u8; 2]; 4]);
        client.set_raw(SOL_SOCKET, SO_RCVTIMEO, &[1_i64, 0].map(i64::to_ne_bytes).concat()).unwrap();
        let mut parts = rooms.each_mut().map(|room| iovec { iov_base: room.as_mut_ptr().cast(), iov_len: 2 });
        let mut message: msghdr = unsafe { std::mem::zeroed() };
        (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr(), 4);
        server.write(b"abc").unwrap();
        let len = std::thread::scope(|scope| {
            scope.spawn(|| (std::thread::sleep(std::time::Duration::from_millis(30)), server.write(b"defg").unwrap()));
            unsafe { recvmsg(client.fd(), &mut message, MSG_WAITALL) }
        });
        assert_eq!((len, rooms.as_flattened()), (7, &b"abcdefg\0"[..]));
    }

    fn a_peer_that_finished_before_it_closed_gives_an_end_and_no_reset() {
        let (client, server) = pair();
        client.write(b"unread").and_then(|_| server.write(b"reply")).and_then(|_| server.shutdown(SHUT_WR)).unwrap();
        drop(server);
        assert_eq!([client.read(9), client.read(9)], [Ok(b"reply".into()), Ok(vec![])]);
    }

    fn closing_without_linger_resets_the_peer_after_its_data() {
        let (client, server) = pair();
        server.write(b"last").and_then(|_| server.abort_on_close(true)).unwrap();
        drop(server);
        assert_eq!(client.peer(), Err(ENOTCONN));
        assert_eq!([(); 3].map(|()| client.read(9)), [Ok(b"last".into()), Err(ECONNRESET), Ok(vec![])]);
    }

    fn linger_is_inherited_and_holds_for_a_killed_process() {
        let server = listener("127.0.0.1:4000");
        server.abort_on_close(true).unwrap();
        let client = dial("127.0.0.1:4000").unwrap();
        holding(|| server.accept().unwrap()).kill();
        assert_eq!([(); 2].map(|()| client.send(b"x", MSG_NOSIGNAL)), [Err(ECONNRESET), Err(EPIPE)]);
    }

    fn an_abort_touches_no_later_connection_between_the_same_ports() {
        let server = listener("127.0.0.1:4000");
        for (aborts, end) in [(true, Err(ECONNRESET)), (false, Ok(vec![]))] {
            let client = Sock::bound(SOCK_STREAM, "127.0.0.1:4001", &[SO_REUSEADDR]).unwrap();
            client.abort_on_close(aborts).and_then(|()| client.connect("127.0.0.1:4000")).unwrap();
            let accepted = server.accept().unwrap().0;
            drop(client);
            assert_eq!(accepted.read(9), end);
        }
    }

    fn dissolving_a_connection_resets_the_peer() {
        let (client, server) = pair();
        client.connect_raw(&[0; 16]).unwrap();
        assert_eq!(server.read(9), Err(ECONNRESET));
    }

    fn half_a_connection_still_carries_data() {
        let (client, server) = pair();
        client.shutdown(SHUT_WR).unwrap();
        assert_eq!((server.read(9), server.write(b"late"), client.read(9)), (Ok(vec![]), Ok(4), Ok(b"late".into())));
    }

    fn shutting_a_listener_down_wakes_accept() {
        let server = listener("127.0.0.1:4000");
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(server.accept().err(), Some(EINVAL)));
            server.shutdown(SHUT_RDWR).unwrap();
        });
        assert_eq!(dial("127.0.0.1:4000").err(), Some(ECONNREFUSED));
    }

    fn flags_mean_what_they_mean_for_tcp() {
        let (client, server) = pair();
        client.write(b"abcdef").unwrap();
        assert_eq!(server.recv(3, MSG_PEEK), Ok(b"abc".into()));
        assert_eq!(outcome(unsafe { recv(server.fd(), std::ptr::null_mut(), 4, MSG_TRUNC) }), Ok(4));
        assert_eq!(server.recv(9, 0), Ok(b"ef".into()));
        client.send(b"gh!", MSG_OOB).unwrap();
        assert_eq!(server.poll(POLLPRI, 1000), POLLPRI);
        assert_eq!((server.recv(9, MSG_OOB), server.recv(9, 0)), (Ok(b"!".into()), Ok(b"gh".into())));
    }

    fn a_wait_for_all_ends_at_urgent_data() {
        let plain: fn(&Sock) -> _ = |it| it.recv(6, MSG_WAITALL);
        let receives = [plain, |it| it.receive_message(6, MSG_WAITALL, 0).map(|message| message.data)];
        for receive in receives {
            let (client, server) = pair();
            client.send(b"ab!", MSG_OOB).and_then(|_| client.write(b"cdefgh")).unwrap();
            assert_eq!([receive(&server), receive(&server)], [Ok(b"ab".into()), Ok(b"cdefgh".into())]);
        }
    }

    fn a_peek_can_wait_for_all_or_only_count() {
        let (client, server) = pair();
        client.write(b"ab").unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(server.recv(4, MSG_PEEK | MSG_WAITALL), Ok(b"abcd".into())));
            std::thread::sleep(std::time::Duration::from_millis(20));
            client.write(b"cd").and_then(|_| client.write(&[0; 9000])).unwrap();
        });
        assert_eq!(
            outcome(unsafe { recv(server.fd(), std::ptr::null_mut(), 9004, MSG_PEEK | MSG_TRUNC | MSG_WAITALL) }),
            Ok(9004)
        );
        assert_eq!(server.read(4), Ok(b"abcd".into()));
    }

    fn fast_open_connects_and_sends() {
        let (server, client) = (listener("[::1]:4000"), Sock::new(AF_INET6, SOCK_STREAM));
        assert_eq!(client.send_to_raw(b"early", MSG_FASTOPEN, &encode("[::1]:4000")), Ok(5));
        assert_eq!(server.accept().unwrap().0.read(9), Ok(b"early".into()));
    }

    fn sendfile_moves_the_position_or_the_offset() {
        std::fs::write("file", b"0123456789").unwrap();
        let ((client, server), file, mut offset) = (pair(), std::fs::File::open("file").unwrap(), 7);
        for offset in [std::ptr::null_mut(), &raw mut offset, std::ptr::null_mut()] {
            assert_eq!(unsafe { sendfile(client.fd(), file.as_raw_fd(), offset, 3) }, 3);
        }
        assert_eq!((server.recv(9, MSG_WAITALL), offset), (Ok(b"012789345".into()), 10));
    }
}

bodies! { Contract:
    fn an_ipv4_address_makes_an_ipv6_socket_an_ipv4_one() {
        let (_server, client) = (listener("127.0.0.1:7"), Sock::new(AF_INET6, SOCK_STREAM));
        client.connect("127.0.0.1:7").unwrap();
        assert_eq!((client.peer(), client.get(SOL_SOCKET, SO_DOMAIN)), (Ok("127.0.0.1:7".into()), Ok(AF_INET)));
    }

    fn a_quic_socket_keeps_message_boundaries_and_takes_udp_clients() {
        let make: extern "C" fn(c_int, c_int) -> c_int =
            unsafe { std::mem::transmute(dlsym(RTLD_DEFAULT, c"socket_wrapper_ipproto_quic_socket".as_ptr())) };
        let [server, client] = [SOCK_STREAM, SOCK_DGRAM].map(|kind| Sock::of(make(AF_INET, kind)).unwrap());
        server
            .bind("127.0.0.1:443")
            .and_then(|()| server.listen())
            .and_then(|()| client.connect("127.0.0.1:443"))
            .unwrap();
        client.write(b"one").and_then(|_| client.write(b"two")).unwrap();
        assert_eq!((server.accept().unwrap().0.read(9), files()), (Ok(b"one".into()), vec!["U0101BB".into()]));
        assert_eq!([SO_TYPE, SO_PROTOCOL].map(|name| client.get(SOL_SOCKET, name)), [Ok(SOCK_DGRAM), Ok(261)]);

        let plain = udp("127.0.0.1:5000");
        plain.connect("127.0.0.1:443").unwrap();
        assert_eq!(plain.write(b"udp"), Err(ECONNREFUSED));
        set("ALLOW_DGRAM_SEQPACKET_FALLBACK", "1");
        plain.write(b"udp").unwrap();
        let (accepted, from) = server.accept().unwrap();
        assert_eq!(
            (accepted.read(9), from, accepted.write(b"back")),
            (Ok(b"udp".into()), "127.0.0.1:5000".into(), Ok(4))
        );
        assert_eq!(plain.take(), heard("back", "127.0.0.1:443"));
    }
}
