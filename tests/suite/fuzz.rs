//! Seeded garbage through the library's front door. The parsers behind it have property tests in `crates/wire`.

use std::os::unix::ffi::OsStringExt;

use libc::*;
use testkit::*;

/// Mostly a valid value with a few bytes changed, since pure noise seldom gets past the first check.
fn mutate(random: &mut Random, valid: &[u8]) -> Vec<u8> {
    let mut bytes = valid.to_vec();
    let len = if random.one_in(3) { random.below(300) } else { bytes.len() };
    bytes.resize_with(len, || random.word() as u8);
    for _ in 0..random.below(3).min(len) {
        bytes[random.below(len)] = random.word() as u8;
    }
    bytes
}

fn assert_still_works() {
    let (client, server) = pair();
    assert_eq!((client.write(b"x"), server.read(9)), (Ok(1), Ok(b"x".into())));
}

bodies! { Isolated:
    fn garbage_arguments_never_crash() {
        set("PCAP_FILE", "p");
        let random = &mut Random(setting("SWRAP_SEED", 4));
        let addresses =
            ["127.0.0.1:7", "0.0.0.0:7", "[::1]:7", "[::]:7", "239.1.2.3:7", "[ff02::1]:7", "255.255.255.255:7"]
                .map(encode);
        let levels = [SOL_SOCKET, IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, IPPROTO_UDP];
        let mut succeeded = 0;
        for _ in 0..setting("SWRAP_SEQUENCES", 1000) {
            let socket =
                Sock::new(random.pick(&[AF_INET, AF_INET6]), random.pick(&[SOCK_STREAM, SOCK_DGRAM]) | SOCK_NONBLOCK);
            for _ in 0..20 {
                let (address, value) =
                    (random.pick(&addresses), random.pick(&[&[1, 0, 0, 0][..], &[239, 1, 2, 3, 0, 0, 0, 0], &[0; 20]]));
                let (address, value) = (mutate(random, &address), mutate(random, value));
                let (level, name, flags) =
                    (random.pick(&levels), random.below(110) as c_int, (1 << random.below(32)) as c_int);
                let result = match random.below(7) {
                    0 => socket.bind_raw(&address),
                    1 => socket.connect_raw(&address),
                    2 => socket.get_raw(level, name, random.below(300)).map(drop),
                    3 => socket.send_message(&value, flags, &address, &[(level, name, value.clone())]).map(drop),
                    4 => socket.receive_message(random.below(9), flags, random.below(64)).map(drop),
                    5 => socket.send_to_raw(&value, flags, &address).map(drop),
                    _ => socket.set_raw(level, name, &value),
                };
                succeeded += usize::from(result.is_ok());
            }
        }
        assert!(succeeded > 100);
        assert_still_works();
        capture::for_each("p", drop);
    }

    fn garbage_variables_never_crash() {
        let random = &mut Random(setting("SWRAP_SEED", 5));
        let valid = [
            ("DEFAULT_IFACE", "10"),
            ("MTU", "1500"),
            ("MAX_SOCKETS", "99"),
            ("DEBUGLEVEL", "0"),
            ("ANY_ADDRESS", "1"),
            ("IPV4_NETWORK", "127.0.0.0"),
            ("DIR", "net"),
        ];
        let lines = complaints(|| {
            for (name, good) in valid.repeat(60) {
                let garbage =
                    mutate(random, good.as_bytes()).into_iter().filter(|byte| !b"\0/".contains(byte)).collect();
                set(name, std::ffi::OsString::from_vec(garbage));
                let _ = Sock::of(unsafe { socket(AF_INET, SOCK_DGRAM, 0) });
                set(name, good);
            }
            assert_still_works();
        });
        assert!(lines.len() > 100 && lines.iter().all(|line| line.starts_with("SWRAP_")), "{lines:?}");
    }
}
