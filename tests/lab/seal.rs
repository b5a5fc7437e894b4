//! The seal's supervisor, with callers that are careless, interrupted or killed.

use std::process::Command;
use std::ptr::null_mut;
use std::thread::sleep;
use std::time::{Duration, Instant};

use libc::*;
use testkit::lab::{Way, can_seal, way};
use testkit::*;

/// Has `SIGUSR1` come every few milliseconds, to this thread, until the process ends.
fn pester(flags: c_int) {
    extern "C" fn ignore(_: c_int) {}
    unsafe {
        let action = sigaction { sa_sigaction: ignore as *const () as usize, sa_flags: flags, ..std::mem::zeroed() };
        sigaction(SIGUSR1, &action, null_mut());
        let thread = pthread_self();
        std::thread::spawn(move || {
            loop {
                sleep(Duration::from_millis(5));
                pthread_kill(thread, SIGUSR1);
            }
        });
    }
}

/// The supervisor's descriptors, and its private memory in KiB.
fn supervisor() -> (usize, usize) {
    // It has dealt with every death by the time that it answers a call.
    udp("127.0.0.1:0").local();
    usage(unsafe { getppid() })
}

bodies! { Sealed:
    fn a_bad_pointer_length_or_descriptor_gets_the_kernels_errno() {
        let (socket, server, file) = (udp("127.0.0.1:0"), listener("127.0.0.1:0"), std::fs::File::open("/").unwrap());
        let (to, mut room, mut negative) = (encode(&socket.local()), [0_u8; 128], -1);
        let (fd, to, room, bad) = (socket.fd() as usize, to.as_ptr() as usize, room.as_mut_ptr() as usize, 8);
        let (negative, huge, file) = (&raw mut negative as usize, usize::MAX, std::os::fd::AsRawFd::as_raw_fd(&file));
        let _waiting = (dial(&server.local()).unwrap(), socket.send_to(b"x", &socket.local()).unwrap());
        for (number, arguments, errno) in [
            (SYS_bind, [fd, bad, 16, 0, 0, 0], EFAULT),
            (SYS_bind, [fd, to, huge, 0, 0, 0], EINVAL),
            (SYS_bind, [huge, to, 16, 0, 0, 0], EBADF),
            (SYS_bind, [file as usize, to, 16, 0, 0, 0], ENOTSOCK),
            (SYS_connect, [fd, bad, 16, 0, 0, 0], EFAULT),
            (SYS_connect, [fd, to, 129, 0, 0, 0], EINVAL),
            (SYS_connect, [fd, to, 3, 0, 0, 0], EINVAL),
            (SYS_accept4, [server.fd() as usize, room, bad, 0, 0, 0], EFAULT),
            (SYS_getsockname, [fd, room, bad, 0, 0, 0], EFAULT),
            (SYS_getsockname, [fd, room, negative, 0, 0, 0], EINVAL),
            (SYS_getsockopt, [fd, SOL_SOCKET as _, SO_TYPE as _, room, negative, 0], EINVAL),
            (SYS_setsockopt, [fd, SOL_SOCKET as _, SO_BROADCAST as _, bad, 4, 0], EFAULT),
            (SYS_setsockopt, [fd, SOL_SOCKET as _, SO_BROADCAST as _, room, huge, 0], EINVAL),
            (SYS_sendto, [fd, bad, 9, 0, to, 16], EFAULT),
            (SYS_sendto, [fd, room, 9, 0, bad, 16], EFAULT),
            (SYS_sendto, [fd, room, 9, 0, to, 1000], EINVAL),
            (SYS_sendto, [fd, room, 1 << 20, 0, to, 16], EMSGSIZE),
            (SYS_sendmsg, [fd, bad, 0, 0, 0, 0], EFAULT),
            (SYS_recvmmsg, [fd, bad, 9, 0, 0, 0], EFAULT),
            (SYS_readv, [fd, room, 5000, 0, 0, 0], EINVAL),
            (SYS_read, [fd, bad, 9, 0, 0, 0], EFAULT),
            (SYS_ioctl, [fd, FIONREAD as _, bad, 0, 0, 0], EFAULT),
            (SYS_ppoll, [bad, 1, 0, 0, 0, 0], EFAULT),
            (SYS_uname, [bad, 0, 0, 0, 0, 0], EFAULT),
        ] {
            let [a, b, c, d, e, f] = arguments;
            assert_eq!(outcome(unsafe { syscall(number, a, b, c, d, e, f) }), Err(errno), "{number} {arguments:?}");
        }
    }

    fn a_signal_interrupts_a_blocked_call() {
        let (server, socket) = (listener("127.0.0.1:0"), udp("127.0.0.1:0"));
        pester(0);
        assert_eq!((server.accept().err(), socket.read(1).err()), (Some(EINTR), Some(EINTR)));
    }

    fn a_restarted_call_loses_and_repeats_nothing() {
        let (server, socket) = (listener("127.0.0.1:0"), udp("127.0.0.1:0"));
        let _peer = spawn(|| {
            for number in 0..20 {
                sleep(Duration::from_millis(12));
                dial(&server.local()).and_then(|client| client.write(&[number])).unwrap();
                sleep(Duration::from_millis(12));
                socket.send_to(&[number], &socket.local()).unwrap();
            }
        });
        pester(SA_RESTART);
        for number in 0..20 {
            assert_eq!((server.accept().unwrap().0.read(9), socket.read(9)), (Ok(vec![number]), Ok(vec![number])));
        }
    }

    fn a_caller_that_is_killed_in_a_blocked_call_frees_its_port() {
        for _ in 0..20 {
            let server = holding(|| {
                let (server, socket) = (listener("127.0.0.1:7000"), udp("127.0.0.1:7000"));
                (std::thread::spawn(move || server.accept()), std::thread::spawn(move || socket.read(1)))
            });
            sleep(Duration::from_millis(3));
            server.kill();
            assert_eq!(dial("127.0.0.1:7000").err(), Some(ECONNREFUSED));
        }
    }

    fn the_supervisor_stays_level_while_its_callers_are_killed() {
        let server = listener("127.0.0.1:0");
        let (random, address, echo) = (&mut Random(1), server.local(), udp(&server.local()));
        let _streams = spawn(|| loop {
            let _ = server.accept().and_then(|(end, _)| end.send(&end.read(9)?, MSG_NOSIGNAL));
        });
        let _datagrams = spawn(|| loop {
            let _ = echo.receive_message(9, 0, 0).and_then(|request| echo.send_to(&request.data, &request.from));
        });
        let exchange = |mark: u8| {
            for socket in [SOCK_STREAM, SOCK_DGRAM].map(|kind| Sock::new(AF_INET, kind)) {
                socket.connect(&address).and_then(|()| socket.write(&[mark])).unwrap();
                while socket.poll(POLLIN, -1) != 0 && socket.read(9).unwrap() != [mark] {}
            }
        };
        let mut abuse = |time: Duration| {
            let (end, mut kills) = (Instant::now() + time, 0);
            while Instant::now() < end {
                let callers = [1, 2, 3].map(|mark| spawn(|| loop { exchange(mark) }));
                sleep(Duration::from_micros(random.below(3000) as u64));
                assert_eq!(callers.map(Child::kill), [SIGKILL; 3]);
                kills += 3;
            }
            exchange(0);
            (supervisor(), kills)
        };
        let time = Duration::from_secs(if way().is_some() { setting("SWRAP_SECONDS", 4) } else { 0 });
        let ((early, _), (late, kills)) = (abuse(time / 4), abuse(time * 3 / 4));
        println!("{kills} kills; (descriptors, KiB) {early:?} then {late:?}");
        assert!(way() != Some(Way::Sealed) || late.0 <= early.0 + 2 && late.1 <= early.1 + 512);
    }
}

