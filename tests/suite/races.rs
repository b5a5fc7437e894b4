//! Calls that change one socket at the same time. Each test holds for every order of them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use libc::*;
use testkit::*;

const ROUNDS: usize = 150;

/// Lets so many threads start together. A barrier would let the first finish while the others wake.
fn meeting(threads: usize) -> impl Fn() + Sync {
    let arrived = AtomicUsize::new(0);
    move || {
        arrived.fetch_add(1, SeqCst);
        while arrived.load(SeqCst) < threads {
            std::thread::yield_now();
        }
    }
}

/// Runs both in threads that start together.
fn race<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    let meet = meeting(2);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| (meet(), first()).1);
        let ours = (meet(), second()).1;
        (other.join().unwrap(), ours)
    })
}

/// Keeps changing a switch and a number that nobody else sets, and sees each change stay.
fn churn(socket: &Sock, switch: c_int, number: c_int) {
    let options = [(SOL_SOCKET, switch), (IPPROTO_IP, number)];
    for round in 1..2000 {
        let values = [round % 2, 4 + round % 50 * 4];
        options.iter().zip(values).for_each(|(&(level, name), value)| socket.set(level, name, value).unwrap());
        assert_eq!(options.map(|(level, name)| socket.get(level, name).unwrap()), values);
    }
}

/// Sets an option of the tag and one of the extended state during `call`, and sees that both stay.
fn with_options(socket: &Sock, call: impl FnOnce() -> Outcome<()> + Send) {
    let set = || socket.set(SOL_SOCKET, SO_KEEPALIVE, 1).and_then(|()| socket.set(IPPROTO_IP, IP_TTL, 9));
    assert_eq!(race(call, set), (Ok(()), Ok(())));
    assert_eq!((socket.get(SOL_SOCKET, SO_KEEPALIVE), socket.get(IPPROTO_IP, IP_TTL)), (Ok(1), Ok(9)));
}

bodies! { Linux:
    fn threads_keep_each_others_options() {
        let (client, _server) = pair();
        for socket in [client, Sock::new(AF_INET, SOCK_DGRAM), udp("127.0.0.1:4000")] {
            let copy = socket.dup();
            race(|| churn(&socket, SO_KEEPALIVE, IP_TTL), || churn(&copy, SO_BROADCAST, IP_TOS));
        }
    }

    fn processes_keep_each_others_options_on_a_servers_socket() {
        for socket in [listener("127.0.0.1:4000"), udp("127.0.0.1:4000")] {
            let child = spawn(|| churn(&socket, SO_KEEPALIVE, IP_TTL));
            churn(&socket, SO_BROADCAST, IP_TOS);
            assert_eq!(child.wait(), 0);
        }
    }

    fn options_undo_no_step_of_a_stream() {
        for _ in 0..ROUNDS {
            let [server, client] = [(); 2].map(|()| Sock::new(AF_INET, SOCK_STREAM));
            with_options(&server, || server.bind("127.0.1.1:0").and_then(|()| server.listen()));
            let address = server.local();
            with_options(&client, || client.connect(&address));
            let (accepted, from) = server.accept().unwrap();
            assert_eq!((client.local(), client.peer()), (from, Ok(address)));
            with_options(&accepted, || accepted.shutdown(SHUT_WR));
            assert_eq!(accepted.send(b"x", MSG_NOSIGNAL), Err(EPIPE));
        }
    }

    fn options_undo_no_step_of_a_datagram_socket() {
        let receiver = udp("127.0.1.1:4000");
        for _ in 0..ROUNDS {
            let [sending, connecting] = [(); 2].map(|()| Sock::new(AF_INET, SOCK_DGRAM));
            with_options(&sending, || sending.send_to(b"x", "127.0.1.1:4000").map(drop));
            assert_eq!(receiver.take(), heard("x", &format!("127.0.0.1:{}", sending.port())));
            with_options(&connecting, || connecting.connect("127.0.1.1:4000"));
            assert_eq!(connecting.write(b"y").and_then(|_| receiver.take()), heard("y", &connecting.local()));
        }
    }

    fn groups_that_are_joined_at_once_are_both_heard() {
        let sender = udp("127.0.0.1:4001");
        for _ in 0..ROUNDS {
            let member = udp("0.0.0.0:4000");
            let join = |last| member.set_raw(IPPROTO_IP, IP_ADD_MEMBERSHIP, &[239, 1, 2, last, 127, 0, 0, 1]);
            assert_eq!(race(|| join(1), || join(2)), (Ok(()), Ok(())));
            ["1", "2"].iter().for_each(|last| _ = sender.send_to(last.as_bytes(), &format!("239.1.2.{last}:4000")));
            assert_eq!(member.drain(), ["1", "2"]);
        }
    }

    fn shutting_both_sides_at_once_is_not_taken_for_the_peers_end() {
        // The window is a single system call wide.
        for _ in 0..10 * ROUNDS {
            let (client, server) = pair();
            assert_eq!(race(|| client.shutdown(SHUT_RD), || client.shutdown(SHUT_WR)), (Ok(()), Ok(())));
            assert_eq!(client.peer(), Ok(server.local()));
        }
    }

    fn a_write_during_a_connect_fails_or_arrives() {
        let server = listener("127.0.0.1:4000");
        for _ in 0..ROUNDS {
            let client = Sock::new(AF_INET, SOCK_STREAM);
            let write = || while client.send(b"x", MSG_NOSIGNAL) == Err(EPIPE) {};
            race(|| client.connect("127.0.0.1:4000").unwrap(), write);
            drop(client);
            assert_eq!(server.accept().unwrap().0.read(9), Ok(b"x".into()));
        }
    }

    fn a_connect_survives_another_connect_and_a_bind() {
        let server = listener("127.0.0.1:4000");
        for _ in 0..ROUNDS {
            let [twice, binding] = [(); 2].map(|()| Sock::new(AF_INET, SOCK_STREAM));
            let both = race(|| twice.connect("127.0.0.1:4000"), || twice.connect("127.0.0.1:4000"));
            assert!(matches!(both, (Ok(()), Ok(()) | Err(EISCONN)) | (Err(EISCONN), Ok(()))), "{both:?}");
            let both = race(|| binding.connect("127.0.0.1:4000"), || binding.bind("127.0.0.1:0"));
            assert!(matches!(both, (Ok(()), Ok(()) | Err(EINVAL))), "{both:?}");
            for client in [twice, binding] {
                assert_eq!((client.peer(), client.local()), (Ok(server.local()), server.accept().unwrap().1));
            }
        }
    }
}

bodies! { Contract:
    /// Linux is no reference here: a thread that overtakes the one that is binding can send from port 0.
    fn threads_that_race_to_send_first_share_one_port() {
        let receiver = udp("127.0.0.1:4000");
        for _ in 0..200 {
            let (socket, meet) = (Sock::new(AF_INET, SOCK_DGRAM), meeting(3));
            let send = || (meet(), assert_eq!(socket.send_to(b"x", "127.0.0.1:4000"), Ok(1)));
            std::thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(send)));
            (0..3).for_each(|_| assert_eq!(receiver.take(), heard("x", &format!("127.0.0.1:{}", socket.port()))));
        }
    }
}
