//! Sockets that are copied, inherited, passed, closed unseen, or written to by stdio.

use std::os::fd::{FromRawFd, IntoRawFd};
use std::os::unix::net::UnixDatagram;

use libc::*;
use testkit::*;

unsafe extern "C" {
    fn dprintf(fd: c_int, format: *const c_char, ...) -> c_int;
    #[cfg(target_env = "gnu")]
    fn closefrom(first: c_int);
}

#[cfg(target_env = "musl")]
unsafe fn closefrom(first: c_int) {
    unsafe { close_range(first as c_uint, c_uint::MAX, 0) };
}

/// Closes `socket` in a way that the library cannot see, and gives its number.
fn close_unseen(socket: Sock) -> c_int {
    let (fd, library) = (socket.0.into_raw_fd(), unsafe { dlopen(c"libc.so.6".as_ptr(), RTLD_NOW) });
    // A static musl program has no other `close`.
    let found = if library.is_null() { close as *mut c_void } else { unsafe { dlsym(library, c"close".as_ptr()) } };
    let close_it: extern "C" fn(c_int) -> c_int = unsafe { std::mem::transmute(found) };
    assert_eq!(close_it(fd), 0);
    fd
}

bodies! { Linux:
    fn every_copy_keeps_the_address_and_the_name() {
        let socket = udp("127.0.0.1:4000");
        let fd = socket.fd();
        let copies = unsafe {
            [dup(fd), dup2(fd, 50), dup3(fd, 51, O_CLOEXEC), fcntl(fd, F_DUPFD, 60), syscall(SYS_dup, fd) as c_int]
        };
        drop(socket);
        for copy in copies.map(|copy| Sock::of(copy).unwrap()) {
            copy.send_to(b"x", "127.0.0.1:4000").unwrap();
            assert_eq!(copy.take(), heard("x", "127.0.0.1:4000"));
        }
        udp("127.0.0.1:4000");
    }

    fn sockets_keep_working_after_exec() {
        if let Some(note) = after_exec() {
            let [server, datagrams] =
                [0, 1].map(|index| Sock::of(note.split(' ').nth(index).unwrap().parse().unwrap()).unwrap());
            assert_eq!((server.local(), datagrams.peer()), ("[::]:4000".into(), Ok("127.0.1.1:4001".into())));
            datagrams.write(server.accept().unwrap().1.as_bytes()).unwrap();
            return;
        }
        let (server, datagrams, peer) = (listener("[::]:4000"), udp("0.0.0.0:0"), udp("127.0.1.1:4001"));
        let client = datagrams.connect(&peer.local()).and_then(|()| dial("[::1]:4000")).unwrap();
        exec_again(&format!("{} {}", server.fd(), datagrams.fd()));
        assert_eq!(peer.take(), heard(&client.local(), &datagrams.local()));
    }

    fn an_inherited_connection_sees_its_peer_abort() {
        if let Some(note) = after_exec() {
            return assert_eq!(Sock::of(note.parse().unwrap()).unwrap().read(9), Err(ECONNRESET));
        }
        let (client, server) = pair();
        client.abort_on_close(true).map(|()| drop(client)).unwrap();
        exec_again(&server.fd().to_string());
    }

    fn a_passed_socket_lands_on_a_number_that_was_a_file() {
        let (here, there) = UnixDatagram::pair().map(|(a, b)| (Sock(a.into()), Sock(b.into()))).unwrap();
        in_child(|| {
            let socket = udp("127.0.0.1:4000");
            socket.connect("127.0.0.1:4000").unwrap();
            there.send_message(b"xx", 0, &[], &[(SOL_SOCKET, SCM_RIGHTS, socket.fd().to_ne_bytes().into())]).unwrap();
        });
        std::fs::write("file", "so that the next number is known as plain").unwrap();
        let number = here.receive_message(9, 0, 64).unwrap().control.remove(0).2;
        let passed = Sock::of(c_int::from_ne_bytes(number.try_into().unwrap())).unwrap();
        assert_eq!((passed.write(b"x"), passed.take()), (Ok(1), heard("x", "127.0.0.1:4000")));
    }

    fn a_listener_that_takes_the_number_of_another_accepts_at_its_own_address() {
        let accepts_at = |server: &Sock, address: &str| {
            let _client = dial(address).unwrap();
            assert_eq!(server.accept().unwrap().0.local(), address);
        };
        let first = listener("127.0.0.1:4000");
        accepts_at(&first, "127.0.0.1:4000");
        let (number, second) = (close_unseen(first), listener("127.0.1.1:4001"));
        assert_eq!(second.fd(), number);
        accepts_at(&second, "127.0.1.1:4001");
        assert_eq!(unsafe { dup2(listener("127.0.0.1:4002").fd(), number) }, number);
        accepts_at(&second, "127.0.0.1:4002");
    }

    fn a_number_closed_unseen_is_never_mistaken_for_the_socket() {
        let (connected, unconnected, (stream, _peer)) = (udp("127.0.0.1:4000"), udp("127.0.0.1:4001"), pair());
        connected
            .connect("127.0.0.1:4001")
            .and_then(|()| connected.write(b"x"))
            .and_then(|_| unconnected.take())
            .unwrap();
        for socket in [connected, unconnected, stream] {
            let number = close_unseen(socket);
            let mut opened = std::iter::repeat_with(|| std::fs::File::create("file").unwrap().into_raw_fd());
            let mut file = unsafe { std::fs::File::from_raw_fd(opened.find(|&fd| fd == number).unwrap()) };
            std::io::Write::write_all(&mut file, b"text").unwrap();
            assert_eq!(std::fs::read("file").unwrap(), b"text");
            assert_eq!(
                Sock::of(file.into_raw_fd()).map(|file| std::mem::ManuallyDrop::new(file).peer()),
                Ok(Err(ENOTSOCK))
            );
        }
    }

    fn stdio_reaches_the_peer_of_a_datagram_socket() {
        let server = udp("127.0.0.1:4000");
        let client = || Sock::new(AF_INET, SOCK_DGRAM);
        let [streamed, printed, redirected] =
            [client(), client(), client()].map(|socket| socket.connect("127.0.0.1:4000").map(|()| socket).unwrap());
        unsafe {
            let stream = fdopen(streamed.0.into_raw_fd(), c"w".as_ptr());
            assert!(fputs(c"fputs".as_ptr(), stream) >= 0 && fclose(stream) == 0);
            assert_eq!(dprintf(printed.fd(), c"%s %.1f".as_ptr(), c"dprintf".as_ptr(), 2.5), 11);
        }
        assert!(std::process::Command::new("/bin/echo").arg("echo").stdout(redirected.0).status().unwrap().success());
        assert_eq!(server.drain(), ["fputs", "dprintf 2.5", "echo\n"]);
    }

    fn a_socket_under_stdio_follows_a_restarted_peer() {
        let client = udp("127.0.0.1:4001");
        client.connect("127.0.0.1:4000").unwrap();
        for _restart in 0..2 {
            let server = udp("127.0.0.1:4000");
            assert!(!unsafe { fdopen(client.fd(), c"w".as_ptr()) }.is_null());
            drop(server);
            let server = udp("127.0.0.1:4000");
            client.write(b"ask").and_then(|_| server.send_to(b"answer", "127.0.0.1:4001")).unwrap();
            assert_eq!(client.drain(), ["answer"]);
        }
    }

    fn a_unix_socket_with_a_name_like_ours_is_untouched() {
        let (_wrapped, socket) = (udp("127.0.0.1:53"), UnixDatagram::bind("U010035").unwrap());
        socket.send_to(b"x", "U010035").unwrap();
        assert_eq!(socket.recv_from(&mut [0]).unwrap().1.as_pathname(), Some("U010035".as_ref()));
    }
}

