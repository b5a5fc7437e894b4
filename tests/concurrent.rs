//! Seeded threads connect, accept, wait in each of the three ways, copy, close and reuse numbers, with checked data and
//! descriptors of their own, while other processes are stopped and killed. The kernel and the library must both pass.
//!
//! `SWRAP_SECONDS` sets for how long each runs, and `SWRAP_SEED` the choices. `SWRAP_TEST_RELEASE` names another build.

use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use libc::*;
use parking_lot::Mutex;
use testkit::*;

const ECHO: &str = "127.0.0.1:7000";
/// Its backlog is nearly always full, so connects to it stay pending.
const CROWDED: &str = "127.0.0.1:7001";
/// Nothing takes this many milliseconds unless it hangs.
const HANG: c_int = 30_000;
/// A stopped neighbour may not hold a call up for this long.
const HELD_UP: Duration = Duration::from_millis(1900);

static END: LazyLock<Instant> = LazyLock::new(|| Instant::now() + Duration::from_secs(setting("SWRAP_SECONDS", 5)));

/// Runs `step` in so many threads until the time is up.
fn repeat(name: &'static str, threads: u64, step: impl Fn(&mut Random) + Sync) {
    let steps = AtomicU64::new(0);
    thread::scope(|scope| {
        for index in 0..threads {
            let mut random = Random(setting("SWRAP_SEED", 0) << 16 | (name.len() as u64) << 8 | index);
            let (step, steps) = (&step, &steps);
            scope.spawn(move || {
                while Instant::now() < *END {
                    step(&mut random);
                    steps.fetch_add(1, SeqCst);
                }
            });
        }
    });
    assert!(steps.load(SeqCst) > 0, "{name} never ran");
    eprintln!("{name}: {} steps", steps.load(SeqCst));
}

/// Waits for `wanted` in one of the three ways, and tells whether anything came.
fn wait(random: &mut Random, socket: &Sock, wanted: i16, milliseconds: c_int) -> bool {
    match random.below(3) {
        0 if socket.fd() < FD_SETSIZE as c_int => socket.select(wanted, milliseconds.into()) != 0,
        1 => Epoll::of(socket, c_int::from(wanted) | random.pick(&[0, EPOLLET, EPOLLONESHOT])).wait(milliseconds) != 0,
        _ => socket.poll(wanted, milliseconds) != 0,
    }
}

fn begin_connect(address: &str) -> Sock {
    let socket = Sock::new(AF_INET, SOCK_STREAM | SOCK_NONBLOCK);
    assert!(matches!(socket.connect(address), Ok(()) | Err(EINPROGRESS)));
    socket
}

struct Connection {
    socket: Sock,
    /// A thread has this connection's event in hand.
    busy: AtomicBool,
    unsent: Mutex<Vec<u8>>,
}

/// An echo server whose threads share one set of one-shot entries. An entry's data is never used again.
struct Server {
    listener: Sock,
    set: Epoll,
    connections: Mutex<HashMap<u64, Arc<Connection>>>,
    last_key: AtomicU64,
}

impl Server {
    fn new() -> Self {
        let server =
            Self { listener: listener(ECHO), set: Epoll::default(), connections: Mutex::default(), last_key: 0.into() };
        server.listener.set_blocking(false);
        server.set.control(EPOLL_CTL_ADD, &server.listener.0, EPOLLIN, 0).unwrap();
        server
    }

    fn turn(&self, random: &mut Random) {
        for (key, _) in self.set.wait_for(1 + random.below(8), random.pick(&[0, 1, 100])) {
            if key == 0 { self.accept() } else { self.serve(key) }
        }
    }

    fn accept(&self) {
        let Ok((socket, _)) = self.listener.accept() else { return };
        socket.set_blocking(false);
        let key = self.last_key.fetch_add(1, SeqCst) + 1;
        let connection = Arc::new(Connection { socket, busy: false.into(), unsent: Mutex::default() });
        self.connections.lock().insert(key, connection.clone());
        self.set.control(EPOLL_CTL_ADD, &connection.socket.0, EPOLLIN | EPOLLONESHOT, key).unwrap();
    }

    fn serve(&self, key: u64) {
        let connection = self.connections.lock().get(&key).cloned().expect("a one-shot event came after the close");
        assert!(!connection.busy.swap(true, SeqCst), "a one-shot event went to two threads");
        let mut unsent = connection.unsent.lock();
        match connection.socket.read(1 << 18) {
            Ok(data) if data.is_empty() => return drop(self.connections.lock().remove(&key)),
            Ok(data) => unsent.extend(data),
            Err(errno) => assert_eq!(errno, EAGAIN),
        }
        // Small steps leave the socket writable to TCP, and often not to the Unix socket underneath.
        match connection.socket.send(&unsent[..unsent.len().min(1 << 16)], MSG_NOSIGNAL) {
            Ok(len) => drop(unsent.drain(..len)),
            Err(errno) => assert_eq!(errno, EAGAIN),
        }
        let wanted = EPOLLIN | EPOLLONESHOT | if unsent.is_empty() { 0 } else { EPOLLOUT };
        drop(unsent);
        connection.busy.store(false, SeqCst);
        self.set.control(EPOLL_CTL_MOD, &connection.socket.0, wanted, key).unwrap();
    }
}

