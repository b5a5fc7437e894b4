//! A process that is stopped at any instruction holds up no other, and spoils no capture.

use std::time::{Duration, Instant};

use libc::*;
use testkit::*;

/// Stops `busy` forty times, and does `work` while it is stopped.
fn while_stopped(busy: &Child, mut work: impl FnMut()) {
    let mut random = Random(18);
    for _ in 0..40 {
        std::thread::sleep(Duration::from_micros(random.below(3000) as u64));
        assert!(unsafe { kill(busy.0, SIGSTOP) == 0 && waitpid(busy.0, &mut 0, WUNTRACED) == busy.0 });
        let begun = Instant::now();
        work();
        assert!(begun.elapsed() < Duration::from_millis(1900), "held up for {:?}", begun.elapsed());
        unsafe { kill(busy.0, SIGCONT) };
    }
}

fn use_port(address: &str) {
    let socket = udp(address);
    socket.send_to(b"x", address).unwrap();
    assert_eq!(socket.read(9), Ok(b"x".into()));
}

bodies! { Contract:
    fn other_ports_can_be_bound_and_captured() {
        set("PCAP_FILE", "all.pcap");
        let busy = spawn(|| loop { use_port("127.0.0.1:7001") });
        while_stopped(&busy, || use_port("127.0.0.1:7002"));
        assert_eq!(capture::payload_to(&read_while_stopped(&busy), 7002), [b'x'; 40]);
    }

    fn a_stream_is_captured_once_though_its_sender_is_stopped() {
        set("PCAP_FILE", "all.pcap");
        let (client, server) = pair();
        let port = server.port();
        let busy = spawn(|| {
            for round in 0.. {
                client.write(&Random(round).bytes(20_000)).unwrap();
                client.read(1).unwrap();
            }
        });
        let mut received = Vec::new();
        let mut catch_up = || {
            while let Ok(part) = server.recv(20_000 - received.len() % 20_000, MSG_DONTWAIT) {
                received.extend(part);
                if received.len() % 20_000 == 0 {
                    server.write(&[0; 3]).unwrap();
                }
                if received.len() % 400_000 == 0 {
                    break;
                }
            }
        };
        while_stopped(&busy, &mut catch_up);
        drop(busy);
        // A record may come late, but each byte is in the file once, at its place in the stream.
        let mut segments = Vec::new();
        capture::for_each("all.pcap", |packet| segments.extend((packet.to.port() == port).then_some(packet)));
        let origin = segments[0].tcp.as_ref().unwrap().sequence_number;
        segments.sort_by_key(|packet| packet.tcp.as_ref().unwrap().sequence_number.wrapping_sub(origin));
        assert!(capture::payload_to(&segments, port).starts_with(&received));
    }
}

fn read_while_stopped(busy: &Child) -> Vec<capture::Packet> {
    assert!(unsafe { kill(busy.0, SIGSTOP) == 0 && waitpid(busy.0, &mut 0, WUNTRACED) == busy.0 });
    capture::read("all.pcap")
}
