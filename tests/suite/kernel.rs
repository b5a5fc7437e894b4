//! What the library assumes of Unix sockets, checked on the running kernel with no library loaded.

use std::os::fd::AsRawFd;

use libc::*;
use testkit::*;
use wire::kernel::{ASSUMPTIONS, Assumption, LEAST_QUEUE, WRITABLE_PART, WRITE_CHARGE};

fn at(path: &str) -> Vec<u8> {
    [&(AF_UNIX as u16).to_ne_bytes(), path.as_bytes()].concat()
}

fn named(kind: c_int, path: &str) -> Sock {
    let socket = Sock::new(AF_UNIX, kind | SOCK_NONBLOCK);
    socket.bind_raw(&at(path)).unwrap();
    socket
}

fn unix_pair(kind: c_int) -> (Sock, Sock) {
    let mut fds = [0; 2];
    assert_eq!(unsafe { socketpair(AF_UNIX, kind | SOCK_NONBLOCK, 0, fds.as_mut_ptr()) }, 0);
    fds.map(|fd| Sock::of(fd).unwrap()).into()
}

fn charge(socket: &Sock) -> usize {
    let mut count: c_int = 0;
    assert_eq!(unsafe { ioctl(socket.fd(), TIOCOUTQ, &mut count) }, 0);
    count as usize
}

fn listing(set: &Epoll) -> String {
    std::fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", set.0.fd())).unwrap()
}

