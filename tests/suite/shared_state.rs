//! The shared state belongs to one network, and its directory guards it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use libc::*;
use testkit::*;

/// As `rm $dir/*`.
fn clean_up() {
    network().read_dir().unwrap().for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
}

fn assert_burst_arrives(sender: &Sock, receiver: &Sock) {
    (0..burst_len()).for_each(|_| assert_eq!(sender.send_to(b"x", &receiver.local()), Ok(1)));
    assert_eq!(receiver.drain().len(), burst_len());
}

bodies! { Contract:
    fn a_sender_from_before_a_clean_up_reaches_a_receiver_from_after_it() {
        let Some(number) = after_exec() else {
            let (sender, receiver) = (udp("127.0.0.1:4001"), udp("127.0.0.1:4000"));
            assert_burst_arrives(&sender, &receiver);
            let (mut started, start) = std::io::pipe().unwrap();
            clean_up();
            let old = spawn(|| {
                std::io::Read::read_exact(&mut started, &mut [0]).unwrap();
                (0..burst_len()).for_each(|_| assert_eq!(sender.send_to(b"x", "127.0.0.1:4000"), Ok(1)));
            });
            exec_again(&unsafe { dup(std::os::fd::AsRawFd::as_raw_fd(&start)) }.to_string());
            return assert_eq!(old.wait(), 0);
        };
        let receiver = udp("127.0.0.1:4000");
        receiver.send_to(b"x", "127.0.0.1:4000").and_then(|_| receiver.take()).unwrap();
        Sock::of(number.parse().unwrap()).unwrap().write(b"!").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
        (0..burst_len()).for_each(|_| assert_eq!(receiver.read(9), Ok(b"x".into())));
    }

    fn a_connection_from_before_a_clean_up_keeps_its_capture_and_its_reset() {
        set("PCAP_FILE", "p");
        let (client, server) = pair_at("127.0.0.1:4000");
        client.abort_on_close(true).and_then(|()| client.write(b"one ")).unwrap();
        clean_up();
        let (newer, other) = (udp("127.0.0.1:5000"), udp("127.0.0.1:5001"));
        assert_burst_arrives(&other, &newer);
        client.write(b"two").unwrap();
        drop(client);
        assert_eq!((server.recv(7, MSG_WAITALL), server.read(9)), (Ok(b"one two".into()), Err(ECONNRESET)));
        let packets = capture::read("p");
        assert_eq!((capture::payload_to(&packets, 4000), capture::signals(&packets)), (b"one two".into(), "SSR".into()));
    }

    fn a_process_that_goes_through_many_networks_maps_only_a_few() {
        for _ in 0..100 {
            assert_burst_arrives(&udp("127.0.0.1:4001"), &udp("127.0.0.1:4000"));
            clean_up();
        }
        assert!(fs::read_to_string("/proc/self/maps").unwrap().matches("swrap.hints").count() <= 16);
    }

    fn only_those_who_can_write_to_the_directory_can_write_to_its_files() {
        for (directory, wanted) in [(0o755, 0o644), (0o775, 0o664), (0o777, 0o666), (0o700, 0o666)] {
            fs::set_permissions(network(), fs::Permissions::from_mode(directory)).unwrap();
            let _listed = udp("[::]:53");
            let modes = ["swrap.hints", "swrap-U0035.roster"].map(|file| network().join(file).metadata().unwrap().permissions().mode() & 0o777);
            assert_eq!(modes, [wanted; 2]);
            clean_up();
        }
    }

    fn any_content_is_harmless() {
        let (sender, receiver) = (udp("127.0.0.1:4001"), udp("127.0.0.1:4000"));
        let shared_state = fs::File::options().write(true).open(network().join("swrap.hints")).unwrap();
        std::io::Write::write_all(&mut &shared_state, &Random(1).bytes(shared_state.metadata().unwrap().len() as usize)).unwrap();
        set("PCAP_FILE", "p");
        assert_burst_arrives(&sender, &receiver);
        let (client, server) = pair_at("127.0.0.1:4000");
        assert_eq!((client.write(b"x"), drop(client), server.read(9), server.read(9)), (Ok(1), (), Ok(b"x".into()), Ok(vec![])));
        assert_eq!(capture::payload_to(&capture::read("p"), 4000), b"x");
    }
}

bodies! { Isolated:
    fn a_network_leaves_nothing_outside_its_directory() {
        let shared = || fs::read_dir("/dev/shm").into_iter().flatten().filter(|file| format!("{file:?}").contains("swrap.hints")).count();
        set("PCAP_FILE", "p");
        assert_burst_arrives(&udp("127.0.0.1:4001"), &udp("127.0.0.1:4000"));
        pair().0.abort_on_close(true).unwrap();
        assert_eq!((fs::read_to_string("/proc/sysvipc/shm").unwrap().lines().count(), shared()), (1, 0));
    }

    fn processes_need_not_share_an_ipc_namespace() {
        set("PCAP_FILE", "p");
        let (receiver, server) = (udp("127.0.0.1:4000"), listener("127.0.0.1:4002"));
        receiver.send_to(b"x", "127.0.0.1:4000").and_then(|_| receiver.take()).unwrap();
        in_child(|| {
            assert_eq!(unsafe { unshare(CLONE_NEWIPC) }, 0);
            (0..burst_len()).for_each(|_| _ = udp("127.0.0.1:4001").send_to(b"x", "127.0.0.1:4000"));
            dial("127.0.0.1:4002").unwrap().write(b"once").unwrap();
        });
        assert_eq!((receiver.drain().len(), server.accept().unwrap().0.read(9)), (burst_len(), Ok(b"once".into())));
        assert_eq!(capture::payload_to(&capture::read("p"), 4002), b"once");
    }
}
