//! What `poll`, `select` and `epoll` say of a socket, and that waiting for it sleeps.

use std::thread;
use std::time::{Duration, Instant};

use libc::*;
use testkit::*;

const ALL: i16 = POLLIN | POLLOUT | POLLRDHUP;

/// The events of `socket` among `asked`, on which all three interfaces must agree.
pub fn seen(socket: &Sock, asked: i16) -> i16 {
    let events = socket.poll(asked, 0);
    assert_eq!(Epoll::of(socket, asked.into()).wait(0), events.into());
    let selected = [(POLLIN, POLLIN | POLLHUP | POLLERR), (POLLOUT, POLLOUT | POLLERR)]
        .map(|(kind, counts)| if events & counts != 0 { kind } else { 0 });
    assert_eq!(socket.select(asked, 0), (selected[0] | selected[1]) & asked);
    events
}

/// `wait` must find nothing for the 300 ms that it is given, and sleep meanwhile.
pub fn assert_sleeps(wait: impl FnOnce(c_int) -> c_int) {
    let (begun, busy) = (Instant::now(), busy_time());
    assert_eq!(wait(300), 0);
    assert!(begun.elapsed() >= Duration::from_millis(300) && busy_time() - busy < begun.elapsed() / 2);
}

/// What `wait` gives when `event` happens while it blocks.
pub fn woken<T>(wait: impl FnOnce() -> T, event: impl FnOnce() + Send) -> T {
    thread::scope(|scope| {
        scope.spawn(|| (thread::sleep(Duration::from_millis(100)), event()));
        wait()
    })
}

fn crowded_listener() -> (Sock, [Sock; 3]) {
    let server = Sock::bound(SOCK_STREAM, "127.0.0.1:4000", &[]).unwrap();
    assert_eq!(unsafe { listen(server.fd(), 1) }, 0);
    let clients = [(); 3].map(|()| Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK));
    clients.iter().for_each(|client| assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS)));
    (server, clients)
}

