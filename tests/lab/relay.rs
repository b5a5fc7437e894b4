//! Faults on real sockets, and a relay that is misused or killed.

use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;

use libc::*;
use testkit::lab::command;
use testkit::*;

/// A client on host 20, and the end that host 10 has accepted.
fn link(server: &str) -> (Sock, Sock) {
    become_host(20);
    pair_at(server)
}

/// The faults in force, without the heading.
fn faults() -> Vec<String> {
    command("fault ls").lines().skip(1).map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn control_line() -> Sock {
    let (line, path) = (Sock::new(AF_UNIX, SOCK_SEQPACKET), network().join(".swrap.relay"));
    line.connect_raw(&[&(AF_UNIX as u16).to_ne_bytes(), path.as_os_str().as_bytes()].concat()).unwrap();
    line
}

bodies! { Relayed:
    fn a_black_hole_holds_data_and_the_close_until_it_ends() {
        for address in ["127.0.0.10:0", "[fd00::5357:5f0a]:0"] {
            let ((client, server), data) = (link(address), Random(1).bytes(50_000));
            command("fault drop --from 20 --to 10");
            assert_eq!((client.write(&data), server.write(b"back")), (Ok(data.len()), Ok(4)));
            assert_eq!(client.read(9), Ok(b"back".into()));
            drop(client);
            assert_eq!(server.poll(POLLIN | POLLRDHUP, 100), 0);
            command("fault clear");
            assert!(server.recv(2 * data.len(), MSG_WAITALL) == Ok(data) && server.read(1) == Ok(Vec::new()));
        }
    }

    fn a_connect_into_a_black_hole_waits_for_its_end_or_times_out() {
        let (server, clients) = (listener("127.0.0.10:7"), [(); 2].map(|()| Sock::new(AF_INET, SOCK_STREAM)));
        command("fault drop --host 10");
        let [patient, hasty] = &clients;
        patient.set_blocking(false);
        assert_eq!(patient.connect("127.0.0.10:7"), Err(EINPROGRESS));
        hasty.set(IPPROTO_TCP, TCP_USER_TIMEOUT, 300).unwrap();
        assert_eq!(hasty.connect("127.0.0.10:7"), Err(ETIMEDOUT));
        assert_eq!((patient.poll(POLLOUT, 0), server.is_readable()), (0, false));
        command("fault clear");
        assert_eq!((patient.poll(POLLOUT, -1), patient.get(SOL_SOCKET, SO_ERROR)), (POLLOUT, Ok(0)));
        assert_eq!(server.accept().unwrap().1, patient.local());
    }

    fn unanswered_data_ends_with_the_user_timeout() {
        let (client, _server) = link("127.0.0.10:7");
        client.set(IPPROTO_TCP, TCP_USER_TIMEOUT, 100).unwrap();
        command("fault drop --between 10 20");
        assert_eq!((client.write(b"x"), client.read(1)), (Ok(1), Err(ETIMEDOUT)));
    }

    fn a_reset_strikes_both_ends_once_and_a_refusal_only_new_connections() {
        let [struck, spared] = ["127.0.0.10:7", "127.0.0.10:8"].map(link);
        command("fault reset --port 7");
        assert_eq!((struck.0.read(1), struck.1.read(1), faults().len()), (Err(ECONNRESET), Err(ECONNRESET), 0));
        let _server = listener("127.0.0.10:9");
        command("fault refuse --to 10");
        assert_eq!(dial("127.0.0.10:9").err(), Some(ECONNREFUSED));
        assert_eq!((spared.0.write(b"x"), spared.1.read(1)), (Ok(1), Ok(b"x".into())));
    }

    fn a_stream_that_a_reset_has_cut_ends_in_an_error_through_every_call() {
        command("fault reset --after 1000 --from 10");
        let by_read = |client: &Sock| client.read(9000).map(|bytes| bytes.len());
        let by_splice = |client: &Sock| {
            let (_reader, writer) = std::io::pipe().unwrap();
            let null = std::ptr::null_mut();
            // SAFETY: there are no offsets.
            let len = unsafe { splice(client.fd(), null, writer.as_raw_fd(), null, 9000, 0) };
            usize::try_from(len).map_err(|_| std::io::Error::last_os_error().raw_os_error().unwrap())
        };
        let by_stdio = |client: &Sock| {
            // SAFETY: the stream has its own descriptor, and the buffer has the room.
            unsafe {
                let (stream, mut room) = (fdopen(dup(client.fd()), c"r".as_ptr()), [0_u8; 1000]);
                setvbuf(stream, std::ptr::null_mut(), _IONBF, 0);
                let len = fread(room.as_mut_ptr().cast(), 1, room.len(), stream);
                let errno = std::io::Error::last_os_error().raw_os_error().unwrap();
                if ferror(stream) == 0 { Ok(len) } else { Err(errno) }
            }
        };
        for (port, take) in [(7, &by_read as &dyn Fn(&Sock) -> Result<usize, i32>), (8, &by_splice), (9, &by_stdio)] {
            let (client, server) = link(&format!("127.0.0.10:{port}"));
            server.write(&[7; 5000]).unwrap();
            let _ = server.shutdown(SHUT_WR);
            client.poll(POLLRDHUP, -1);
            assert_eq!([take(&client), take(&client)], [Ok(1000), Err(ECONNRESET)], "port {port}");
        }
    }

    fn a_refusal_comes_back_as_late_as_its_datagram_went() {
        let [watcher, peeker] = [(); 2].map(|()| udp("127.0.0.20:0"));
        command("fault delay 300ms --between 10 20");
        for sender in [&watcher, &peeker] {
            sender.connect("127.0.0.10:9").unwrap();
            assert_eq!((sender.send(b"x", 0), sender.poll(POLLIN, 0)), (Ok(1), 0));
        }
        assert_eq!(peeker.recv(9, MSG_PEEK), Err(ECONNREFUSED));
        assert_eq!((watcher.poll(POLLIN, -1), watcher.get(SOL_SOCKET, SO_ERROR)), (POLLERR, Ok(ECONNREFUSED)));
        assert_eq!([&watcher, &peeker].map(|sender| sender.poll(POLLIN, 0)), [0; 2]);
    }

    fn a_refusal_that_a_fault_has_delayed_fails_the_connect() {
        let client = Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK);
        command("fault delay 20ms");
        assert_eq!(client.connect("127.0.0.10:7"), Err(EINPROGRESS));
        assert_ne!(client.poll(POLLOUT, -1) & POLLERR, 0);
        assert_eq!((client.get(SOL_SOCKET, SO_ERROR), dial("127.0.0.10:7").err()), (Ok(ECONNREFUSED), Some(ECONNREFUSED)));
    }

    fn a_stalled_connection_holds_up_no_other() {
        let [stalled, other] = ["127.0.0.10:7", "127.0.0.10:8"].map(link);
        while stalled.0.send(&[0; 1 << 16], MSG_DONTWAIT).is_ok() {}
        assert_eq!((other.0.write(b"x"), other.1.read(1)), (Ok(1), Ok(b"x".into())));
    }

    fn a_seed_loses_the_same_datagrams_again_and_hits_are_counted() {
        let survivors = |number: u32| {
            let (server, client) = (udp("127.0.0.10:53"), udp("127.0.0.20:0"));
            assert_eq!(command("fault loss 50% --udp --port 53 --seed 7"), format!("{number}\n"));
            (0..40).for_each(|index| _ = client.send_to(index.to_string().as_bytes(), "127.0.0.10:53").unwrap());
            assert_eq!(faults(), [format!("{number} loss 50% --port 53 --udp 7 40")]);
            command(&format!("fault clear {number}"));
            server.drain()
        };
        let first = survivors(1);
        assert!((10..30).contains(&first.len()) && first == survivors(2), "{first:?}");
    }

    fn a_malformed_or_oversized_request_is_refused_and_the_relay_goes_on() {
        let ((client, server), random, _silent) = (link("127.0.0.10:7"), &mut Random(1), control_line());
        let answer = |request: &[u8]| {
            let line = control_line();
            line.send(request, 0).and_then(|_| line.recv(1000, 0)).unwrap()
        };
        assert_eq!([&[b'{'; 100_000][..], &[1], &[9; 99]].map(answer), [[0; 5]; 3]);
        for len in 0..300 {
            assert_eq!(answer(&[vec![random.below(10) as u8], random.bytes(len)].concat()).len(), 5);
        }
        assert_eq!((client.write(b"x"), server.read(1), faults().len()), (Ok(1), Ok(b"x".into()), 0));
    }
}

