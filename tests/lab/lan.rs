//! Hosts that are machines, and the views of them.

use std::ffi::CStr;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, ToSocketAddrs};
use std::process::{Command, Stdio};

use libc::*;
use testkit::lab::{command, swrap};
use testkit::*;

fn resolve(name: &str) -> Vec<String> {
    let mut all: Vec<_> =
        (name, 0).to_socket_addrs().into_iter().flatten().map(|found| found.ip().to_string()).collect();
    all.sort();
    all
}

fn name_of(address: &str) -> String {
    let (address, mut name) = (encode(address), [0; 256]);
    let (start, len) = (address.as_ptr().cast(), address.len() as u32);
    assert_eq!(unsafe { getnameinfo(start, len, name.as_mut_ptr(), 256, std::ptr::null_mut(), 0, NI_NAMEREQD) }, 0);
    unsafe { CStr::from_ptr(name.as_ptr()) }.to_str().unwrap().into()
}

/// Each interface's name with each of its addresses.
fn interfaces() -> Vec<String> {
    let mut first = std::ptr::null_mut();
    assert_eq!(unsafe { getifaddrs(&mut first) }, 0);
    let all = std::iter::successors(unsafe { first.as_ref() }, |entry| unsafe { entry.ifa_next.as_ref() });
    let describe = |entry: &ifaddrs| unsafe {
        let len = [(AF_INET, 16), (AF_INET6, 28)].iter().find(|it| it.0 == (*entry.ifa_addr).sa_family.into())?.1;
        let address: SocketAddr = decode(std::slice::from_raw_parts(entry.ifa_addr.cast(), len)).parse().unwrap();
        Some(format!("{} {}", CStr::from_ptr(entry.ifa_name).to_str().unwrap(), address.ip()))
    };
    all.filter_map(describe).collect()
}

