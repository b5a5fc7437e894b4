//! Corners of TCP and UDP that other projects' suites have found.

use std::thread::{self, sleep};
use std::time::{Duration, SystemTime};

use libc::*;
use testkit::*;

const SIOCGSTAMP: Ioctl = 0x8906;
const SIOCATMARK: Ioctl = 0x8905;

fn ask<T: Default>(socket: &Sock, request: Ioctl) -> Outcome<T> {
    let mut answer = T::default();
    outcome(unsafe { ioctl(socket.fd(), request, &raw mut answer) }).map(|_| answer)
}

fn is_recent(seconds: u64) -> bool {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds) < 60
}

fn messages(socket: &Sock, room: usize) -> Vec<(c_int, c_int, Vec<u8>)> {
    socket.receive_message(room, 0, 200).unwrap().control
}

bodies! { Linux:
    fn a_listeners_shutdown_resets_the_clients_that_wait() {
        for address in ["127.0.0.1:4000", "[::1]:4000"] {
            let server = listener(address);
            let _copy = server.dup();
            let clients = [dial(address).unwrap(), dial(address).unwrap()];
            server.shutdown(SHUT_RD).unwrap();
            for client in clients {
                assert_eq!(client.poll(POLLIN, 5000) & POLLIN, POLLIN);
                assert_eq!(client.read(1), Err(ECONNRESET));
            }
        }
    }

    fn no_write_succeeds_after_a_reset_has_cut_one_short() {
        let (client, server) = pair();
        thread::scope(|scope| {
            scope.spawn(move || server.poll(POLLIN, 5000));
            assert!(client.send(&vec![0; 64 << 20], MSG_NOSIGNAL).unwrap() > 0);
        });
        assert_eq!(client.send(b"x", MSG_NOSIGNAL), Err(ECONNRESET));
        assert_eq!(client.send(b"x", MSG_NOSIGNAL), Err(EPIPE));
    }

    fn the_send_queue_holds_what_the_peer_has_no_room_for() {
        let (client, server) = pair();
        let empties = || (0..500).any(|_| (sleep(Duration::from_millis(10)), ask(&client, TIOCOUTQ) == Ok(0)).1);
        (0..300).for_each(|_| assert_eq!(client.write(b"x"), Ok(1)));
        assert!(empties());
        let mut unread = 300;
        while let Ok(len) = client.send(&[0; 1 << 16], MSG_DONTWAIT) {
            unread += len;
        }
        assert!((1..unread).contains(&(ask::<c_int>(&client, TIOCOUTQ).unwrap() as usize)));
        while unread > 0 {
            unread -= server.read(1 << 20).unwrap().len();
        }
        assert!(empties());
    }

    fn tcp_inq_counts_what_is_left_and_the_end() {
        let (client, server) = pair();
        server.set(IPPROTO_TCP, TCP_INQ, 1).unwrap();
        client.write(b"abcde").unwrap();
        let left = |count: c_int| vec![(IPPROTO_TCP, TCP_INQ, count.to_ne_bytes().to_vec())];
        assert_eq!(messages(&server, 2), left(3));
        assert_eq!(messages(&server, 3), left(0));
        drop(client);
        assert_eq!(messages(&server, 1), left(1));
    }

    fn an_option_that_promises_a_time_delivers_it() {
        let software = (SOF_TIMESTAMPING_RX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE) as c_int;
        for (name, value) in [(SO_TIMESTAMP, 1), (SO_TIMESTAMPNS, 1), (SO_TIMESTAMPING, software)] {
            let datagrams = udp("127.0.0.1:4001");
            datagrams.connect("127.0.0.1:4001").unwrap();
            for (sender, receiver) in [pair(), (datagrams.dup(), datagrams)] {
                receiver.set(SOL_SOCKET, name, value).unwrap();
                // Linux starts to note times in the background, so the first packets may have none.
                let timed = (0..500).find_map(|_| {
                    sleep(Duration::from_millis(10));
                    sender.write(b"x").unwrap();
                    messages(&receiver, 1).pop()
                });
                let (level, kind, time) = timed.unwrap();
                assert_eq!((level, kind), (SOL_SOCKET, name));
                assert!(is_recent(u64::from_ne_bytes(time[..8].try_into().unwrap())));
            }
        }
    }

    fn siocgstamp_gives_the_time_of_the_last_datagram() {
        let socket = udp("127.0.0.1:4000");
        assert_eq!(ask::<[u64; 2]>(&socket, SIOCGSTAMP), Err(ENOENT));
        let times = [(); 3].map(|()| {
            sleep(Duration::from_millis(2));
            socket.send_to(b"x", "127.0.0.1:4000").and_then(|_| socket.read(1)).unwrap();
            let time: [u64; 2] = ask(&socket, SIOCGSTAMP).unwrap();
            assert_eq!(ask(&socket, SIOCGSTAMP), Ok(time));
            time
        });
        assert!(is_recent(times[0][0]) && times[0] < times[1] && times[1] < times[2], "{times:?}");
        assert_eq!(ask::<[u64; 2]>(&pair().0, SIOCGSTAMP), Err(ENOENT));
    }

    fn malformed_arguments_get_the_kernels_errors() {
        for (kind, protocol) in [(75, 0), (11, 0), (SOCK_STREAM, -1), (SOCK_DGRAM, 1000)] {
            assert_eq!(outcome(unsafe { socket(AF_INET6, kind, protocol) }), Err(EINVAL));
        }
        assert_eq!(ask::<c_int>(&udp("127.0.0.1:4000"), SIOCATMARK), Err(ENOTTY));
        let bad = 8_usize;
        assert_eq!(outcome(unsafe { syscall(SYS_pselect6, 0, 0_usize, 0_usize, 0_usize, bad, 0_usize) }), Err(EFAULT));
        assert_eq!(outcome(unsafe { syscall(SYS_ppoll, 0_usize, 0_usize, bad, 0_usize, 8_usize) }), Err(EFAULT));
        #[cfg(target_arch = "x86_64")]
        assert_eq!(outcome(unsafe { syscall(SYS_select, 0, 0_usize, 0_usize, 0_usize, bad) }), Err(EFAULT));
    }

    fn a_sleeping_thread_hears_of_room_that_another_asks_for() {
        for trigger in [0, EPOLLET, EPOLLONESHOT] {
            let (client, _server) = pair();
            client.write(&[0; 90_000]).unwrap();
            client.set(SOL_SOCKET, SO_SNDBUF, 100_000).unwrap();
            let set = Epoll::of(&client, EPOLLIN);
            let ask = || set.control(EPOLL_CTL_MOD, &client.0, EPOLLOUT | trigger, 7).unwrap();
            assert_eq!(crate::readiness::woken(|| set.wait(20_000), ask), EPOLLOUT);
        }
    }

    fn pending_connects_that_share_their_data_bring_no_event() {
        let server = Sock::bound(SOCK_STREAM, "127.0.0.1:4000", &[]).unwrap();
        assert_eq!(unsafe { listen(server.fd(), 0) }, 0);
        let _first = dial("127.0.0.1:4000").unwrap();
        way::settle();
        let set = Epoll::default();
        let _pending = [(); 100].map(|()| {
            let socket = Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK);
            assert_eq!(socket.connect("127.0.0.1:4000"), Err(EINPROGRESS));
            set.control(EPOLL_CTL_ADD, &socket.0, EPOLLOUT, 7).unwrap();
            socket
        });
        assert_eq!(set.wait(50), 0);
        // A set that is still busy with them would poll as readable.
        assert_eq!(set.0.poll(POLLIN, 0), 0);
    }

    fn an_entry_that_io_uring_has_added_is_translated() {
        let mut parameters = [0_u32; 30];
        // The seal and most containers have no io_uring, and programs fall back to `epoll_ctl`.
        let Ok(ring) = Sock::of(unsafe { syscall(SYS_io_uring_setup, 1, &raw mut parameters) } as c_int) else {
            return assert!(matches!(outcome(-1), Err(ENOSYS | EPERM)));
        };
        let map = |offset| unsafe { mmap(std::ptr::null_mut(), 4096, PROT_WRITE | PROT_READ, MAP_SHARED, ring.fd(), offset) };
        let (queue, request) = (map(0), map(0x1000_0000).cast::<[u64; 4]>());
        let (client, server) = pair();
        let set = Epoll::default();
        drop(server);
        for (operation, asked, got) in [(EPOLL_CTL_ADD, EPOLLIN, EPOLLIN), (EPOLL_CTL_MOD, 0, 0), (EPOLL_CTL_MOD, EPOLLOUT, EPOLLOUT)] {
            let event = epoll_event { events: asked as u32, u64: 7 };
            unsafe {
                *request = [29 | (set.0.fd() as u64) << 32, client.fd() as u64, &raw const event as u64, operation as u64];
                *queue.byte_add(parameters[11] as usize).cast::<u32>() += 1;
                assert_eq!(syscall(SYS_io_uring_enter, ring.fd(), 1, 1, 1, 0_usize, 0_usize), 1);
                *queue.byte_add(parameters[20] as usize).cast::<u32>() += 1;
            }
            assert_eq!(set.wait(if got == 0 { 20 } else { 5000 }), got);
        }
    }
}