bodies! { Isolated:
    fn the_network_stays_in_reach_after_chroot() {
        let (server, datagrams) = (listener("127.0.0.1:4000"), udp("127.0.0.1:4000"));
        set("PCAP_FILE", "jail.pcap");
        std::fs::create_dir("jail").unwrap();
        in_child(|| {
            std::os::unix::fs::chroot("jail").and_then(|()| std::env::set_current_dir("/")).unwrap();
            dial("127.0.0.1:4000").unwrap().write(b"tcp").unwrap();
            udp("[::]:4001").send_to(b"udp", "[::ffff:127.0.0.1]:4000").unwrap();
            assert_eq!(std::env::current_dir().unwrap().to_str(), Some("/"));
        });
        assert_eq!(
            (server.accept().unwrap().0.read(9), datagrams.take()),
            (Ok(b"tcp".into()), heard("udp", "127.0.0.1:4001"))
        );
        assert_eq!(capture::payload_to(&capture::read("jail.pcap"), 4000), b"tcpudp");
    }

    fn closing_every_descriptor_after_chroot_leaves_the_network_in_reach() {
        let _server = listener("127.0.0.1:4000");
        std::fs::create_dir("jail").unwrap();
        let ways: [fn(); 5] = [
            || (3..9000).for_each(|fd| _ = unsafe { close(fd) }),
            || assert_eq!(unsafe { close_range(3, c_uint::MAX, 0) }, 0),
            || unsafe { closefrom(3) },
            || (3..9000).for_each(|fd| _ = unsafe { syscall(SYS_close, fd) }),
            || assert_eq!(unsafe { syscall(SYS_close_range, 3, c_uint::MAX, 0) }, 0),
        ];
        for close_all in ways {
            in_child(|| {
                std::os::unix::fs::chroot("jail").unwrap();
                let file = std::fs::File::open("/").unwrap().into_raw_fd();
                close_all();
                assert_eq!(outcome(unsafe { fcntl(file, F_GETFD) }), Err(EBADF));
                dial("127.0.0.1:4000").unwrap();
            });
        }
    }

    fn a_child_of_a_raw_clone_keeps_the_network_after_chroot() {
        let server = listener("127.0.0.1:4000");
        std::fs::create_dir("jail").unwrap();
        // As vsftpd makes its sessions.
        let child = unsafe { syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) } as pid_t;
        if child == 0 {
            let jailed = std::os::unix::fs::chroot("jail").is_ok();
            unsafe { _exit((!jailed || dial("127.0.0.1:4000").and_then(|client| client.write(b"x")).is_err()).into()) };
        }
        assert!(child > 0 && Child(child).wait() == 0);
        assert_eq!(server.accept().unwrap().0.read(9), Ok(b"x".into()));
    }
}
