//! The addresses that each end sees.

use libc::*;
use testkit::*;

bodies! { Linux:
    fn nothing_is_routed_from_a_mapped_broadcast_address() {
        for kind in [SOCK_STREAM, SOCK_DGRAM] {
            let socket = Sock::bound(kind, "[::ffff:127.255.255.255]:0", &[]).unwrap();
            assert_eq!(socket.connect("[::ffff:127.0.0.1]:4000"), Err(ENETUNREACH));
            assert_eq!(socket.connect("[::ffff:127.255.255.255]:4000"), Err(ENETUNREACH));
        }
    }

    fn a_fresh_socket_has_no_addresses() {
        assert_eq!(Sock::new(AF_INET, SOCK_STREAM).local(), "0.0.0.0:0");
        assert_eq!(Sock::new(AF_INET6, SOCK_DGRAM).local(), "[::]:0");
        assert_eq!(Sock::new(AF_INET, SOCK_STREAM).peer(), Err(ENOTCONN));
    }

    fn a_dual_stack_listener_tells_how_it_was_reached() {
        let server = listener("[::]:4000");
        for (dialled, source, seen) in [
            ("127.0.0.1", "[::ffff:127.0.0.1]", "[::ffff:127.0.0.1]"),
            ("127.9.8.7", "[::ffff:127.0.0.1]", "[::ffff:127.9.8.7]"),
            ("[::ffff:127.0.0.1]", "[::ffff:127.0.0.1]", "[::ffff:127.0.0.1]"),
            ("[::1]", "[::1]", "[::1]"),
        ] {
            for bind_first in [false, true] {
                let client = Sock::like(dialled, SOCK_STREAM);
                bind_first.then(|| client.bind(if dialled.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" }).unwrap());
                client.connect(&format!("{dialled}:4000")).unwrap();
                let (accepted, from) = server.accept().unwrap();
                assert_eq!(from, format!("{source}:{}", client.port()));
                assert_eq!((accepted.local(), client.peer()), (format!("{seen}:4000"), Ok(format!("{dialled}:4000"))));
            }
        }
    }

    fn wildcard_datagram_sockets_answer_from_the_address_that_fits() {
        let (server, client) = (udp("[::]:4000"), udp("[::]:4001"));
        for ip in ["[::1]", "[::ffff:127.0.0.1]"] {
            client.send_to(b"ask", &format!("{ip}:4000")).unwrap();
            assert_eq!(server.take(), heard("ask", &format!("{ip}:4001")));
            server.send_to(b"answer", &format!("{ip}:4001")).unwrap();
            assert_eq!(client.take(), heard("answer", &format!("{ip}:4000")));
        }
    }

    fn v6only_leaves_ipv4_free() {
        let server = Sock::new(AF_INET6, SOCK_STREAM);
        server.set(IPPROTO_IPV6, IPV6_V6ONLY, 1).unwrap();
        server.bind("[::]:4000").and_then(|()| server.listen()).unwrap();
        assert_eq!(dial("127.0.0.1:4000").err(), Some(ECONNREFUSED));
        assert_eq!(listener("0.0.0.0:4000").local(), "0.0.0.0:4000");
    }

    fn bad_pointers_give_efault() {
        const IS_MUSL: bool = cfg!(target_env = "musl");
        let socket = udp("127.0.0.1:4000");
        let (good, mut len) = (encode("127.0.0.1:4000"), 16);
        let closed = unsafe { mmap(std::ptr::null_mut(), 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) };
        for bad in [8 as *mut c_void, closed, usize::MAX as *mut c_void] {
            let fd = socket.fd();
            let results = unsafe {
                [
                    outcome(connect(fd, bad.cast(), 16)),
                    outcome(getsockname(fd, bad.cast(), &mut len)),
                    outcome(getsockopt(fd, SOL_SOCKET, SO_TYPE, bad, &mut len)),
                    outcome(setsockopt(fd, IPPROTO_IP, IP_TTL, bad, 4)),
                    outcome(sendto(fd, good.as_ptr().cast(), 1, 0, bad.cast(), 16)),
                    outcome(sendto(fd, bad, 9, 0, good.as_ptr().cast(), 16)),
                    // musl's own functions read the header, and would crash.
                    outcome(if IS_MUSL { syscall(SYS_sendmsg, fd, bad, 0) as _ } else { sendmsg(fd, bad.cast(), 0) }),
                    outcome(if IS_MUSL { syscall(SYS_recvmsg, fd, bad, 0) as _ } else { recvmsg(fd, bad.cast(), 0) }),
                    outcome(writev(fd, bad.cast(), 1)),
                ]
            };
            assert_eq!(results, [Err(EFAULT); 9], "{bad:?}");
        }
    }

    fn a_short_address_buffer_gets_the_front_and_the_whole_length() {
        let (socket, mut buffer, mut len) = (udp("127.0.0.1:4000"), [b'?'; 6], 4);
        assert_eq!(unsafe { getsockname(socket.fd(), buffer.as_mut_ptr().cast(), &mut len) }, 0);
        assert_eq!((buffer, len), ([2, 0, 0x0f, 0xa0, b'?', b'?'], 16));
    }
}
