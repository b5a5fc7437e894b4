//! Programs that put a seccomp filter on themselves.

use libc::*;
use testkit::sandbox::{Way, install, refuse};
use testkit::*;

/// All that `work` asks of the kernel on real sockets, and what Rust's runtime may add.
const USED: [c_long; 23] = [
    SYS_socket,
    SYS_bind,
    SYS_listen,
    SYS_connect,
    SYS_accept,
    SYS_getsockname,
    SYS_read,
    SYS_write,
    SYS_sendto,
    SYS_recvfrom,
    SYS_shutdown,
    SYS_close,
    SYS_exit_group,
    SYS_brk,
    SYS_mmap,
    SYS_munmap,
    SYS_mremap,
    SYS_mprotect,
    SYS_futex,
    SYS_fcntl,
    SYS_epoll_create1,
    SYS_epoll_ctl,
    SYS_epoll_pwait,
];

fn work() {
    let (client, server) = pair_at("[::1]:4000");
    assert_eq!((client.write(b"x"), server.read(9), server.shutdown(SHUT_WR)), (Ok(1), Ok(b"x".into()), Ok(())));
    drop(server);
    let (set, mut event) = (Epoll::of(&client, EPOLLIN), epoll_event { events: 0, u64: 0 });
    assert_eq!(
        (unsafe { epoll_pwait(set.0.fd(), &mut event, 1, 5000, std::ptr::null()) }, event.events as c_int),
        (1, EPOLLIN)
    );
    let (receiver, sender) = (udp("[::]:4000"), udp("127.0.0.1:4001"));
    (0..30).for_each(|_| assert_eq!(sender.send_to(b"x", "127.0.0.1:4000"), Ok(1)));
    (0..30).for_each(|_| assert_eq!(receiver.take(), heard("x", "[::ffff:127.0.0.1]:4001")));
}

bodies! { Linux:
    fn an_allow_list_never_trips_on_the_librarys_calls() {
        let verdicts = [SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_TRAP, SECCOMP_RET_ERRNO | EPERM as u32];
        for (way, verdict) in [Way::Prctl, Way::Syscall].into_iter().flat_map(|way| verdicts.map(|verdict| (way, verdict))) {
            in_child(|| {
                // So that the next round finds the port free on the kernel too.
                assert!(std::env::var_os("SOCKET_WRAPPER_DIR").is_some() || unsafe { unshare(CLONE_NEWNET) } == 0 && raise_loopback().is_ok());
                install(way, &USED, SECCOMP_RET_ALLOW, verdict);
                work();
            });
        }
    }

    fn a_filter_goes_on_judging_the_programs_own_calls() {
        let (client, server) = pair();
        in_child(|| {
            refuse(Way::Syscall, &[SYS_write, SYS_getsockopt, SYS_socket], EACCES);
            assert_eq!((client.write(b"x"), client.send(b"y", 0), server.read(9)), (Err(EACCES), Ok(1), Ok(b"y".into())));
            assert_eq!((client.get(SOL_SOCKET, SO_TYPE), outcome(unsafe { socket(AF_INET, SOCK_STREAM, 0) })), (Err(EACCES), Err(EACCES)));
        });
        let killed = spawn(|| {
            install(Way::Prctl, &[SYS_getpeername], SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
            let _ = client.peer();
        });
        assert_eq!(WTERMSIG(killed.wait()), SIGSYS);
    }

    fn one_threads_filter_is_not_anothers() {
        let (client, _server) = pair();
        let ask = || client.get(SOL_SOCKET, SO_DOMAIN);
        let filtered = std::thread::scope(|scope| scope.spawn(|| (refuse(Way::Prctl, &[SYS_getsockopt], EPERM), ask()).1).join());
        assert_eq!((filtered.unwrap(), ask()), (Err(EPERM), Ok(AF_INET)));
    }

    fn a_filter_from_before_exec_is_passed_and_still_judges() {
        if after_exec().is_some() {
            work();
            return assert_eq!(udp("127.0.0.1:0").set(SOL_SOCKET, SO_BROADCAST, 1), Err(EACCES));
        }
        install(Way::Prctl, &[SYS_getsockopt, SYS_flock, SYS_unlinkat], SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
        refuse(Way::Prctl, &[SYS_setsockopt], EACCES);
        exec_again("");
    }

    fn a_filter_that_the_library_has_not_seen_is_survived() {
        let early = listener("127.0.0.1:4002");
        let client = dial("127.0.0.1:4002").unwrap();
        refuse(Way::Unseen, &[SYS_getsockopt, SYS_setsockopt, SYS_statx, SYS_madvise, SYS_shmget, SYS_sendto, 452], EPERM);
        let (server, from) = early.accept().unwrap();
        assert_eq!((from, server.write(b"x"), client.read(9)), (client.local(), Ok(1), Ok(b"x".into())));
        let (client, server) = pair();
        assert_eq!(server.peer(), Ok(client.local()));
    }

    fn strict_mode_leaves_reads_and_writes() {
        let ((client, server), receiver, sender) = (pair(), udp("127.0.0.1:4000"), udp("127.0.0.1:4001"));
        sender.connect("127.0.0.1:4000").unwrap();
        let writes = [(client.fd(), c"x"), (sender.fd(), c"y")];
        in_child(|| unsafe {
            prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
            let written = writes.map(|(fd, byte)| write(fd, byte.as_ptr().cast(), 1));
            syscall(SYS_exit, c_long::from(written != [1, 1]));
        });
        assert_eq!((server.read(9), receiver.read(9)), (Ok(b"x".into()), Ok(b"y".into())));
    }
}

bodies! { Contract:
    fn without_its_option_a_tag_lies_in_locks() {
        refuse(Way::Unseen, &[SYS_getsockopt, SYS_setsockopt], ENOPROTOOPT);
        if let Some(number) = after_exec() {
            let inherited = Sock::of(number.parse().unwrap()).unwrap();
            return assert_eq!((inherited.local(), inherited.get(IPPROTO_IP, IP_TTL)), ("127.0.1.1:7".into(), Ok(9)));
        }
        let server = listener("127.0.1.1:7");
        server.set(IPPROTO_IP, IP_TTL, 9).and_then(|()| server.set(IPPROTO_TCP, TCP_KEEPCNT, 3)).unwrap();
        exec_again(&server.fd().to_string());
    }

    fn a_kernel_that_can_keep_no_tag_is_named() {
        let lines = complaints(|| {
            refuse(Way::Unseen, &[SYS_setsockopt, SYS_fcntl], ENOSYS);
            assert_eq!(outcome(unsafe { socket(AF_INET, SOCK_STREAM, 0) }), Err(ENOPROTOOPT));
        });
        assert!(lines.len() == 1 && lines[0].contains("SO_MAX_PACING_RATE"), "{lines:?}");
    }
}