#[test]
fn a_cleared_environment_leads_to_the_same_host_and_nothing_leads_out() {
    if !body::is_inside() {
        let world = World::default();
        if can_isolate() && can_seal() {
            let mut command = world.in_lab(&["--seal", "--host", "10"]);
            command.args(["setsid", "-w", "env", "-i", "SWRAP_TEST_BODY=1"]).arg(lab::static_twin());
            assert!(succeed(&mut body::rerun(command)).contains("1 passed"));
            assert!(world.path("net/T0A0007").exists());
        }
        return;
    }
    assert_eq!(pair_at("127.0.0.10:8").0.local().split(':').next(), Some("127.0.0.10"));
    let made = |domain, kind| Sock::of(unsafe { socket(domain, kind, 0) }).err();
    assert!(
        [(AF_PACKET, SOCK_RAW), (AF_VSOCK, SOCK_STREAM), (AF_INET, SOCK_RAW)]
            .iter()
            .all(|it| made(it.0, it.1).is_some())
    );
    assert_eq!(outcome(unsafe { syscall(SYS_io_uring_setup, 1, [0_u8; 120].as_mut_ptr()) }), Err(ENOSYS));
    std::mem::forget(listener("0.0.0.0:7"));
}

bodies! { Contract:
    fn when_the_supervisor_is_killed_calls_fail() {
        if after_exec().is_some() {
            let server = listener("127.0.0.1:7");
            let supervisor = unsafe { getppid() };
            // The command dies with its parent, but what it has forked does not.
            match unsafe { fork() } {
                0 => println!("\naccept: {:?}, socket: {:?}", server.accept().err(), outcome(unsafe { socket(AF_INET, SOCK_DGRAM, 0) })),
                _ => _ = (sleep(Duration::from_millis(50)), unsafe { kill(supervisor, SIGKILL) }),
            }
            unsafe { _exit(0) }
        }
        if can_seal() {
            let mut command = Command::new(lab::swrap());
            command.args(["run", "--seal", "env", "-u", "LD_PRELOAD"]).arg(std::env::current_exe().unwrap());
            let report = body::rerun(command).env("SWRAP_TEST_NOTE", "").output().unwrap().stdout;
            assert!(String::from_utf8(report).unwrap().contains(&format!("accept: Some({ENOSYS}), socket: Err({ENOSYS})")));
        }
    }
}