/// Sends a message to the echo server, and checks what comes back. The socket moves to other numbers on the way.
fn exchange(random: &mut Random) {
    let len = random.pick(&[1, 100, 100, 5000, 5000, 100_000, 100_000, 1_500_000]);
    let message = random.bytes(len);
    let mut socket = begin_connect(ECHO);
    let (mut sent, mut echoed) = (0, Vec::new());
    while echoed.len() < len {
        if random.one_in(8) {
            socket = socket.dup();
        }
        let wanted = if sent < len { POLLOUT } else { POLLIN };
        assert!(wait(random, &socket, wanted, HANG), "no event {wanted} at {sent} and {} of {len}", echoed.len());
        if sent < len {
            sent += socket.send(&message[sent..], MSG_NOSIGNAL).expect("a send after its event");
            sleep(Duration::from_millis(if sent == len && len > 1_000_000 { 5 } else { 0 }));
        } else {
            let part = socket.read(1 << 16).expect("a read after its event");
            assert!(!part.is_empty(), "the stream ended early");
            echoed.extend(part);
        }
    }
    assert!(echoed == message, "corrupt data");
}

fn call_and_give_up(random: &mut Random) {
    let socket = begin_connect(CROWDED);
    let milliseconds = random.below(10) as c_int;
    wait(random, &socket, POLLOUT, milliseconds);
    assert_eq!(socket.get(SOL_SOCKET, SO_ERROR), Ok(0), "a pending connect failed");
}

/// Uses descriptors that are none of the library's business, at numbers that sockets have just had.
fn use_own_descriptors(random: &mut Random) {
    let (one, other) = UnixStream::pair().unwrap();
    let (one, other) = (Sock(one.into()), Sock(other.into()));
    let set = Epoll::of(&other, EPOLLIN);
    let (reader, _writer) = std::io::pipe().unwrap();
    let mut idle = pollfd { fd: reader.as_raw_fd(), events: POLLIN, revents: 0 };
    assert_eq!(unsafe { poll(&mut idle, 1, random.below(3) as c_int) }, 0);
    assert_eq!(set.wait(0), 0, "an event on a Unix socket of the program's own");
    let message = random.bytes(20);
    assert_eq!(one.send(&message, MSG_NOSIGNAL), Ok(20), "a Unix socket of the program's own was disturbed");
    assert_eq!((set.wait(HANG), other.read(99)), (EPOLLIN, Ok(message)));
}

/// Takes a port, uses it and gives it back.
fn use_port(random: &mut Random, port: usize) {
    let address = format!("127.0.0.1:{port}");
    let socket = udp(&address);
    for _ in 0..random.below(30) {
        let message = random.bytes(50);
        socket.send_to(&message, &address).unwrap();
        assert_eq!(socket.read(99), Ok(message));
    }
    drop(try_listener(&address, &[SO_REUSEADDR]).unwrap());
}

/// Runs in a process of its own, so that its children have no other thread's locks. It stops and kills them.
fn disturb_neighbours() {
    let neighbour = || {
        spawn(|| {
            let mut random = Random(1);
            loop {
                use_port(&mut random, 7002);
            }
        })
    };
    let mut random = Random(setting("SWRAP_SEED", 0));
    let mut busy = neighbour();
    while Instant::now() < *END {
        sleep(Duration::from_millis(random.below(20) as u64));
        let mut status = 0;
        assert!(unsafe { kill(busy.0, SIGSTOP) == 0 && waitpid(busy.0, &mut status, WUNTRACED) == busy.0 });
        assert!(WIFSTOPPED(status), "a neighbour has failed");
        let begun = Instant::now();
        use_port(&mut random, 7003);
        assert!(begun.elapsed() < HELD_UP, "a stopped process held this one up for {:?}", begun.elapsed());
        if random.one_in(4) {
            busy.kill();
            busy = neighbour();
        } else {
            unsafe { kill(busy.0, SIGCONT) };
        }
    }
}

fn run_all() {
    unsafe { alarm(setting("SWRAP_SECONDS", 5) as u32 + 100) };
    // The first failure ends the run, since the other threads would wait for the one that has failed.
    std::panic::set_hook(Box::new(|failure| {
        eprintln!("{failure}");
        unsafe { _exit(1) }
    }));
    LazyLock::force(&END);
    let neighbours = spawn(disturb_neighbours);
    let server = Server::new();
    let crowded = Sock::bound(SOCK_STREAM | SOCK_NONBLOCK, CROWDED, &[]).unwrap();
    assert_eq!(unsafe { listen(crowded.fd(), 1) }, 0);
    let clients_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for index in 0..4 {
            let (server, clients_done) = (&server, &clients_done);
            scope.spawn(move || {
                let mut random = Random(setting("SWRAP_SEED", 0) ^ index);
                while !clients_done.load(SeqCst) {
                    server.turn(&mut random);
                }
            });
        }
        scope.spawn(|| repeat("pending connects", 6, call_and_give_up));
        scope.spawn(|| repeat("own descriptors", 4, use_own_descriptors));
        scope.spawn(|| repeat("slow accepts", 1, |_| sleep(Duration::from_millis(crowded.accept().map_or(1, |_| 2)))));
        repeat("exchanges", 4, exchange);
        clients_done.store(true, SeqCst);
    });
    assert_eq!(neighbours.wait(), 0);
}

fn passes(command: std::process::Command) {
    assert!(body::rerun(command).status().unwrap().success());
}

#[test]
fn the_kernel_is_exact_under_threads() {
    if body::is_inside() {
        run_all();
    } else if can_isolate() {
        passes(World::default().on_kernel(std::env::current_exe().unwrap()));
    }
}

#[test]
fn the_library_is_exact_under_threads() {
    if body::is_inside() {
        run_all();
    } else {
        passes(World::default().under_library(std::env::current_exe().unwrap()));
    }
}
