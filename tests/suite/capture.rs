//! What the capture holds. `capture::read` checks checksums and sequence numbers throughout.

use std::os::fd::IntoRawFd;

use libc::*;
use testkit::capture::{payload_to, read, signals};
use testkit::*;

/// Sends `data` to port 4000 and back, with each end in a process of its own that captures to the file given.
fn echo(data: &[u8], server_file: &str, client_file: &str) {
    set("PCAP_FILE", server_file);
    let server = listener("127.0.0.10:4000");
    let serving = spawn(|| {
        let (accepted, _) = server.accept().unwrap();
        accepted.write(&accepted.recv(data.len(), MSG_WAITALL).unwrap()).unwrap();
        assert_eq!(accepted.read(1), Ok(vec![]));
    });
    set("PCAP_FILE", client_file);
    let client = dial("127.0.0.10:4000").unwrap();
    data.chunks(70_001).for_each(|part| _ = client.send_message(part, 0, &[], &[]).unwrap());
    assert!(client.recv(data.len(), MSG_WAITALL).unwrap() == data);
    assert_eq!(client.shutdown(SHUT_WR).and_then(|()| client.read(1)), Ok(vec![]));
    assert_eq!(serving.wait(), 0);
}

bodies! { Contract:
    fn each_file_holds_each_byte_once_whoever_names_it() {
        let data = Random(2).bytes(1_000_000);
        echo(&data, "both", "both");
        echo(&data, "server", "client");
        echo(&data, "", "only client");
        echo(&data, "only server", "");
        for file in ["both", "server", "client", "only client", "only server"] {
            let packets = read(file);
            assert!(
                payload_to(&packets, 4000) == data && payload_to(&packets, packets[0].from.port()) == data,
                "{file}"
            );
            assert_eq!(signals(&packets), "SSFF", "{file}");
        }
    }

    fn segments_fill_the_mtu() {
        set("MTU", "600");
        echo(&[1; 5000], "p", "p");
        assert_eq!(read("p").iter().map(|packet| packet.payload.len()).max(), Some(560));
    }

    fn a_connection_is_one_story_through_fork_and_close() {
        set("PCAP_FILE", "p");
        let (client, server) = pair_at("[::1]:4000");
        client.write(b"one ").unwrap();
        in_child(|| _ = client.dup().write(b"two ").unwrap());
        client.write(b"three").unwrap();
        assert_eq!(signals(&read("p")), "SS");
        drop(client);
        assert_eq!((server.recv(99, MSG_WAITALL), signals(&read("p"))), (Ok(b"one two three".into()), "SSF".into()));
        assert_eq!(payload_to(&read("p"), 4000), b"one two three");
    }

    fn what_stdio_wrote_is_recorded_in_order_by_the_reader() {
        set("PCAP_FILE", "p");
        let (client, server) = pair_at("127.0.0.1:4000");
        client.write(b"write ").unwrap();
        unsafe {
            let stream = fdopen(client.dup().0.into_raw_fd(), c"w".as_ptr());
            assert!(fputs(c"stdio ".as_ptr(), stream) >= 0 && fclose(stream) == 0);
        }
        client.write(b"write").unwrap();
        drop(client);
        while !server.read(4).unwrap().is_empty() {}
        assert_eq!((payload_to(&read("p"), 4000), signals(&read("p"))), (b"write stdio write".into(), "SSF".into()));
    }

    fn the_peer_records_for_an_end_that_may_write_no_file() {
        let data = Random(3).bytes(3_000_000);
        for (file, barred_from_the_start) in [("early", true), ("late", false)] {
            set("PCAP_FILE", file);
            let server = listener("127.0.0.10:4000");
            let client = dial("127.0.0.10:4000").unwrap();
            let serving = spawn(|| {
                let bar = || assert_eq!(unsafe { setrlimit(RLIMIT_FSIZE, &rlimit { rlim_cur: 0, rlim_max: 0 }) }, 0);
                barred_from_the_start.then(bar);
                let (accepted, _) = server.accept().unwrap();
                bar();
                // Small reads overtake a sender that is still in its call.
                let mut all = Vec::new();
                while all.len() < data.len() {
                    all.extend(accepted.read(5000).unwrap());
                }
                all.chunks(900).for_each(|part| _ = accepted.write(part).unwrap());
            });
            client.write(&data).unwrap();
            assert!(client.recv(data.len() + 1, MSG_WAITALL).unwrap() == data);
            assert_eq!((client.read(1), serving.wait()), (Ok(vec![]), 0));
            drop(client);
            let packets = read(file);
            assert!(payload_to(&packets, 4000) == data && payload_to(&packets, packets[0].from.port()) == data, "{file}");
            assert_eq!(signals(&packets), "SSFF", "{file}");
        }
    }

    fn a_refusal_shows_as_a_reset() {
        set("PCAP_FILE", "p");
        dial("127.0.0.1:4000").unwrap_err();
        assert_eq!(signals(&read("p")), "SR");
    }

    fn an_abort_shows_as_one_reset_whoever_sees_it() {
        set("PCAP_FILE", "p");
        let server = listener("127.0.0.1:4000");
        let client = || dial("127.0.0.1:4000").and_then(|client| client.abort_on_close(true).map(|()| client)).unwrap();
        drop(client());
        holding(client).kill();
        assert_eq!([(); 2].map(|()| server.accept().unwrap().0.read(9)), [Err(ECONNRESET), Err(ECONNRESET)]);
        assert_eq!(signals(&read("p")), "SSRSSR");
    }

    fn no_client_port_comes_up_twice() {
        set("PCAP_FILE", "p");
        let (server, stubborn) = (listener("127.0.0.1:4000"), Sock::new(AF_INET, SOCK_STREAM));
        (0..300).for_each(|_| {
            in_child(|| _ = (dial("127.0.0.1:4000").unwrap(), stubborn.connect("127.0.0.1:9").unwrap_err()));
            server.accept().unwrap();
        });
        let requests =
            read("p").into_iter().filter(|packet| packet.tcp.as_ref().is_some_and(|tcp| tcp.syn && !tcp.ack));
        assert_eq!(requests.map(|packet| packet.from.port()).collect::<std::collections::HashSet<_>>().len(), 600);
    }

    fn a_datagram_is_there_once_and_whole_whoever_records_it() {
        let quiet = udp("127.0.0.1:4001");
        set("PCAP_FILE", "p");
        let (receiver, sender) = (udp("0.0.0.0:4000"), udp("127.0.0.1:4002"));
        sender.set(IPPROTO_IP, IP_TTL, 9).unwrap();
        quiet
            .send_to(b"unrecorded", "127.0.0.1:4000")
            .and_then(|_| sender.send_to(b"by courier", "127.0.0.1:4000"))
            .unwrap();
        udp("127.0.0.1:4003").send_to(b"sender gone", "127.0.0.1:4000").unwrap();
        for flags in [MSG_PEEK, 0, 0, 0] {
            receiver.recv(2, flags).unwrap();
        }
        let seen: Vec<_> = read("p")
            .into_iter()
            .map(|packet| (packet.from.port(), packet.hops, String::from_utf8(packet.payload).unwrap()))
            .collect();
        assert_eq!(
            seen,
            [(4002, 9, "by courier".into()), (4003, 64, "sender gone".into()), (4001, 64, "unrecorded".into())]
        );
    }

    fn many_processes_append_at_once() {
        set("PCAP_FILE", "p");
        let writers = (0..6).map(|_| {
            spawn(|| {
                let ((client, server), socket) = (pair(), udp("127.0.0.1:0"));
                for _ in 0..200 {
                    client.write(&[1; 900]).and_then(|_| server.read(900)).unwrap();
                    socket.send_to(&[2; 900], &socket.local()).and_then(|_| socket.read(900)).unwrap();
                }
            })
        });
        assert!(writers.collect::<Vec<_>>().into_iter().all(|writer| writer.wait() == 0));
        assert_eq!(read("p").iter().filter(|packet| packet.payload.len() == 900).count(), 2400);
    }

    fn a_writer_killed_in_mid_append_leaves_no_torn_record() {
        set("PCAP_FILE", "p");
        let socket = udp("127.0.0.1:4000");
        for round in 0..40 {
            let writer = spawn(|| {
                loop {
                    socket.send_to(&[7; 60_000], "127.0.0.1:9").unwrap();
                }
            });
            std::thread::sleep(std::time::Duration::from_micros(500 + 37 * round));
            writer.kill();
        }
        socket.send_to(b"last", "127.0.0.1:9").unwrap();
        let mut last = Vec::new();
        capture::for_each("p", |packet| last = packet.payload);
        assert_eq!(last, b"last");
    }

    fn the_capture_survives_its_removal_and_the_closing_of_all_descriptors() {
        set("PCAP_FILE", "p");
        let send = |data: &[u8]| udp("127.0.0.1:0").send_to(data, "127.0.0.1:9").unwrap();
        send(b"0");
        std::fs::remove_file("p").unwrap();
        send(b"1");
        assert_eq!(unsafe { close_range(3, !0, 0) }, 0);
        send(b"2");
        assert_eq!(payload_to(&read("p"), 9), b"12");
    }

    fn a_new_capture_is_closed_to_those_who_cannot_use_the_network() {
        use std::os::unix::fs::PermissionsExt;
        let set_mode = |path: &std::path::Path, mode| std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
        let cases = [(0o700, 0o777, 0o022, 0o600), (0o777, 0o1777, 0o077, 0o600), (0o777, 0o1777, 0o022, 0o644), (0o777, 0o777, 0o077, 0o666)];
        for (index, (gate, folder, mask, wanted)) in cases.into_iter().enumerate() {
            set_mode(&network(), gate);
            set_mode(".".as_ref(), folder);
            unsafe { umask(mask) };
            set("PCAP_FILE", format!("p{index}"));
            udp("127.0.0.1:0");
            assert_eq!(std::fs::metadata(format!("p{index}")).unwrap().permissions().mode() & 0o777, wanted, "case {index}");
        }
    }

    fn many_processes_feed_one_pipe_and_go_on_when_its_reader_leaves() {
        use std::os::unix::fs::OpenOptionsExt;
        assert_eq!(unsafe { mkfifo(c"live".as_ptr(), 0o600) }, 0);
        let talk = |port: u16| {
            set("PCAP_FILE", "live");
            let (client, server) = pair_at(&format!("127.0.0.1:{port}"));
            (0..20).for_each(|_| assert_eq!(client.write(&[7; 50_000]).and_then(|len| server.recv(len, MSG_WAITALL)).unwrap().len(), 50_000));
        };
        for session in ["first", "second"] {
            let mut pipe = std::fs::File::options().read(true).custom_flags(O_NONBLOCK).open("live").unwrap();
            let kept_open = std::fs::File::options().write(true).open("live").unwrap();
            let writers = [4000, 4001, 4002].map(|port| spawn(move || talk(port)));
            drop(kept_open);
            unsafe { fcntl(std::os::fd::AsRawFd::as_raw_fd(&pipe), F_SETFL, 0) };
            std::io::copy(&mut pipe, &mut std::fs::File::create(session).unwrap()).unwrap();
            assert_eq!(writers.map(Child::wait), [0; 3]);
            assert_eq!([4000, 4001, 4002].map(|port| payload_to(&read(session), port).len()), [1_000_000; 3]);
        }
        let lines = complaints(|| {
            let pipe = std::fs::File::options().read(true).custom_flags(O_NONBLOCK).open("live").unwrap();
            talk(4000);
            drop(pipe);
            talk(4001);
        });
        assert!(lines.len() == 1 && lines[0].contains("SOCKET_WRAPPER_PCAP_FILE=live"), "{lines:?}");
    }

    fn an_unwritable_capture_is_named_once_and_traffic_goes_on() {
        std::fs::write("notes", "These are somebody's notes, and no capture.").unwrap();
        for file in ["/no/such/p", "/dev/full", "net", "notes"] {
            let lines = complaints(|| echo(b"data", "", file));
            assert!(lines.len() == 1 && lines[0].contains(&format!("SOCKET_WRAPPER_PCAP_FILE={file}: ")), "{lines:?}");
        }
        assert_eq!(std::fs::read_to_string("notes").unwrap(), "These are somebody's notes, and no capture.");
    }
}