bodies! { Contract:
    fn when_the_relay_is_killed_calls_fail_and_nothing_goes_around_it() {
        let mut parent = std::process::Command::new(lab::swrap());
        parent.args(["run", "--faults", "--", "sh", "-c", "echo; exec sleep 600"]).stdout(std::process::Stdio::piped());
        let mut parent = parent.spawn().unwrap();
        std::io::Read::read_exact(&mut parent.stdout.take().unwrap(), &mut [0]).unwrap();
        let ((client, server), other, receiver) = (link("127.0.0.10:7"), listener("127.0.0.10:8"), udp("127.0.0.10:53"));
        command("fault drop");
        let pending = Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK);
        assert_eq!(pending.connect("127.0.0.10:8"), Err(EINPROGRESS));
        parent.kill().and_then(|()| parent.wait()).unwrap();

        assert_eq!([&client, &server].map(|end| end.read(1)), [Err(ECONNRESET), Err(ECONNRESET)]);
        assert!(pending.poll(POLLOUT, -1) & POLLERR != 0);
        assert_eq!(dial("127.0.0.10:8").err(), Some(ENETDOWN));
        assert_eq!(udp("127.0.0.20:0").send_to(b"x", "127.0.0.10:53"), Err(ENETDOWN));
        assert!(!other.is_readable() && !receiver.is_readable());
    }
}
