//! `swrap`, as a user runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use testkit::*;

const SWRAP: &str = env!("CARGO_BIN_EXE_swrap");

/// `sh -c script`, with the command in `$swrap` and temporary files inside the world.
fn shell(world: &World, script: &str) -> Command {
    fs::set_permissions(world.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = world.plain("sh");
    command.args(["-ec", script]).env("swrap", SWRAP).env("TMPDIR", world.path(""));
    command
}

/// The exit status and complaint of `swrap` with these arguments.
fn failure(world: &World, arguments: &str) -> (i32, String) {
    let output = shell(world, &format!("$swrap {arguments}")).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn calls_nest_in_one_fresh_network_that_is_removed_afterwards() {
    let world = World::default();
    let report = r#"echo "$SOCKET_WRAPPER_DIR $SOCKET_WRAPPER_DEFAULT_IFACE $SOCKET_WRAPPER_PCAP_FILE $LD_PRELOAD""#;
    let script = format!(
        "LD_PRELOAD=libm.so.6 $swrap run --host 10 --pcap p -- sh -c '{report}; cd /; $swrap run --host 20 -- sh -c \"$report\"'"
    );
    let output = succeed(shell(&world, &script).env("report", report));
    let lines: Vec<Vec<_>> = output.lines().map(|line| line.split(' ').collect()).collect();
    let [network, "10", capture, preload] = lines[0][..] else { panic!("{output}") };
    assert_eq!(lines[1], [network, "20", capture, preload]);
    assert!(!Path::new(network).exists() && Path::new(capture) == world.path("p"));
    assert!(preload.starts_with("libm.so.6:/") && preload.matches("libsocket_wrapper.so").count() == 1);
}

#[test]
fn a_fresh_network_is_closed_to_others_and_the_library_is_safe_from_them() {
    let world = World::default();
    let script = "umask 077; $swrap run -- sh -c 'stat -c %a $TMPDIR/swrap.* $SOCKET_WRAPPER_DIR $LD_PRELOAD ${LD_PRELOAD%/*} ${LD_PRELOAD%/*/*}'";
    let root = fs::metadata(world.path("")).unwrap().uid() == 0;
    let modes = if root { "711\n777\n644\n755\n755\n" } else { "700\n700\n644\n755\n755\n" };
    assert_eq!(succeed(&mut shell(&world, script)), modes);
}

#[test]
fn a_planted_or_damaged_library_is_not_used() {
    let world = World::default();
    let path = || succeed(&mut shell(&world, "$swrap run -- sh -c 'printf %s $LD_PRELOAD'"));
    let (first, original) = (path(), fs::read(path()).unwrap());
    fs::write(&first, "damaged").unwrap();
    assert!(path() == first && fs::read(&first).unwrap() == original);
    fs::set_permissions(Path::new(&first).ancestors().nth(2).unwrap(), fs::Permissions::from_mode(0o777)).unwrap();
    assert_ne!(path(), first);
}

#[test]
fn the_exit_status_and_signals_pass_through() {
    let world = World::default();
    for network in ["", "--dir net"] {
        assert_eq!(failure(&world, &format!("run {network} -- sh -c 'exit 7'")).0, 7);
        for (trap, ended) in [("trap \"exit 9\" TERM", (Some(9), None)), (":", (None, Some(libc::SIGTERM)))] {
            let script =
                format!("exec $swrap run {network} -- sh -c '{trap}; echo ready; while :; do sleep 0.02; done'");
            let mut child = shell(&world, &script).stdout(Stdio::piped()).spawn().unwrap();
            BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
            unsafe { libc::kill(child.id() as i32, libc::SIGTERM) };
            assert_eq!(child.wait().map(|status| (status.code(), status.signal())).unwrap(), ended);
        }
    }
    assert_eq!(succeed(&mut shell(&world, "ls | grep -c '^swrap[.]' || :")), "0\n");
}

#[test]
fn bad_input_is_named_with_the_usual_status() {
    let world = World::default();
    fs::write(world.path("notes"), "").unwrap();
    for (arguments, status, named) in [
        ("run --hots 1 -- true", 2, "--hots"),
        ("run --host 255 -- true", 2, "255"),
        ("run --network 10.0.0.0 -- true", 2, "10.0.0.0"),
        ("run --dir absent -- true", 2, "--dir absent: No such file"),
        ("env --dir notes", 2, "--dir notes: not a directory"),
        ("run --pcap absent/p -- true", 2, "--pcap absent/p: No such file"),
        ("ls", 2, "--dir"),
        ("fault --dir net drop", 2, "--faults"),
        ("fault --dir net delay 80", 2, "'80'"),
        ("fault --dir net loss 5% --between 10 nobody", 2, "'nobody'"),
        ("fault --dir net dlay 1s", 2, "'dlay'"),
        ("run --name db -- true", 2, "--lan"),
        ("run -- no-such-program", 127, "no-such-program: command not found"),
        ("run --dir net -- ./notes", 126, "./notes: Permission denied"),
    ] {
        let (got, complaint) = failure(&world, arguments);
        assert!(got == status && complaint.contains(named), "{arguments}: {got} {complaint}");
    }
}

#[test]
fn a_program_that_would_escape_is_sealed_or_stopped_unless_forced() {
    let world = World::default();
    let build = r#"echo 'int main(void) { return 0; }' >plain.c
        cc plain.c -o setuid; chmod u+s setuid
        echo 'void _start(void) { for (;;); }' | cc -xc -static -nostdlib - -o static
        printf '%s' '__attribute__((aligned(16))) char info[32] = "\377 Go buildinf:";' | cc -xc - plain.c -o go
        printf '#!/usr/bin/env %s\n' "$PWD/static" >script; chmod +x script"#;
    succeed(&mut shell(&world, build));
    // With the seal forbidden, the reason for it shows.
    in_child(|| {
        sandbox::refuse(sandbox::Way::Prctl, &[libc::SYS_seccomp], libc::EPERM);
        for (program, why) in [
            ("static", "statically linked"),
            ("script", "statically linked"),
            ("go", "Go program"),
            ("setuid", "setuid"),
        ] {
            let (status, complaint) = failure(&world, &format!("run -- ./{program}"));
            assert!(status == 126 && complaint.contains(why) && complaint.contains("--force"), "{complaint}");
        }
        assert_eq!(failure(&world, "run --force -- ./go"), (0, String::new()));
    });
    if lab::can_seal() {
        assert_eq!(failure(&world, "run -- ./go"), (0, String::new()));
    }
}

#[test]
fn a_forbidden_seal_says_what_is_missing_and_starts_nothing() {
    let world = World::default();
    in_child(|| {
        sandbox::refuse(sandbox::Way::Prctl, &[libc::SYS_seccomp], libc::EPERM);
        for flag in ["--seal", "--lan"] {
            let (status, complaint) = failure(&world, &format!("run {flag} -- touch started"));
            assert!(status == 2 && complaint.contains("seccomp filters"), "{complaint}");
        }
    });
    assert_eq!(succeed(&mut shell(&world, "ls | grep -c -e '^swrap[.]' -e started || :")), "0\n");
}

#[test]
fn env_keeps_any_path_as_text() {
    let (world, name) = (World::default(), "it's $(a) `b` \"c\" \\d *\n;é");
    fs::create_dir(world.path(name)).unwrap();
    let script = r#"eval "$($swrap env --dir "$name" --host 7 --network 10.53.57.0 --any-address)"
        printenv SOCKET_WRAPPER_DIR SOCKET_WRAPPER_DEFAULT_IFACE SOCKET_WRAPPER_IPV4_NETWORK SOCKET_WRAPPER_ANY_ADDRESS"#;
    assert_eq!(
        succeed(shell(&world, script).env("name", name)),
        format!("{}\n7\n10.53.57.0\n1\n", world.path(name).display())
    );
}

#[test]
fn the_manual_page_and_the_completions_have_every_flag() {
    let page = fs::read_to_string(project().join("doc/swrap.1")).unwrap().replace('\\', "");
    let completions = succeed(Command::new(SWRAP).args(["completions", "bash"]));
    for action in ["run", "ls", "env", "fault delay", "fault reset"] {
        let help = succeed(Command::new(SWRAP).args(action.split(' ')).arg("--help"));
        let flags: Vec<_> =
            help.split([' ', '\n', '.', ',']).filter(|word| word.starts_with("--") && word.len() > 2).collect();
        assert!(
            flags.len() > 2 && flags.iter().all(|flag| page.contains(flag) && completions.contains(flag)),
            "{flags:?}"
        );
    }
}

bodies! { Contract:
    fn ls_shows_live_sockets_with_their_processes_and_stale_names() {
        holding(|| listener("127.0.0.11:9")).kill();
        become_host(10);
        let server = holding(|| {
            unsafe { libc::prctl(libc::PR_SET_NAME, c"se\x1b[2Jrver".as_ptr()) };
            (listener("0.0.0.0:7"), udp("[fd00::5357:5f0a]:53"))
        });
        let (client, datagrams) =
            (Sock::new(libc::AF_INET, libc::SOCK_STREAM | libc::SOCK_CLOEXEC), udp("127.0.0.10:54"));
        client.connect("127.0.0.10:7").and_then(|()| datagrams.connect("127.0.0.12:53")).unwrap();

        let rows: Vec<Value> = serde_json::from_str(&succeed(Command::new(SWRAP).args(["ls", "--json"]))).unwrap();
        let summary = |row: &Value| {
            json!([row["protocol"], row["address"], row["port"], row["state"], row["processes"][0]["pid"]])
        };
        let wanted = [
            json!(["tcp", "127.0.0.10", 7, "listening", server.0]),
            json!(["tcp", "127.0.0.10", client.port(), "connected", std::process::id()]),
            json!(["tcp", "127.0.0.11", 9, "stale", null]),
            json!(["udp", "127.0.0.10", 54, "connected", std::process::id()]),
            json!(["udp", "fd00::5357:5f0a", 53, "bound", server.0]),
        ];
        assert_eq!(rows.iter().map(summary).collect::<Vec<_>>(), wanted);

        let table = succeed(Command::new(SWRAP).arg("ls"));
        let lines: Vec<_> = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        assert_eq!(
            lines[1],
            format!("tcp 127.0.0.10:7 listening on 0.0.0.0 T0A0007 se\\u{{1b}}[2Jrver ({})", server.0)
        );
        assert!(lines[5].starts_with("udp [fd00::5357:5f0a]:53 bound Y0A0035"), "{table}");
    }
}
