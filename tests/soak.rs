//! 254 hosts exchange checked TCP and UDP into one capture while they are killed and restarted on the same ports.
//!
//! `SWRAP_SECONDS` sets for how long.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use libc::*;
use testkit::*;

const HOSTS: usize = 254;
/// These are never killed, so that growth can show in them.
const SURVIVORS: usize = 8;
/// Nothing takes this long unless it hangs.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A message is a seed and then the bytes that follow from it, so any part of its front can be checked.
fn message(seed: u64, len: usize) -> Vec<u8> {
    [seed.to_le_bytes().to_vec(), Random(seed).bytes(len)].concat()
}

fn assert_intact(data: &[u8]) {
    if let Some((seed, rest)) = data.split_first_chunk() {
        assert!(message(u64::from_le_bytes(*seed), rest.len()) == data, "corrupt data");
    }
}

fn with_timeout(socket: Sock, limit: Duration) -> Sock {
    let time = [limit.as_secs().to_ne_bytes(), u64::from(limit.subsec_micros()).to_ne_bytes()].concat();
    socket.set_raw(SOL_SOCKET, SO_RCVTIMEO, &time).unwrap();
    socket
}

/// Reads until the peer finishes or is killed.
fn read_to_end(socket: &Sock) -> Vec<u8> {
    let mut data = Vec::new();
    loop {
        match socket.read(1 << 14) {
            Ok(part) if !part.is_empty() => data.extend(part),
            Ok(_) | Err(ECONNRESET) => return data,
            Err(errno) => panic!("a read hung or failed: errno {errno}"),
        }
    }
}

fn serve_streams(server: &Sock) -> ! {
    loop {
        let connection = with_timeout(server.accept().unwrap().0, TIMEOUT);
        let data = read_to_end(&connection);
        assert_intact(&data);
        let _ = connection.send(&data, MSG_NOSIGNAL);
    }
}

fn serve_datagrams(socket: &Sock) -> ! {
    loop {
        let request = socket.receive_message(2048, 0, 0).unwrap();
        assert_intact(&request.data);
        socket.send_to(&request.data, &request.from).unwrap();
    }
}

/// One exchange of each kind with another host. A survivor must answer in full.
fn call(random: &mut Random) {
    let peer = 1 + random.below(HOSTS);
    let address = if peer.is_multiple_of(2) && random.one_in(2) {
        format!("[fd00::5357:5f{peer:02x}]:7")
    } else {
        format!("127.0.0.{peer}:7")
    };
    let len = random.pick(&[10, 100, 100, 1000, 1000, 3000, 20_000]);
    let request = message(random.word(), len);
    let reply = dial(&address).inspect_err(|&errno| assert_eq!(errno, ECONNREFUSED)).map(|socket| {
        let _ = socket.send(&request, MSG_NOSIGNAL).and_then(|_| socket.shutdown(SHUT_WR));
        read_to_end(&with_timeout(socket, TIMEOUT))
    });
    assert!(
        reply.as_ref().is_ok_and(|reply| *reply == request)
            || peer > SURVIVORS && request.starts_with(&reply.unwrap_or_default())
    );

    let socket = with_timeout(
        Sock::like(&address, SOCK_DGRAM),
        if peer > SURVIVORS { Duration::from_millis(100) } else { TIMEOUT },
    );
    let burst: Vec<_> = (0..random.pick(&[1, 1, 1, 2, 20])).map(|_| message(random.word(), 50)).collect();
    burst.iter().for_each(|datagram| _ = socket.send_to(datagram, &address).unwrap());
    for datagram in &burst {
        match socket.read(2048) {
            Ok(reply) if peer > SURVIVORS => assert_intact(&reply),
            Err(EAGAIN) if peer > SURVIVORS => break,
            reply => assert_eq!(reply.as_ref(), Ok(datagram)),
        }
    }
}

