//! A directory, disk or process that is in a bad way. Each gives a clear error or the kernel's errno, and no crash.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use libc::*;
use testkit::*;

fn mount_tmpfs(path: &str, flags: c_ulong, options: &str) {
    let (path, options) = (CString::new(path).unwrap(), CString::new(options).unwrap());
    outcome(unsafe { mount(c"tmpfs".as_ptr(), path.as_ptr(), c"tmpfs".as_ptr(), flags, options.as_ptr().cast()) })
        .unwrap();
}

fn set_limit(resource: impl Into<i64>, most: u64) {
    assert_eq!(unsafe { setrlimit(resource.into() as _, &rlimit { rlim_cur: most, rlim_max: most }) }, 0);
}

fn assert_one_line(wanted: &[&str], work: impl FnOnce()) {
    let lines = complaints(work);
    assert!(lines.len() == 1 && wanted.iter().all(|text| lines[0].contains(text)), "{lines:?}");
}

/// Uses a port table and an overflow on port 53, and gives the number of datagrams that came through. Each of the
/// others must have failed.
fn burst() -> usize {
    let (receiver, sender) = (udp("127.0.0.1:53"), udp("127.0.0.1:54"));
    let _ = receiver.connect("127.0.0.1:54");
    let failed = (0..burst_len())
        .filter(|_| sender.send_to(b"x", "127.0.0.1:53").inspect_err(|errno| assert_eq!(*errno, ENOBUFS)).is_err());
    let (failed, arrived) = (failed.count(), receiver.drain().len());
    assert_eq!(failed + arrived, burst_len());
    arrived
}

bodies! { Contract:
    fn a_removed_directory_is_named_and_connections_go_on() {
        assert_one_line(&["SOCKET_WRAPPER_DIR=", "No such file"], || {
            let ((client, server), datagrams, unbound) = (pair(), udp("127.0.0.1:53"), Sock::new(AF_INET, SOCK_STREAM));
            fs::remove_dir_all(network()).unwrap();
            assert_eq!(unbound.bind("127.0.0.1:7"), Err(ENOENT));
            assert_eq!(
                (unbound.connect("127.0.0.1:7"), datagrams.send_to(b"x", "127.0.0.1:53")),
                (Err(ENOENT), Err(ENOENT))
            );
            assert_eq!((client.write(b"x"), server.read(9)), (Ok(1), Ok(b"x".into())));
            fs::create_dir(network()).unwrap();
            assert_eq!(burst(), burst_len());
        });
    }

    fn with_no_descriptor_left_existing_sockets_still_work() {
        let (server, client) = (Sock::new(AF_INET, SOCK_STREAM), Sock::new(AF_INET, SOCK_STREAM));
        let datagrams = Sock::new(AF_INET, SOCK_DGRAM);
        set_limit(RLIMIT_NOFILE, datagrams.fd() as u64 + 1);
        assert_eq!(outcome(unsafe { socket(AF_INET, SOCK_STREAM, 0) }), Err(EMFILE));
        server.bind("127.0.0.1:7").and_then(|()| server.listen()).and_then(|()| client.connect("127.0.0.1:7")).unwrap();
        assert_eq!(server.accept().err(), Some(EMFILE));
        datagrams.bind("127.0.0.1:53").and_then(|()| datagrams.send_to(b"x", "127.0.0.1:53")).unwrap();
        assert_eq!(datagrams.drain(), ["x"]);
        drop(datagrams);
        assert_eq!(server.accept().unwrap().1, client.local());
    }

    fn a_file_size_limit_tears_no_record_and_kills_nobody() {
        assert_one_line(&["SOCKET_WRAPPER_PCAP_FILE=p", "too large"], || {
            set("PCAP_FILE", "p");
            set_limit(RLIMIT_FSIZE, 5000);
            (0..9).for_each(|_| assert_eq!(udp("127.0.0.1:0").send_to(&[1; 1000], "127.0.0.1:9"), Ok(1000)));
        });
        assert_eq!(capture::read("p").len(), 4);
    }

    fn a_foreign_file_under_a_sockets_name_blocks_the_port_and_stays() {
        let _elsewhere = std::os::unix::net::UnixListener::bind("elsewhere").unwrap();
        fs::write("net/T010007", "notes").and_then(|()| fs::create_dir("net/T010008")).unwrap();
        symlink("../elsewhere", "net/T010009").and_then(|()| symlink("../absent", "net/T01000A")).unwrap();
        for port in 7..=10 {
            assert_one_line(&[&format!("T01000{port:X}"), "not a socket"], || {
                let address = format!("127.0.0.1:{port}");
                assert_eq!(
                    (try_listener(&address, &[]).err(), dial(&address).err()),
                    (Some(EADDRINUSE), Some(ECONNREFUSED))
                );
            });
        }
        assert_eq!(
            (files().len(), fs::read("net/T010007").unwrap(), fs::exists("absent").unwrap()),
            (4, b"notes".into(), false)
        );
    }

    fn nothing_is_written_through_a_link() {
        fs::write("victim", "precious")
            .and_then(|()| fs::set_permissions("victim", fs::Permissions::from_mode(0o600)))
            .unwrap();
        let plants: [fn(&str); 3] = [
            |name| symlink("../victim", name).unwrap(),
            |name| fs::hard_link("victim", name).unwrap(),
            |name| assert_eq!(unsafe { mkfifo(CString::new(name).unwrap().as_ptr(), 0o666) }, 0),
        ];
        for plant in plants {
            let planted = ["net/U010035.queue", "net/swrap-U0035.roster"];
            planted.into_iter().for_each(plant);
            assert_one_line(&["SOCKET_WRAPPER_DIR="], || assert!(burst() >= 11));
            planted.into_iter().for_each(|name| fs::remove_file(name).unwrap());
        }
        assert_eq!(
            (fs::read("victim").unwrap(), fs::metadata("victim").unwrap().permissions().mode() & 0o777),
            (b"precious".into(), 0o600)
        );
    }

    fn damage_to_our_own_files_passes() {
        let random = &mut Random(3);
        for _ in 0..150 {
            let (receiver, sender) = (udp("127.0.0.1:53"), udp("127.0.0.1:54"));
            receiver.connect("127.0.0.1:54").unwrap();
            (0..burst_len()).for_each(|_| _ = sender.send_to(b"x", "127.0.0.1:53").unwrap());
            for file in ["net/U010035.queue", "net/swrap-U0035.roster"] {
                let mut bytes = fs::read(file).unwrap();
                let at = random.below(bytes.len());
                match random.below(3) {
                    0 => bytes.truncate(at),
                    1 => bytes[at] ^= 1 << random.below(8),
                    _ => bytes = random.bytes(at * 3),
                }
                fs::write(file, bytes).unwrap();
            }
            let _ = sender.send_to(b"x", "127.0.0.1:53");
            assert!(receiver.drain().len() >= 11);
            drop((receiver, sender));
            assert_eq!((burst(), files().len()), (burst_len(), 0));
        }
    }

    fn users_share_a_sticky_directory_whatever_their_umask() {
        let home = std::env::current_dir().unwrap();
        [(&home, 0o755), (&network(), 0o1777)]
            .into_iter()
            .for_each(|(path, mode)| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap());
        // Only real root can become somebody else.
        if spawn(|| assert_eq!(unsafe { setuid(65534) }, 0)).wait() != 0 {
            return;
        }
        unsafe { umask(0o077) };
        holding(|| listener("127.0.0.1:7")).kill();
        let (early, receiver) = (Sock::bound(SOCK_STREAM, "127.0.0.1:8", &[]).unwrap(), udp("[::]:53"));
        let dropped = holding(|| {
            assert_eq!(unsafe { setuid(65534) }, 0);
            let sender = udp("127.0.0.1:54");
            (0..burst_len()).for_each(|_| _ = sender.send_to(b"x", "127.0.0.1:53").unwrap());
            (early.listen().unwrap(), listener("127.0.0.1:7"))
        });
        assert_eq!((dial("127.0.0.1:7").err(), dial("127.0.0.1:8").err(), receiver.drain().len()), (None, None, burst_len()));
        dropped.kill();
    }
}

