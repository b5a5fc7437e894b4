//! Processes of format 1, built from the commit that released it, and of today's, in one directory and one capture.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use libc::*;
use testkit::*;

const FORMAT_1: &str = "22bfb5f";
const BURST: usize = 150;

/// `None`, with a notice, outside a clone that has the commit.
fn old_library() -> Option<PathBuf> {
    let (tree, git) = (release().with_file_name("format-1"), || Command::new("git"));
    if !git().args(["cat-file", "-e", FORMAT_1]).current_dir(project()).status().is_ok_and(|status| status.success()) {
        skip(&format!("no commit {FORMAT_1} here"), "the test of format 1");
        return None;
    }
    std::fs::create_dir_all(&tree).unwrap();
    let unpack = format!("test -f Cargo.toml || git -C \"$0\" archive {FORMAT_1} | tar x");
    succeed(Command::new("sh").args(["-c", &unpack]).arg(project()).current_dir(&tree));
    succeed(
        Command::new(env!("CARGO"))
            .args(["build", "--release", "--locked", "--target-dir", "target"])
            .current_dir(&tree),
    );
    Some(tree.join("target/release/libsocket_wrapper.so"))
}

fn tell(socket: &Sock) {
    socket.write(b"!").and_then(|_| socket.read(1)).unwrap();
}

fn receive_burst(socket: &Sock) -> String {
    let messages = [(); BURST].map(|()| socket.receive_message(9, 0, 0).unwrap());
    assert!(messages.iter().zip(0..).all(|(message, number)| message.data == [number]));
    messages[0].from.clone()
}

fn send_burst(socket: &Sock, to: &str) {
    (0..BURST).for_each(|number| assert_eq!(socket.send_to(&[number as u8], to), Ok(1)));
}

fn serve() {
    let _crowd = [(); 30].map(|()| Sock::bound(SOCK_DGRAM, "[::]:53", &[SO_REUSEADDR]).unwrap());
    let (datagrams, server) = (Sock::bound(SOCK_DGRAM, "[::]:53", &[SO_REUSEADDR]).unwrap(), listener("[::]:7"));
    let (connection, from) = server.accept().unwrap();
    assert!(from.starts_with("[::ffff:127.0.0.20]:"), "{from}");
    for _ in 0..2 {
        tell(&connection);
        send_burst(&datagrams, &receive_burst(&datagrams));
        tell(&connection);
    }
    connection.read(1).unwrap();
    assert_eq!(_crowd[29].take().map(|it| it.0), Err(EAGAIN));
    connection.abort_on_close(true).unwrap();
}

fn call() {
    let connection = std::iter::repeat_with(|| dial("127.0.0.10:7")).find_map(Result::ok).unwrap();
    let datagrams = udp("0.0.0.0:54");
    assert_eq!(Sock::bound(SOCK_DGRAM, "127.0.0.10:53", &[]).err(), Some(EADDRINUSE));
    for _ in 0..2 {
        connection.read(1).unwrap();
        send_burst(&datagrams, "127.0.0.10:53");
        connection.write(b"?").and_then(|_| connection.read(1)).unwrap();
        assert_eq!(receive_burst(&datagrams), "127.0.0.10:53");
        connection.write(b"?").unwrap();
    }
    // A newcomer to the other format's crowd is found as the newest.
    let newest = Sock::bound(SOCK_DGRAM, "127.0.0.10:53", &[SO_REUSEADDR]).unwrap();
    assert_eq!(datagrams.send_to(b"x", "127.0.0.10:53").and_then(|_| newest.take()), heard("x", "127.0.0.20:54"));
    assert_eq!((connection.write(b"."), connection.read(1)), (Ok(1), Err(ECONNRESET)));
}

/// Runs the two parts under the libraries that are named in `note`, into one capture.
fn direct(note: &str) {
    let start = |(role, library, host)| {
        let mut command = body::rerun(Command::new(std::env::current_exe().unwrap()));
        command.env("SWRAP_TEST_NOTE", role).env("LD_PRELOAD", library).env("SOCKET_WRAPPER_DEFAULT_IFACE", host);
        command.env("SOCKET_WRAPPER_PCAP_FILE", "p").stdout(Stdio::null()).spawn().unwrap()
    };
    let (serving, calling) = note.split_once('\n').unwrap();
    [("serve", serving, "10"), ("call", calling, "20")]
        .map(start)
        .iter_mut()
        .for_each(|part| assert!(part.wait().unwrap().success()));
}

#[test]
fn they_talk_to_each_other_and_append_to_one_capture() {
    if body::is_inside() {
        unsafe { alarm(60) };
        return match after_exec().unwrap().as_str() {
            "serve" => serve(),
            "call" => call(),
            libraries => direct(libraries),
        };
    }
    let (Some(old), new, world) = (old_library(), library(), World::default()) else { return };
    for (round, (serving, calling)) in [(&old, &old), (&old, &new), (&new, &old), (&new, &new)].into_iter().enumerate()
    {
        let mut command = body::rerun(world.under_library(std::env::current_exe().unwrap()));
        succeed(command.env("SWRAP_TEST_NOTE", format!("{}\n{}", serving.display(), calling.display())));
        let packets = capture::read(world.path("p"));
        assert_eq!(capture::payload_to(&packets, 7), b"????.".repeat(round + 1), "round {round}");
        assert_eq!(capture::payload_to(&packets, 54).len(), 2 * BURST * (round + 1), "round {round}");
    }
}
