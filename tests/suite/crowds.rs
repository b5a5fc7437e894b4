//! Many sockets on one port.

use std::collections::HashSet;

use libc::*;
use testkit::*;

const AT: &str = "127.0.0.1:4000";

fn crowd(kind: c_int, switch: c_int, count: usize) -> Vec<Sock> {
    (0..count).map(|_| Sock::bound(kind | SOCK_NONBLOCK, AT, &[switch]).unwrap()).collect()
}

/// The one socket that has got a datagram from `sender`.
fn receiver(crowd: &[Sock], sender: &Sock) -> usize {
    sender.send_to(b"x", AT).unwrap();
    let readable: Vec<_> = (0..crowd.len()).filter(|&index| crowd[index].take().is_ok()).collect();
    assert_eq!(readable.len(), 1);
    readable[0]
}

bodies! { Linux:
    fn the_newest_of_a_crowd_receives_unless_another_is_connected() {
        let (mut sockets, [stranger, friend]) = (crowd(SOCK_DGRAM, SO_REUSEADDR, 100), [(); 2].map(|()| udp("127.0.0.1:0")));
        sockets[3].connect(&friend.local()).unwrap();
        assert_eq!(Sock::bound(SOCK_DGRAM, AT, &[]).err(), Some(EADDRINUSE));
        while sockets.len() > 4 {
            assert_eq!([&stranger, &friend].map(|sender| receiver(&sockets, sender)), [sockets.len() - 1, 3]);
            sockets.pop();
        }
    }

    fn a_large_group_shares_the_senders_and_keeps_each_with_one_member() {
        let (sockets, senders) = (crowd(SOCK_DGRAM, SO_REUSEPORT, 40), [(); 200].map(|()| udp("127.0.0.1:0")));
        let chosen = || senders.each_ref().map(|sender| receiver(&sockets, sender));
        assert!(chosen() == chosen() && HashSet::from(chosen()).len() > 30);
    }

    fn only_one_of_a_crowd_may_listen_unless_it_is_a_group() {
        let sockets = crowd(SOCK_STREAM, SO_REUSEADDR, 40);
        assert_eq!([7, 39, 0].map(|index| sockets[index].listen()), [Ok(()), Err(EADDRINUSE), Err(EADDRINUSE)]);
        drop(sockets);
        let group = crowd(SOCK_STREAM, SO_REUSEPORT, 40);
        group.iter().for_each(|member| member.listen().unwrap());
        let _clients = [(); 100].map(|()| dial(AT).unwrap());
        assert!(group.iter().filter(|member| member.is_readable()).count() > 25);
    }

    fn the_dead_of_a_crowd_hide_nobody_and_hold_no_port() {
        let (first, sender) = (crowd(SOCK_DGRAM, SO_REUSEADDR, 1), udp("127.0.0.1:0"));
        holding(|| crowd(SOCK_DGRAM, SO_REUSEADDR, 100)).kill();
        assert_eq!(receiver(&first, &sender), 0);
        holding(|| crowd(SOCK_DGRAM, SO_REUSEADDR, 100)).kill();
        assert_eq!(Sock::bound(SOCK_DGRAM, AT, &[]).err(), Some(EADDRINUSE));
        holding(|| crowd(SOCK_DGRAM, SO_REUSEADDR, 100)).kill();
        drop(first);
        udp(AT);
    }

    fn a_socket_is_never_missed_while_others_come_and_go_on_its_port() {
        let (steady, sender) = (Sock::bound(SOCK_DGRAM, AT, &[SO_REUSEADDR]).unwrap(), udp("127.0.0.1:4001"));
        let churn = |address: &'static str| spawn(move || loop { drop([(); 20].map(|()| Sock::bound(SOCK_DGRAM, address, &[SO_REUSEADDR]).unwrap())) });
        let rewrite = || (1..c_int::MAX).for_each(|round: c_int| steady.set(SOL_SOCKET, SO_RCVBUF, 100_000 + round % 2).unwrap());
        let _others = [churn("127.0.1.1:4000"), churn("[::1]:4000"), spawn(rewrite)];
        sender.connect(AT).unwrap();
        (0..2000).for_each(|_| assert_eq!((sender.write(b"x"), steady.take()), (Ok(1), heard("x", "127.0.0.1:4001"))));
    }
}

bodies! { Contract:
    fn a_crowd_leaves_the_directory_empty() {
        drop(crowd(SOCK_DGRAM, SO_REUSEPORT, 100));
        assert_eq!(files(), [""; 0]);
    }
}