bodies! { Isolated:
    fn a_read_only_or_full_directory_is_named() {
        for (flags, options, errno, cause) in
            [(MS_RDONLY, "", EROFS, "Read-only"), (0, "nr_inodes=1", ENOSPC, "No space")]
        {
            mount_tmpfs("net", flags, options);
            assert_one_line(&["SOCKET_WRAPPER_DIR=", cause], || {
                assert_eq!(try_listener("127.0.0.1:7", &[]).err(), Some(errno));
                assert_eq!(Sock::new(AF_INET6, SOCK_DGRAM).send_to(b"x", "[::1]:7"), Err(errno));
            });
        }
    }

    fn on_a_full_disk_a_send_fails_and_a_failed_bind_leaves_nothing() {
        mount_tmpfs("net", 0, "size=4k");
        fs::write("net/filler", [0; 4096]).unwrap();
        assert_one_line(&["SOCKET_WRAPPER_DIR=", "No space"], || {
            let socket = Sock::new(AF_INET6, SOCK_STREAM);
            assert_eq!((socket.bind("[::1]:7"), socket.bind("[::ffff:127.0.0.1]:7")), (Err(ENOSPC), Ok(())));
            assert!((11..burst_len()).contains(&burst()));
        });
        assert_eq!(files(), ["filler"]);
    }

    fn a_full_capture_disk_tears_no_record() {
        fs::create_dir("small").unwrap();
        mount_tmpfs("small", 0, "size=64k");
        assert_one_line(&["SOCKET_WRAPPER_PCAP_FILE=small/p", "No space"], || {
            set("PCAP_FILE", "small/p");
            let (client, server) = pair();
            (0..100).for_each(|_| {
                assert_eq!(client.write(&[1; 3000]).and_then(|_| server.read(3000)).unwrap().len(), 3000)
            });
        });
        let mut count = 0;
        capture::for_each("small/p", |_| count += 1);
        assert!(count > 40);
    }
}