fn check(assumption: Assumption, path: &str) {
    let (near, far) = unix_pair(SOCK_STREAM);
    let call = |kind| {
        let client = Sock::new(AF_UNIX, kind | SOCK_NONBLOCK);
        client.connect_raw(&at(path)).map(|()| client)
    };
    match assumption {
        Assumption::PacingRateHoldsAWord => {
            near.set_raw(SOL_SOCKET, SO_MAX_PACING_RATE, b"8 bytes!").unwrap();
            assert_eq!(
                (near.dup().get_raw(SOL_SOCKET, SO_MAX_PACING_RATE, 8), near.write(b"x")),
                (Ok(b"8 bytes!".into()), Ok(1))
            );
        }
        Assumption::FilterKeepsItsConstants => unsafe {
            let mut rules = [u32::MAX, 12345, u32::MAX].map(|k| sock_filter { code: BPF_RET as u16, jt: 0, jf: 0, k });
            let filter = sock_fprog { len: 3, filter: rules.as_mut_ptr() };
            assert_eq!(setsockopt(near.fd(), SOL_SOCKET, SO_ATTACH_FILTER, (&raw const filter).cast(), 16), 0);
            rules[1].k = 0;
            assert_eq!(
                (getsockopt(near.fd(), SOL_SOCKET, SO_GET_FILTER, rules.as_mut_ptr().cast(), &mut 3), rules[1].k),
                (0, 12345)
            );
        },
        Assumption::OpenFileLockKeepsItsLength => unsafe {
            let range = |l_len| flock { l_type: F_WRLCK as _, l_whence: 0, l_start: 1 << 61, l_len, l_pid: 0 };
            let (copy, mut found) = (near.dup(), range(1));
            assert_eq!(fcntl(near.fd(), F_OFD_SETLK, &range(1 << 58)), 0);
            drop(near);
            assert_eq!((fcntl(copy.fd(), F_GETLK, &mut found), found.l_len), (0, 1 << 58));
        },
        Assumption::WrongTypeTellsLife => {
            let server = named(SOCK_STREAM, path);
            assert_eq!(call(SOCK_DGRAM).err(), Some(EPROTOTYPE));
            drop(server);
            assert_eq!(call(SOCK_DGRAM).err(), Some(ECONNREFUSED));
        }
        Assumption::NameKeepsItsSpelling => {
            let (receiver, spelled) =
                (named(SOCK_DGRAM, path), format!("/{}/.//sender", path.rsplit_once('/').unwrap().0));
            named(SOCK_DGRAM, &spelled).send_to_raw(b"x", 0, &at(path)).unwrap();
            assert_eq!(receiver.take().unwrap().1, format!("{:?}", at(&(spelled + "\0"))));
        }
        Assumption::BacklogHoldsOneMore => {
            let server = named(SOCK_STREAM, path);
            assert_eq!(unsafe { listen(server.fd(), 2) }, 0);
            assert_eq!([(); 4].map(|()| call(SOCK_STREAM).err()), [None, None, None, Some(EAGAIN)]);
        }
        Assumption::CloseIsAHangUp => {
            drop(far);
            assert_eq!(near.poll(0, 0), POLLHUP);
        }
        Assumption::UnreadDataResets => {
            let server = named(SOCK_STREAM, path);
            let unaccepted = server.listen().and_then(|()| call(SOCK_STREAM)).unwrap();
            near.write(b"x").unwrap();
            drop((far, server));
            [near, unaccepted]
                .iter()
                .for_each(|it| assert_eq!((it.poll(0, 0), it.read(1)), (POLLERR | POLLHUP, Err(ECONNRESET))));
        }
        Assumption::WritesAreCharged => {
            near.write(b"x").unwrap();
            assert!((WRITE_CHARGE / 2..=WRITE_CHARGE * 2).contains(&charge(&near)), "{}", charge(&near));
        }
        Assumption::WritableBelowAQuarter => {
            let size = near.get(SOL_SOCKET, SO_SNDBUF).unwrap() as usize;
            while near.poll(POLLOUT, 0) != 0 {
                near.write(b"x").unwrap();
            }
            assert!(charge(&near).abs_diff(size / WRITABLE_PART) <= 2 * WRITE_CHARGE);
            while near.write(b"x").is_ok() {}
            assert!(charge(&near) >= size);
        }
        Assumption::QueueIsShort => {
            let (receiver, sender) = (named(SOCK_DGRAM, path), || Sock::new(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK));
            let sent = std::iter::from_fn(|| sender().send_to_raw(b"x", 0, &at(path)).ok()).take(100_000).count();
            assert!((LEAST_QUEUE..100_000).contains(&sent) && receiver.drain().len() == sent);
        }
        Assumption::PeekOffsetSkips => {
            let (sender, receiver) = unix_pair(SOCK_DGRAM);
            assert_eq!((sender.write(b""), sender.write(b"x"), receiver.recv(9, MSG_PEEK)), (Ok(0), Ok(1), Ok(vec![])));
            assert_eq!(
                receiver.set(SOL_SOCKET, SO_PEEK_OFF, 0).and_then(|()| receiver.recv(9, MSG_PEEK)),
                Ok(b"x".into())
            );
        }
        Assumption::EpollSeesTheLastClose => {
            let (set, copy) = (Epoll::of(&near, 0), near.dup());
            drop(near);
            assert!(listing(&set).contains("tfd:"));
            drop(copy);
            assert!(!listing(&set).contains("tfd:"));
        }
        Assumption::EpollListsItsEntries => {
            let words =
                listing(&Epoll::of(&near, EPOLLMSG | EPOLLRDBAND)).split_whitespace().collect::<Vec<_>>().join(" ");
            assert!(words.contains(&format!("tfd: {} events: 498 data: 7", near.fd())), "{words}");
        }
        Assumption::UpperHalvesAreIgnored => {
            let marked = |low: c_int| c_long::from(low) | 0x5357_5200 << 32;
            assert_eq!(
                unsafe {
                    syscall(SYS_sendto, marked(near.0.as_raw_fd()), c"x".as_ptr(), 1_usize, 0_usize, 0_usize, 0_usize)
                },
                1
            );
            assert_eq!(
                unsafe { syscall(SYS_read, far.fd(), [0_u8].as_mut_ptr(), 1_usize, 0_usize, 0_usize, marked(0)) },
                1
            );
        }
    }
}

#[test]
fn each_assumption_holds() {
    if !body::is_inside() {
        // In a process of its own, where no other test's fork can keep a socket open.
        return assert!(
            succeed(&mut body::rerun(World::default().plain(std::env::current_exe().unwrap()))).contains("1 passed")
        );
    }
    for &assumption in ASSUMPTIONS {
        println!("{assumption:?}");
        check(assumption, World::default().path("socket").to_str().unwrap());
    }
}
