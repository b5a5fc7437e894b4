//! The seal, with programs that are careless, interrupted, killed or damaged.

use std::os::unix::fs::PermissionsExt;
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use libc::*;
use testkit::lab::{Way, can_run};
use testkit::*;

/// Has `SIGUSR1` come every few milliseconds, to this thread, until the process ends.
fn pester(flags: c_int) {
    extern "C" fn ignore(_: c_int) {}
    unsafe {
        let action = sigaction { sa_sigaction: ignore as *const () as usize, sa_flags: flags, ..std::mem::zeroed() };
        sigaction(SIGUSR1, &action, null_mut());
        let thread = syscall(SYS_gettid);
        std::thread::spawn(move || {
            loop {
                sleep(Duration::from_millis(5));
                syscall(SYS_tgkill, getpid(), thread, SIGUSR1);
            }
        });
    }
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

    fn a_program_knows_its_own_file_and_name() {
        let mut path = [0_u8; 4096];
        let len = unsafe { readlink(c"/proc/self/exe".as_ptr(), path.as_mut_ptr().cast(), path.len()) } as usize;
        let given = std::env::args().next().unwrap();
        assert_eq!(std::fs::canonicalize(&given).unwrap().as_os_str().as_encoded_bytes(), &path[..len]);
        assert!(path[len..].iter().all(|&byte| byte == 0));
        assert_eq!(std::fs::metadata("/proc/self/exe").unwrap().len(), std::fs::metadata(&given).unwrap().len());
        let name = std::fs::read_to_string("/proc/self/comm").unwrap();
        assert!(given.rsplit('/').next().unwrap().starts_with(name.trim_end()), "{name}");
    }

    fn sigsys_can_be_handled_blocked_and_ignored() {
        static CAUGHT: AtomicUsize = AtomicUsize::new(0);
        extern "C" fn count(_: c_int) {
            CAUGHT.fetch_add(1, Relaxed);
        }
        unsafe {
            let (mut only, mut seen): (sigset_t, sigset_t) = std::mem::zeroed();
            sigaddset(&mut only, SIGSYS);
            assert_eq!(signal(SIGSYS, count as *const () as usize), SIG_DFL);
            pthread_sigmask(SIG_BLOCK, &only, null_mut());
            raise(SIGSYS);
            pair_at("127.0.0.1:0");
            assert_eq!(CAUGHT.load(Relaxed), 0);
            pthread_sigmask(SIG_UNBLOCK, &only, &mut seen);
            assert_eq!((sigismember(&seen, SIGSYS), sigismember(&seen, SIGSTKFLT), CAUGHT.load(Relaxed)), (1, 0, 1));
            assert_eq!(signal(SIGSYS, SIG_IGN), count as *const () as usize);
            raise(SIGSYS);
            pair_at("127.0.0.1:0");
        }
    }

    fn the_signal_with_which_go_stops_its_threads_restarts_calls() {
        extern "C" fn ignore(_: c_int) {}
        let flags = (SA_ONSTACK | SA_RESTART) as usize;
        let (action, mut seen) = ([ignore as *const () as usize, flags, 0, usize::MAX], [0_usize; 4]);
        for number in [SIGURG, 33] {
            assert_eq!(unsafe { syscall(SYS_rt_sigaction, number, &action, 0_usize, 8_usize) }, 0);
        }
        assert_eq!(unsafe { syscall(SYS_rt_sigaction, 33, 0_usize, &mut seen, 8_usize) }, 0);
        assert_eq!(seen[1] & flags, flags);
    }

    fn a_file_that_cannot_be_run_gets_the_kernels_errno() {
        let own = std::fs::read(std::env::current_exe().unwrap()).unwrap();
        let changed = |offset: usize, value: u8| {
            let mut bytes = own[..65536].to_vec();
            bytes[offset] = value;
            bytes
        };
        for (bytes, mode, errno) in [
            (own[..40].to_vec(), 0o755, ENOEXEC),
            // The kind of file, the processor, and the size of an entry in the table of segments.
            (changed(16, 1), 0o755, ENOEXEC),
            (changed(18, 2), 0o755, ENOEXEC),
            (changed(54, 9), 0o755, ENOEXEC),
            (own.clone(), 0o644, EACCES),
            (b"#!/missing\n".to_vec(), 0o755, ENOENT),
            (b"#!./file\n".to_vec(), 0o755, ELOOP),
        ] {
            std::fs::write("file", bytes).unwrap();
            std::fs::set_permissions("file", PermissionsExt::from_mode(mode)).unwrap();
            let list = [c"./file".as_ptr(), std::ptr::null()];
            assert_eq!(outcome(unsafe { execve(list[0], list.as_ptr(), list[1..].as_ptr()) }), Err(errno));
        }
    }
}

#[test]
fn a_cleared_environment_leads_to_the_same_host_and_nothing_leads_out() {
    if !body::is_inside() {
        let world = World::default();
        if can_isolate() && can_run(Way::Static) {
            let mut command = world.in_lab(&["--seal", "--host", "10"]);
            command.args(["setsid", "-w", "env", "-i", "SWRAP_TEST_BODY=1"]).arg(lab::executable(Way::Static).unwrap());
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

#[test]
fn a_static_daemon_outlives_its_swrap_run() {
    let world = World::default();
    if !can_run(Way::Static) {
        return;
    }
    let program = world.compile("tests/c/sealed.c", &["-static"]);
    let run = |word| succeed(world.in_lab(&["--seal"]).arg(&program).arg(word));
    run("serve");
    assert_eq!(run("ask"), "answer\n");
}

#[test]
fn a_debugger_finds_a_static_program_in_place() {
    let world = World::default();
    if can_run(Way::Static) {
        let program = world.compile("tests/c/sealed.c", &["-static", "-no-pie"]);
        assert_eq!(succeed(world.in_lab(&["--seal"]).arg(&program).arg("trace")), "in place\n");
    }
}

#[test]
fn a_vfork_child_that_changes_its_root_stays_on_the_network() {
    let world = World::default();
    if can_isolate() && can_run(Way::Static) {
        let program = world.compile("tests/c/sealed.c", &["-static"]);
        std::fs::create_dir(world.path("root")).unwrap();
        std::fs::copy(&program, world.path("root/sealed")).unwrap();
        succeed(world.in_lab(&["--seal"]).arg(program).arg("confine"));
        assert!(world.path("net/T010007").exists());
    }
}
