//! The departures from Linux that are kept from the C original, and `SOCKET_WRAPPER_QUIRKS`.

use libc::*;
use testkit::*;

/// What each of the calls that the variable governs gives.
fn outcomes() -> [Outcome<()>; 4] {
    let (_servers, datagrams) = ([listener("127.0.0.1:7"), listener("[::1]:7")], Sock::new(AF_INET, SOCK_DGRAM));
    let (short, whole) = (Sock::new(AF_INET6, SOCK_STREAM), encode("[::1]:7"));
    [
        datagrams.connect("127.0.0.1:9").and_then(|()| datagrams.write(b"x")).map(drop),
        Sock::new(AF_INET6, SOCK_STREAM).connect("127.0.0.1:7"),
        datagrams.set(AF_INET, SO_REUSEADDR, 1),
        short.connect_raw(&whole[..16]),
    ]
}

bodies! { Linux:
    fn none_gives_what_linux_does() {
        set("QUIRKS", "none");
        assert_eq!(outcomes(), [Ok(()), Err(EINVAL), Err(ENOPROTOOPT), Err(EINVAL)]);
    }
}

bodies! { Contract:
    fn two_hold_by_default_and_all_on_request() {
        assert_eq!(outcomes(), [Err(ECONNREFUSED), Ok(()), Err(ENOPROTOOPT), Err(EINVAL)]);
        set("QUIRKS", "all");
        assert_eq!(outcomes(), [Err(ECONNREFUSED), Ok(()), Ok(()), Ok(())]);
    }

    fn level_one_says_what_all_would_let_through() {
        let lines = complaints(|| (set("DEBUGLEVEL", "1"), _ = outcomes()).0);
        assert!(lines.len() == 2 && lines.iter().all(|line| line.starts_with("SWRAP_WARN") && line.contains("QUIRKS=all")), "{lines:?}");
    }

    fn a_bad_value_is_named_and_the_default_ones_hold() {
        let lines = complaints(|| (set("QUIRKS", "some"), assert_eq!(outcomes()[0], Err(ECONNREFUSED))).0);
        assert!(lines.len() == 1 && lines[0].contains("SOCKET_WRAPPER_QUIRKS=some"), "{lines:?}");
    }
}
