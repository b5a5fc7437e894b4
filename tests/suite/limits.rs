//! A process at its limits, or with no main thread or environment left.

use libc::*;
use testkit::*;

fn set_limit(resource: impl Into<i64>, soft: u64, hard: u64) {
    assert_eq!(unsafe { setrlimit(resource.into() as _, &rlimit { rlim_cur: soft, rlim_max: hard }) }, 0);
}

/// Lowers the hard limit too, and takes every number below it.
fn use_up_descriptors() -> Vec<Sock> {
    set_limit(RLIMIT_NOFILE, 40, 40);
    std::iter::from_fn(|| Sock::of(unsafe { dup(0) }).ok()).collect()
}

fn with_no_descriptor_free() {
    let [server, client, rival] = [(); 3].map(|()| Sock::new(AF_INET6, SOCK_STREAM));
    let [receiver, sender] = [(); 2].map(|()| Sock::new(AF_INET6, SOCK_DGRAM));
    let _all = use_up_descriptors();
    server.bind("[::]:4000").and_then(|()| server.listen()).unwrap();
    assert_eq!((rival.bind("[::1]:4000"), client.connect("[::1]:4000")), (Err(EADDRINUSE), Ok(())));
    receiver.bind("[::]:4000").and_then(|()| sender.set(IPPROTO_IPV6, IPV6_UNICAST_HOPS, 3)).unwrap();
    (0..100).for_each(|_| assert_eq!(sender.send_to(b"x", "[::1]:4000"), Ok(1)));
    assert_eq!(receiver.take(), heard("x", &format!("[::1]:{}", sender.port())));
    assert_eq!((receiver.drain().len(), rival.connect("[::1]:9")), (99, Err(ECONNREFUSED)));
}

fn use_a_long_directory() {
    let long = std::env::current_dir().unwrap().join("long/".repeat(40));
    std::fs::create_dir_all(&long).unwrap();
    if std::env::var_os("SOCKET_WRAPPER_DIR").is_some() {
        set("DIR", long);
    }
}

bodies! { Linux:
    fn nothing_needs_a_free_descriptor() {
        with_no_descriptor_free();
    }

    fn nor_in_a_long_directory() {
        use_a_long_directory();
        with_no_descriptor_free();
    }

    fn a_long_directory_works_after_the_main_thread_has_left() {
        use_a_long_directory();
        in_child(|| unsafe {
            std::thread::spawn(|| {
                while std::fs::read_dir("/proc/self/fd").is_ok_and(|mut open| open.next().is_some()) {}
                let works = std::panic::catch_unwind(|| (pair(), udp("127.0.0.1:0").send_to(b"x", "127.0.0.1:9").unwrap()));
                _exit(works.is_err().into());
            });
            syscall(SYS_exit, 0);
        });
    }

    fn a_process_that_drops_its_environment_stays_on_its_network() {
        let server = listener("127.0.0.1:4000");
        let ways: [fn(); 2] = [|| _ = unsafe { clearenv() }, || std::env::vars_os().for_each(|(name, _)| unsafe { std::env::remove_var(name) })];
        for drop_it in ways {
            in_child(|| (drop_it(), _ = dial("127.0.0.1:4000").unwrap()).0);
            server.accept().unwrap();
        }
    }

    fn an_interface_can_be_configured_through_a_socket() {
        if can_isolate() {
            raise_loopback().unwrap();
            let mut request: ifreq = unsafe { std::mem::zeroed() };
            request.ifr_name[..4].copy_from_slice(&b"lo:1".map(|letter| letter as c_char));
            request.ifr_ifru.ifru_addr = unsafe { std::mem::transmute::<[u8; 16], sockaddr>(encode("127.0.0.9:0").try_into().unwrap()) };
            let socket = Sock::new(AF_INET, SOCK_DGRAM);
            [SIOCSIFADDR, SIOCGIFFLAGS, SIOCSIFFLAGS, SIOCGIFADDR].into_iter().for_each(|it| assert_eq!(unsafe { ioctl(socket.fd(), it as _, &mut request) }, 0));
            assert_eq!(unsafe { request.ifr_ifru.ifru_addr.sa_data[2..6].to_vec() }, [127, 0, 0, 9]);
        }
    }
}

bodies! { Contract:
    fn a_soft_file_size_limit_loses_no_datagram() {
        set_limit(RLIMIT_FSIZE, 0, RLIM_INFINITY);
        let (receiver, sender) = (udp("[::]:4000"), udp("127.0.0.1:4001"));
        (0..100).for_each(|_| assert_eq!(sender.send_to(b"x", "127.0.0.1:4000"), Ok(1)));
        assert_eq!(receiver.drain().len(), 100);
    }

    fn under_a_hard_one_a_datagram_arrives_or_its_send_fails() {
        let (receiver, sender) = (udp("[::]:4000"), udp("127.0.0.1:4001"));
        set_limit(RLIMIT_FSIZE, 0, 0);
        let sent = (0..burst_len()).filter(|_| sender.send_to(b"x", "127.0.0.1:4000").inspect_err(|errno| assert_eq!(*errno, ENOBUFS)).is_ok());
        assert_eq!((sent.count(), receiver.drain().len()), (burst_len() - 19, burst_len() - 19));
    }

    fn the_settings_from_the_start_hold_for_a_first_socket_after_clearing() {
        if after_exec().is_none() {
            become_host(20);
            return exec_again("");
        }
        unsafe { *dlsym(RTLD_DEFAULT, c"environ".as_ptr()).cast::<usize>() = 0 };
        assert_eq!(pair_at("127.0.0.10:7").0.local().split(':').next(), Some("127.0.0.20"));
    }
}
