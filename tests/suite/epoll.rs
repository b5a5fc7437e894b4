//! Epoll sets: their triggers, and sets that are nested, copied, shared or inherited.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use libc::*;
use testkit::*;

use crate::readiness::{assert_sleeps, woken};

const ENDED: c_int = EPOLLIN | EPOLLRDHUP;

bodies! { Linux:
    fn each_trigger_reports_a_close_as_often_as_it_should() {
        for (trigger, again) in [(0, ENDED), (EPOLLET, 0), (EPOLLONESHOT, 0)] {
            let (client, server) = pair();
            let set = Epoll::of(&client, ENDED | trigger);
            assert_eq!(woken(|| set.wait(5000), || drop(server)), ENDED);
            assert_eq!(set.wait(0), again);
            set.control(EPOLL_CTL_MOD, &client.0, ENDED | trigger, 7).unwrap();
            assert_eq!(set.wait(0), ENDED);
        }
    }

    fn a_paused_entry_keeps_its_trigger() {
        for (trigger, again) in [(0, EPOLLHUP), (EPOLLET, 0), (EPOLLONESHOT, 0)] {
            let (client, _) = pair();
            let set = Epoll::of(&client, trigger);
            assert_eq!([set.wait(20), set.wait(0)], [0, 0]);
            client.shutdown(SHUT_WR).unwrap();
            assert_eq!([set.wait(5000), set.wait(0)], [EPOLLHUP, again]);
        }
    }

    fn the_programs_own_descriptors_still_hang_up_whatever_their_data() {
        let (set, (own, _)) = (Epoll::default(), UnixStream::pair().unwrap());
        let closed: Vec<_> = (0..40).map(|_| pair().0).collect();
        closed.iter().for_each(|socket| set.control(EPOLL_CTL_ADD, &socket.0, EPOLLIN, 0).unwrap());
        set.control(EPOLL_CTL_ADD, &own, EPOLLIN, 0).unwrap();
        assert_eq!(set.wait_for(64, 0), [vec![(0, EPOLLIN); 40], vec![(0, EPOLLIN | EPOLLHUP)]].concat());
        let mut entry = pollfd { fd: own.as_raw_fd(), events: 0, revents: 0 };
        assert_eq!((unsafe { poll(&mut entry, 1, 0) }, entry.revents), (1, POLLHUP));
    }

    fn hidden_events_take_no_room_from_a_true_one() {
        let (set, (client, server)) = (Epoll::default(), pair());
        let paused: Vec<_> = (0..20).map(|_| pair().0).collect();
        paused.iter().for_each(|socket| set.control(EPOLL_CTL_ADD, &socket.0, 0, socket.fd() as u64).unwrap());
        set.control(EPOLL_CTL_ADD, &server.0, EPOLLIN, 1).and_then(|()| client.write(b"x")).unwrap();
        assert_eq!(set.wait_for(1, 0), [(1, EPOLLIN)]);
    }

    fn a_nested_set_is_readable_only_for_true_events_and_loses_none() {
        let ((paused, _), (client, server)) = (pair(), pair());
        let inner = Epoll::of(&paused, 0);
        let outer = Epoll::of(&inner.0, EPOLLIN);
        inner.control(EPOLL_CTL_ADD, &server.0, EPOLLIN | EPOLLET, 1).unwrap();
        assert_sleeps(|time| outer.wait(time));
        client.write(b"x").unwrap();
        assert_eq!((outer.wait(5000), inner.0.select(POLLIN, 0)), (EPOLLIN, POLLIN));
        assert_eq!((inner.wait_for(9, 0), outer.wait(0)), (vec![(1, EPOLLIN)], 0));
    }

    fn a_copy_of_a_set_is_the_same_set() {
        let (set, (client, _)) = (Epoll::default(), pair());
        Epoll(set.0.dup()).control(EPOLL_CTL_ADD, &client.0, ENDED, 1).unwrap();
        assert_eq!(set.wait(5000), ENDED);
    }

    fn a_set_that_is_shared_by_fork_follows_the_other_process() {
        let (client, _) = pair();
        let set = Epoll::of(&client, EPOLLIN);
        in_child(|| set.control(EPOLL_CTL_MOD, &client.0, 0, 7).unwrap());
        assert_sleeps(|time| set.wait(time));
        in_child(|| set.control(EPOLL_CTL_MOD, &client.0, ENDED, 8).unwrap());
        assert_eq!([set.wait_for(9, 0), set.wait_for(9, 0)], [[(8, ENDED)]; 2]);
    }

    fn a_set_that_is_kept_across_exec_is_understood() {
        if let Some(note) = after_exec() {
            let [set, client] = [0, 1].map(|at| Sock::of(note.split(' ').nth(at).unwrap().parse().unwrap()).unwrap());
            let set = Epoll(set);
            assert_sleeps(|time| set.wait(time));
            client.shutdown(SHUT_WR).unwrap();
            return assert_eq!([set.wait(5000), set.wait(0)], [EPOLLHUP; 2]);
        }
        let (client, _) = pair();
        let set = Epoll::of(&client, 0);
        assert_eq!(set.wait(20), 0);
        exec_again(&format!("{} {}", set.0.fd(), client.fd()));
    }

    fn a_datagram_socket_with_many_deaf_receivers_stays_writable() {
        let (sender, receivers) = (udp("127.0.0.1:0"), [(); 60].map(|()| udp("127.0.0.1:0")));
        let set = Epoll::of(&sender, EPOLLOUT);
        for receiver in receivers.iter().cycle().take(660) {
            assert_eq!((set.wait(5000), sender.poll(POLLOUT, 5000)), (EPOLLOUT, POLLOUT));
            sender.send_to(&[0; 1400], &receiver.local()).unwrap();
        }
    }
}