fn squeezed(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The lines of a file as a C program or Java reads them.
fn lines_of(path: &CStr) -> Vec<String> {
    let (file, mut text) = (unsafe { fopen(path.as_ptr(), c"r".as_ptr()) }, [0_u8; 4096]);
    assert!(!file.is_null(), "{path:?}");
    let len = unsafe { fread(text.as_mut_ptr().cast(), 1, text.len(), file) };
    unsafe { fclose(file) };
    String::from_utf8_lossy(&text[..len]).lines().map(squeezed).collect()
}

bodies! { Lan:
    fn the_files_of_proc_net_describe_the_host() {
        let addresses = ["00000000000000000000000000000001 01 80 10 80 lo", "fd000000000000000000000053575f01 02 40 00 80 eth0"];
        assert_eq!(lines_of(c"/proc/net/if_inet6"), addresses);
        assert_eq!(lines_of(c"/proc/self/net/route")[1..], [
            "eth0 00000000 0100000A 0003 0 0 0 00000000 0 0 0",
            "eth0 0000000A 00000000 0001 0 0 0 000000FF 0 0 0"
        ]);
        assert!(lines_of(c"/proc/net/dev")[3].starts_with("eth0: 0"));
        let _server = listener("127.0.0.1:7");
        assert!(lines_of(c"/proc/net/tcp")[1].starts_with("0: 0100007F:0007 00000000:0000 0A"));
        assert_eq!(lines_of(c"/proc/net/udp").len(), 1);
        assert!(lines_of(c"/proc/net/unix")[0].starts_with("Num"));
        assert!(unsafe { fopen(c"/proc/net/if_inet6_and_much_more".as_ptr(), c"r".as_ptr()) }.is_null());
    }

    fn each_host_has_its_own_loopback_and_can_bind_no_other_hosts_address() {
        for (loopback, wildcard, ten, eleven) in [
            ("127.0.0.1:7", "0.0.0.0:7", "10.53.57.10:7", "10.53.57.11:7"),
            ("[::1]:7", "[::]:7", "[fd00::5357:5f0a]:7", "[fd00::5357:5f0b]:7"),
        ] {
            become_host(10);
            let private = listener(loopback);
            assert_eq!(try_listener(eleven, &[]).err(), Some(EADDRNOTAVAIL));
            become_host(11);
            let open = listener(wildcard);
            assert_eq!(dial(ten).err(), Some(ECONNREFUSED));
            assert_eq!(dial(loopback).unwrap().local(), open.accept().unwrap().1);
            become_host(10);
            assert_eq!(dial(loopback).unwrap().local(), private.accept().unwrap().1);
            assert_eq!(dial(eleven).unwrap().local(), open.accept().unwrap().1);
            become_host(12);
            assert_eq!(dial(loopback).err(), Some(ECONNREFUSED));
        }
    }

    fn a_namespace_of_the_programs_own_has_the_kernels_interfaces() {
        let has_eth0 = || std::fs::read_to_string("/proc/net/dev").unwrap().contains("eth0");
        assert!(has_eth0());
        in_child(|| assert!(unsafe { libc::unshare(libc::CLONE_NEWNET) } == 0 && !has_eth0()));
    }

    fn a_host_has_two_interfaces() {
        assert_eq!(interfaces(), ["lo 127.0.0.1", "eth0 10.53.57.1", "lo ::1", "eth0 fd00::5357:5f01"]);
        assert_eq!([c"lo", c"eth0", c"eth1"].map(|name| unsafe { if_nametoindex(name.as_ptr()) }), [1, 2, 0]);
    }

    fn names_are_given_once_and_resolve_through_glibc() {
        assert_eq!(command("run --host 10 --name db -- uname -n") + &command("run --host 11 -- uname -n"), "db\nhost11\n");
        assert_eq!([resolve("DB"), resolve("host10")], [["10.53.57.10", "fd00::5357:5f0a"]; 2]);
        assert_eq!([name_of("10.53.57.10:0"), name_of("[fd00::5357:5f0b]:0")], ["db", "host11"]);
        assert!(resolve("nobody.example").is_empty());
        for name in ["DB", "host10", "a b", "-a", "10.0.0.1", "localhost"] {
            let refused = Command::new(swrap()).args(["run", "--host", "11", "--name", name, "true"]).output().unwrap();
            assert!(refused.status.code() == Some(2) && String::from_utf8(refused.stderr).unwrap().contains(name));
        }
    }

    fn a_fault_takes_names_and_spares_a_hosts_own_traffic() {
        command("run --host 10 --name db -- true");
        become_host(10);
        let _server = listener("0.0.0.0:7");
        command("fault refuse --host db");
        assert!(dial("127.0.0.1:7").is_ok() && dial("10.53.57.10:7").is_ok());
        become_host(11);
        assert_eq!(dial("10.53.57.10:7").err(), Some(ECONNREFUSED));
    }

    fn ls_shows_both_ends_of_a_connection_and_watches_faults_come() {
        let held = holding(|| {
            unsafe { prctl(PR_SET_NAME, c"a\x1b[2Jb".as_ptr()) };
            become_host(10);
            let server = listener("0.0.0.0:7");
            become_host(20);
            let client = Sock::bound(SOCK_STREAM, "10.53.57.20:9", &[]).unwrap();
            client.connect("10.53.57.10:7").map(|()| (server.accept().unwrap(), client, server)).unwrap()
        });
        let (table, process) = (command("ls --connections"), format!("a\\u{{1b}}[2Jb ({})", held.0));
        let wanted = [
            format!("tcp 10 10.53.57.10:7 10.53.57.20:9 established {process}"),
            format!("tcp 20 10.53.57.20:9 10.53.57.10:7 established {process}"),
        ];
        assert_eq!(table.lines().skip(1).map(squeezed).collect::<Vec<_>>(), wanted);
        assert!(squeezed(&command("ls --connections --json")).contains(r#""peer": "10.53.57.20:9""#));

        let mut watcher = Command::new(swrap()).args(["ls", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(watcher.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.contains("listening")));
        command("fault delay 80ms --between 10 20");
        assert!(lines.any(|line| line.contains("delay 80ms --between 10 20")));
        watcher.kill().and_then(|()| watcher.wait()).unwrap();
    }
}

#[test]
fn names_end_with_their_lan() {
    if !lab::can_seal() {
        return;
    }
    let world = World::default();
    // As one that was killed leaves it.
    std::os::unix::net::UnixListener::bind(world.path("net").join(".swrap.dns")).unwrap();
    std::os::unix::fs::symlink("12", world.path("net").join(".swrap.name.db")).unwrap();
    for host in ["10", "11"] {
        assert_eq!(succeed(world.in_lab(&["--lan", "--host", host, "--name", "db"]).args(["uname", "-n"])), "db\n");
        assert_eq!(world.path("net").read_dir().unwrap().count(), 0);
    }
}