fn start(host: usize, seed: u64, calls: &'static AtomicU64) -> Child {
    holding(move || {
        std::panic::set_hook(Box::new(move |panic| {
            eprintln!("host {host}: {panic}");
            unsafe { _exit(1) }
        }));
        become_host(host as u8);
        let wildcard = if host.is_multiple_of(2) { "[::]:7" } else { "0.0.0.0:7" };
        let (server, datagrams) = (listener(wildcard), udp(wildcard));
        thread::spawn(move || serve_streams(&server));
        thread::spawn(move || serve_datagrams(&datagrams));
        thread::spawn(move || {
            let random = &mut Random(seed);
            loop {
                sleep(Duration::from_millis(random.below(1000) as u64));
                call(random);
                calls.fetch_add(1, Relaxed);
            }
        });
    })
}

fn shared_counters() -> &'static [AtomicU64; HOSTS] {
    let (access, flags) = (PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS);
    unsafe { &*mmap(std::ptr::null_mut(), 8 * HOSTS, access, flags, -1, 0).cast() }
}

fn soak(duration: Duration) -> String {
    set("PCAP_FILE", "soak.pcap");
    let (random, calls) = (&mut Random(6), shared_counters());
    let mut hosts: Vec<_> = (0..HOSTS).map(|index| Some(start(index + 1, random.word(), &calls[index]))).collect();
    let (mut kills, mut most_files) = (0, 0);
    let mut abuse = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end {
            let index = SURVIVORS + random.below(HOSTS - SURVIVORS);
            assert_eq!(hosts[index].take().unwrap().kill(), SIGKILL, "host {} had failed", index + 1);
            hosts[index] = Some(start(index + 1, random.word(), &calls[index]));
            (kills, most_files) = (kills + 1, most_files.max(files().len()));
            sleep(Duration::from_millis(20));
        }
        hosts.iter().take(SURVIVORS).flatten().map(|host| usage(host.0)).collect::<Vec<_>>()
    };
    let (early, late) = (abuse(duration / 4), abuse(duration * 3 / 4));
    assert!(
        early.iter().zip(&late).all(|(early, late)| late.0 <= early.0 + 2 && late.1 <= early.1 + 1024),
        "{early:?} became {late:?}"
    );
    assert!(most_files < 5 * HOSTS, "{most_files} files");

    let (counts, deadline) = (calls.each_ref().map(|calls| calls.load(Relaxed)), Instant::now() + TIMEOUT);
    while calls.iter().zip(counts).any(|(calls, count)| calls.load(Relaxed) == count) {
        assert!(Instant::now() < deadline, "a host hangs");
        sleep(Duration::from_millis(50));
    }
    // Stopped together first, since the others would rightly fail once a survivor is gone.
    hosts.iter().flatten().for_each(|host| _ = unsafe { kill(host.0, SIGSTOP) });
    assert!(hosts.into_iter().flatten().all(|host| host.kill() == SIGKILL), "a host had failed");
    for host in 1..=HOSTS {
        become_host(host as u8);
        drop((listener("[::]:7"), udp("[::]:7")));
    }
    udp("127.0.0.1:7").send_to(b"the end", "127.0.0.1:9").unwrap();
    let (mut packets, mut last) = (0, Vec::new());
    capture::for_each("soak.pcap", |packet| (packets, last) = (packets + 1, packet.payload));
    assert_eq!(last, b"the end");
    let exchanges: u64 = counts.iter().sum();
    format!(
        "{exchanges} exchanges, {kills} kills, {packets} packets, at most {most_files} files; (descriptors, KiB) {early:?} then {late:?}"
    )
}

#[test]
fn the_network_outlasts_constant_killing() {
    if body::is_inside() {
        return println!("\n{}", soak(Duration::from_secs(setting("SWRAP_SECONDS", 5))));
    }
    if can_isolate() {
        let world = World::default();
        let report = succeed(&mut body::rerun(world.under_library(std::env::current_exe().unwrap())));
        println!("{}", report.lines().find(|line| line.contains("exchanges")).unwrap());
    }
}