bodies! { Linux:
    fn a_close_is_no_hang_up_until_both_directions_are_shut() {
        let (client, server) = pair_at("[::1]:0");
        server.write(b"x").unwrap();
        drop(server);
        assert_eq!([ALL, POLLOUT, 0].map(|asked| seen(&client, asked)), [ALL, POLLOUT, 0]);
        client.shutdown(SHUT_WR).unwrap();
        assert_eq!(seen(&client, ALL), ALL | POLLHUP);
    }

    fn a_reader_that_has_paused_sleeps_and_still_hears_of_a_reset() {
        let (client, _) = pair();
        let set = Epoll::of(&client, 0);
        assert_sleeps(|time| client.poll(0, time).into());
        assert_sleeps(|time| set.wait(time));
        assert_sleeps(|time| set.0.poll(POLLIN, time).into());
        assert_eq!(woken(|| set.wait(5000), || _ = client.write(b"x")), EPOLLERR | EPOLLHUP);
        assert_eq!((set.wait(0), seen(&client, 0)), (EPOLLERR | EPOLLHUP, POLLERR | POLLHUP));
    }

    fn a_server_that_answers_and_closes_at_once_gives_a_good_connect() {
        let (server, client) = (listener("127.0.0.1:4000"), Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK));
        assert_eq!(client.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        server.accept().unwrap().0.write(b"answer").unwrap();
        assert_eq!((seen(&client, POLLOUT), client.get(SOL_SOCKET, SO_ERROR)), (POLLOUT, Ok(0)));
    }

    fn an_abort_is_an_error_until_that_is_taken() {
        let (client, server) = pair();
        server.abort_on_close(true).unwrap();
        assert_eq!(woken(|| client.poll(0, 5000), || drop(server)), POLLERR | POLLHUP);
        assert_eq!((seen(&client, ALL), client.get(SOL_SOCKET, SO_ERROR)), (ALL | POLLERR | POLLHUP, Ok(ECONNRESET)));
        assert_eq!(seen(&client, ALL), ALL | POLLHUP);
    }

    fn a_refusal_is_an_error_and_no_datagram() {
        set("QUIRKS", "none");
        let (socket, peer) = (udp("127.0.0.1:4001"), "127.0.0.1:4000");
        socket.connect(peer).and_then(|()| socket.set(IPPROTO_IP, IP_RECVERR, 1)).unwrap();
        let set = Epoll::of(&socket, EPOLLIN);
        assert_eq!((socket.write(b"x"), seen(&socket, ALL), set.wait(0)), (Ok(1), POLLOUT | POLLERR, EPOLLERR));
        udp(peer).send_to(b"late", "127.0.0.1:4001").unwrap();
        assert_eq!((seen(&socket, ALL), socket.write(b"x")), (POLLIN | POLLOUT | POLLERR, Err(ECONNREFUSED)));
        assert_eq!((socket.read(9), set.wait(0)), (Ok(b"late".into()), EPOLLERR));
        assert_eq!((socket.recv(9, MSG_ERRQUEUE), set.wait(0), seen(&socket, ALL)), (Ok(b"x".into()), 0, POLLOUT));
    }

    fn an_event_loop_can_write_until_the_buffer_is_full() {
        // The kernel's own answer for a Unix socket changes after a quarter of them.
        let most = std::fs::read_to_string("/proc/sys/net/core/wmem_max").map_or(212_992, |size| size.trim().parse().unwrap());
        let writes = (most / 720).min(2000);
        for interface in 0..4 {
            let (client, _server) = pair();
            let (level, once, outer) = (Epoll::of(&client, EPOLLOUT), Epoll::default(), Epoll::default());
            outer.control(EPOLL_CTL_ADD, &level.0.0, EPOLLIN, 1).and(once.control(EPOLL_CTL_ADD, &client.0, 0, 1)).unwrap();
            for _ in 0..writes {
                let writable = match interface {
                    0 => client.poll(POLLOUT, 5000) == POLLOUT && client.select(POLLOUT, 5000) == POLLOUT,
                    1 => level.wait(5000) == EPOLLOUT,
                    2 => once.control(EPOLL_CTL_MOD, &client.0, EPOLLOUT | EPOLLONESHOT, 1).is_ok() && [once.wait(5000), once.wait(0)] == [EPOLLOUT, 0],
                    _ => outer.wait(5000) == EPOLLIN && level.wait(0) == EPOLLOUT,
                };
                assert!(writable && client.send(b"PING\r\n", MSG_DONTWAIT) == Ok(6));
            }
        }
    }

    fn small_buffers_push_back_and_a_full_socket_sleeps() {
        let (server, client) = (Sock::bound(SOCK_STREAM, "127.0.0.1:4000", &[]).unwrap(), Sock::new(AF_INET, SOCK_STREAM));
        server.set(SOL_SOCKET, SO_RCVBUF, 4096).and_then(|()| server.listen()).unwrap();
        client.set(SOL_SOCKET, SO_SNDBUF, 4096).and_then(|()| client.connect("127.0.0.1:4000")).unwrap();
        let (mut sent, accepted) = (0, server.accept().unwrap().0);
        while client.poll(POLLOUT, 300) != 0 {
            sent += client.send(&[0; 1 << 16], MSG_DONTWAIT).unwrap();
        }
        assert!((1..1 << 16).contains(&sent), "{sent}");
        assert_sleeps(|time| Epoll::of(&client, EPOLLOUT).wait(time));
        assert_eq!(woken(|| client.select(POLLOUT, 5000), || _ = accepted.recv(sent, MSG_WAITALL)), POLLOUT);
    }

    fn small_buffers_still_take_many_small_writes() {
        let (client, server) = pair();
        client.set(SOL_SOCKET, SO_SNDBUF, 4096).and(server.set(SOL_SOCKET, SO_RCVBUF, 4096)).unwrap();
        (0..200).for_each(|_| assert_eq!(client.write(b"ab"), Ok(2)));
    }

    fn the_low_water_mark_counts() {
        let (client, server) = pair();
        let (set, copy) = (Epoll::of(&server, EPOLLIN), server.dup());
        copy.set(SOL_SOCKET, SO_RCVLOWAT, 4).and_then(|()| client.write(b"abc")).unwrap();
        assert_eq!(seen(&server, POLLIN), 0);
        assert_sleeps(|time| set.wait(time));
        assert_sleeps(|time| server.select(POLLIN, time.into()).into());
        assert_eq!(woken(|| server.poll(POLLIN, 5000), || _ = client.write(b"d")), POLLIN);
        assert_eq!([set.wait(5000), set.wait(0)], [EPOLLIN; 2]);
    }

    fn a_deferred_connection_shows_when_it_speaks() {
        let server = listener("127.0.0.1:4000");
        server.set(IPPROTO_TCP, TCP_DEFER_ACCEPT, 30).unwrap();
        let (set, client) = (Epoll::of(&server, EPOLLIN), dial("127.0.0.1:4000").unwrap());
        server.set_blocking(false);
        assert_eq!((seen(&server, POLLIN), server.accept().err()), (0, Some(EAGAIN)));
        assert_sleeps(|time| set.wait(time));
        assert_eq!(woken(|| set.wait(5000), || _ = client.write(b"x")), EPOLLIN);
        assert_eq!(server.accept().unwrap().0.recv(9, MSG_DONTWAIT), Ok(b"x".into()));
        server.set_blocking(true);
        let second = dial("127.0.0.1:4000").unwrap();
        assert_eq!(woken(|| server.accept().unwrap().0.recv(9, MSG_DONTWAIT), || _ = second.write(b"y")), Ok(b"y".into()));
    }

    fn a_connect_stays_pending_behind_a_full_backlog() {
        let (server, [first, _, last]) = crowded_listener();
        let set = Epoll::of(&last, EPOLLOUT | EPOLLET);
        assert_eq!((seen(&first, ALL), seen(&last, ALL)), (POLLOUT, 0));
        assert_eq!((last.connect("127.0.0.1:4000"), last.write(b"x"), last.read(1)), (Err(EALREADY), Err(EAGAIN), Err(EAGAIN)));
        assert_eq!((last.peer(), last.get(SOL_SOCKET, SO_ERROR)), (Err(ENOTCONN), Ok(0)));
        assert_sleeps(|time| set.wait(time));
        assert_eq!(woken(|| set.wait(9000), || in_child(|| _ = server.accept())), EPOLLOUT);
        assert_eq!((last.get(SOL_SOCKET, SO_ERROR), last.write(b"x")), (Ok(0), Ok(1)));
        server.accept().unwrap();
        assert_eq!(server.accept().unwrap().1, last.local());
    }

    fn a_pending_connect_is_refused_when_the_listener_goes() {
        let (server, [.., last]) = crowded_listener();
        drop(server);
        assert_eq!((last.poll(POLLOUT, 9000), last.get(SOL_SOCKET, SO_ERROR)), (POLLOUT | POLLERR | POLLHUP, Ok(ECONNREFUSED)));
    }

    fn a_blocking_connect_waits_for_room_or_its_time_out() {
        let (server, [first, second, last]) = crowded_listener();
        drop(last);
        let [hasty, brief] = [(); 2].map(|()| Sock::new(AF_INET, SOCK_STREAM));
        hasty.set_raw(SOL_SOCKET, SO_SNDTIMEO, [0_i64, 200_000].map(i64::to_ne_bytes).as_flattened()).unwrap();
        brief.set(IPPROTO_TCP, TCP_USER_TIMEOUT, 300).unwrap();
        assert_eq!(hasty.connect("127.0.0.1:4000"), Err(EINPROGRESS));
        drop(hasty);
        assert_eq!(brief.connect("127.0.0.1:4000"), Err(ETIMEDOUT));
        assert!(woken(|| dial("127.0.0.1:4000"), || _ = server.accept()).is_ok());
        drop((first, second));
    }

    fn a_signal_mask_holds_for_the_whole_of_a_wait() {
        extern "C" fn ignore(_: c_int) {}
        let ((client, _), this) = (pair(), unsafe { pthread_self() as usize });
        let (mut blocked, open): (sigset_t, sigset_t) = unsafe { std::mem::zeroed() };
        let (set, time) = (Epoll::of(&client, 0), timespec { tv_sec: 9, tv_nsec: 0 });
        let waits: [&dyn Fn() -> c_long; 3] = unsafe {
            signal(SIGUSR1, ignore as *const () as usize);
            sigaddset(&mut blocked, SIGUSR1);
            pthread_sigmask(SIG_BLOCK, &blocked, std::ptr::null_mut());
            [
                &|| ppoll(&mut pollfd { fd: client.fd(), events: 0, revents: 0 }, 1, &time, &open).into(),
                &|| syscall(SYS_ppoll, &mut pollfd { fd: client.fd(), events: 0, revents: 0 }, 1_usize, &mut { time }, &open, 8_usize),
                &|| epoll_pwait(set.0.fd(), &mut epoll_event { events: 0, u64: 0 }, 1, 9000, &open).into(),
            ]
        };
        for wait in waits {
            assert_eq!(woken(|| outcome(wait()), || _ = unsafe { pthread_kill(this as _, SIGUSR1) }), Err(EINTR));
        }
    }

    fn select_leaves_alone_what_lies_beyond_its_sets() {
        let (client, _server) = pair();
        let mut memory = [0_u64; 64];
        (memory[0], memory[40]) = (1 << client.fd(), u64::MAX);
        let (none, mut time) = (std::ptr::null_mut(), timeval { tv_sec: 9, tv_usec: 0 });
        assert_eq!(unsafe { select(64 * 64, none, memory.as_mut_ptr().cast(), none, &mut time) }, 1);
        assert!((memory[0], memory[40]) == (1 << client.fd(), u64::MAX) && time.tv_sec >= 8);
    }

    fn a_shell_can_send_more_than_a_queue_holds() {
        let (receiver, count) = (udp("127.0.0.1:4000"), burst_len().min(100));
        let script = format!("echo >/dev/udp/127.0.0.1/9; exec 3>/dev/udp/127.0.0.1/4000
            for i in $(seq {count}); do echo $i >/dev/udp/127.0.0.1/4000; done; seq {count} | stdbuf -oL sed '' >&3");
        succeed(std::process::Command::new("bash").args(["-ec", &script]));
        let lines: Vec<_> = (1..=count).map(|number| format!("{number}\n")).collect();
        assert_eq!(receiver.drain(), [lines.clone(), lines].concat());
    }
}
