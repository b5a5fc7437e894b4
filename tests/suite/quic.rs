//! A QUIC socket, driven as Samba's QUIC layer drives it, beside a bare `SOCK_SEQPACKET` pair.

use libc::*;
use testkit::*;

use crate::readiness::woken;

fn quic(flags: c_int) -> Sock {
    let make: extern "C" fn(c_int, c_int) -> c_int =
        unsafe { std::mem::transmute(dlsym(RTLD_DEFAULT, c"socket_wrapper_ipproto_quic_socket".as_ptr())) };
    Sock::of(make(AF_INET, SOCK_STREAM | flags)).unwrap()
}

/// A client whose non-blocking `connect` has finished at once, and the accepted end.
fn quic_pair() -> (Sock, Sock) {
    let (server, client) = (quic(0), quic(SOCK_NONBLOCK));
    server.bind("127.0.0.1:0").and_then(|()| server.listen()).and_then(|()| client.connect(&server.local())).unwrap();
    (client, server.accept().unwrap().0)
}

fn bare_pair() -> (Sock, Sock) {
    let mut fds = [0; 2];
    assert_eq!(unsafe { socketpair(AF_UNIX, SOCK_SEQPACKET, 0, fds.as_mut_ptr()) }, 0);
    fds.map(|fd| Sock::of(fd).unwrap()).into()
}

/// What each call of a talk gives, if the end `closes` goes away before step `at`.
fn talk((client, server): (Sock, Sock), closes: usize, at: usize) -> Vec<String> {
    let send = |data: &'static [u8]| {
        Box::new(move |it: &Sock| format!("{:?}", it.send_message(data, MSG_NOSIGNAL, &[], &[])))
            as Box<dyn Fn(&Sock) -> String>
    };
    let receive = |room, flags| {
        let shown = |message: Message| (message.len, message.data, message.flags);
        Box::new(move |it: &Sock| format!("{:?}", it.receive_message(room, flags | MSG_DONTWAIT, 0).map(shown)))
            as Box<dyn Fn(&Sock) -> String>
    };
    let steps = [
        (0, send(b"the first packet")),
        (0, send(b"the second")),
        (1, receive(4, MSG_PEEK | MSG_TRUNC)),
        (1, receive(4, MSG_PEEK)),
        (1, receive(99, MSG_WAITALL)),
        (1, send(b"an answer")),
        (1, receive(4, MSG_TRUNC)),
        (0, Box::new(|it| format!("{:?}", it.recv(2, MSG_DONTWAIT)))),
        (0, receive(99, 0)),
        (0, send(b"")),
        (0, send(b"again")),
        (1, receive(99, MSG_PEEK | MSG_WAITALL)),
        (1, send(b"last")),
        (1, send(b"very last")),
    ];
    let (mut ends, mut results) = ([Some(client), Some(server)], Vec::new());
    for (index, (end, step)) in steps.iter().enumerate() {
        ends[closes].take_if(|_| index == at);
        results
            .extend(ends[*end].iter().map(|it| format!("{} {:x}", step(it), it.poll(POLLIN | POLLOUT | POLLRDHUP, 0))));
    }
    results
}

bodies! { Contract:
    fn it_is_a_pipe_of_packets_whenever_its_peer_closes() {
        for capture in ["", "p"] {
            set("PCAP_FILE", capture);
            for (closes, at) in (0..2).flat_map(|closes| (0..=14).map(move |at| (closes, at))) {
                assert_eq!(talk(quic_pair(), closes, at), talk(bare_pair(), closes, at), "end {closes} closes before step {at}");
            }
        }
        assert!(capture::read("p").iter().all(|packet| packet.tcp.is_none()));
    }

    fn a_refusal_comes_at_once_too() {
        assert_eq!(quic(SOCK_NONBLOCK).connect("127.0.0.1:443"), Err(ECONNREFUSED));
    }

    fn only_the_first_peek_waits_through_a_signal() {
        extern "C" fn ignore(_: c_int) {}
        let ((client, server), this) = (quic_pair(), unsafe { pthread_self() as usize });
        let action = sigaction { sa_sigaction: ignore as *const () as usize, ..unsafe { std::mem::zeroed() } };
        unsafe { sigaction(SIGCHLD, &action, std::ptr::null_mut()) };
        let interrupt = || _ = unsafe { pthread_kill(this as _, SIGCHLD) };
        let interrupt_and_send = || woken(interrupt, || _ = client.write(b"hello"));
        assert_eq!(woken(|| server.recv(9, MSG_PEEK), interrupt_and_send), Ok(b"hello".into()));
        assert_eq!((server.read(9), woken(|| server.recv(9, MSG_PEEK), interrupt)), (Ok(b"hello".into()), Err(EINTR)));
    }
}
