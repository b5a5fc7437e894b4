//! A lab that stays, as a user drives it: its hosts, compose files, events, chaos and the report.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use testkit::*;

const SWRAP: &str = env!("CARGO_BIN_EXE_swrap");

/// A project's folder, whose lab goes down when this is dropped. `./echo` is `tests/c/echo.c`.
struct Project(World);

impl Project {
    /// `None` where the machine forbids the seal.
    fn new(compose: &str) -> Option<Self> {
        let world = lab::can_seal().then(World::default)?;
        world.compile("tests/c/echo.c", &[]);
        if !compose.is_empty() {
            fs::write(world.path("compose.yaml"), compose).unwrap();
        }
        Some(Self(world))
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = self.0.plain("sh");
        let path = format!("{}:{}", Path::new(SWRAP).parent().unwrap().display(), std::env::var("PATH").unwrap());
        command.args(["-ec", script]).env("PATH", path).env("ECHO", self.0.path("echo"));
        command
    }

    fn run(&self, script: &str) -> String {
        succeed(&mut self.shell(script)).trim().into()
    }

    /// The status and the complaint of a script that fails.
    fn fail(&self, script: &str) -> (i32, String) {
        let output = self.shell(script).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    }

    fn hosts(&self) -> Vec<Value> {
        serde_json::from_str(&self.run("swrap ps --json")).unwrap()
    }

    fn states(&self) -> Vec<String> {
        self.hosts()
            .iter()
            .map(|row| format!("{} {}", row["name"].as_str().unwrap(), row["state"].as_str().unwrap()))
            .collect()
    }

    fn pids(&self) -> Vec<u64> {
        self.hosts()
            .iter()
            .flat_map(|row| row["processes"].as_array().unwrap())
            .map(|it| it["pid"].as_u64().unwrap())
            .collect()
    }

    fn events(&self, kind: &str) -> Vec<Value> {
        let all = self.run("swrap events --json");
        all.lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|event| event["kind"] == kind)
            .collect()
    }

    fn network(&self) -> PathBuf {
        fs::read_link(self.0.path(".swrap/network")).unwrap()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = self.shell("swrap down").output();
    }
}

/// The letter of a process's state, and its parent. `None` once it has ended.
fn status(pid: u64) -> Option<(char, u64)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = text.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?)).filter(|&(state, _)| state != 'Z')
}

fn eventually(holds: impl Fn() -> bool) {
    let begun = Instant::now();
    while !holds() {
        assert!(begun.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn the_verbs_reach_a_daemon_that_has_left_its_session_environment_and_limits() {
    let Some(project) = Project::new("") else { return };
    project.run(
        "swrap up -d; swrap start db -- env -i $ECHO detach 7; swrap start app -- sleep 600; swrap wait db:7 db:7/udp",
    );
    eventually(|| project.pids().len() == 2);
    let [daemon, sleeper] = project.pids()[..] else { panic!() };
    project.run("swrap pause db");
    assert_eq!([daemon, sleeper].map(|pid| status(pid).unwrap().0 == 'T'), [true, false]);
    assert_eq!(project.states(), ["db paused", "app running"]);
    assert!(project.fail("swrap exec db -- true").1.contains("paused"));
    assert_eq!(project.run("swrap unpause db; swrap start db; swrap exec app -- $ECHO call db 7"), "db");
    assert_eq!(project.events("start").len(), 2, "a daemon that runs is not started twice");
    project.run("swrap restart db; swrap wait db:7");
    assert!(status(daemon).is_none() && status(sleeper).is_some());
    let pids = project.pids();
    project.run("swrap down");
    assert!(pids.into_iter().all(|pid| status(pid).is_none()));
}

#[test]
fn stop_kills_what_outlasts_its_time_and_wait_says_what_has_failed() {
    let Some(project) = Project::new("") else { return };
    project.run(r#"swrap up -d; swrap start deaf -- sh -c "trap '' TERM; exec $ECHO serve 7"; swrap wait deaf:7; swrap stop -t 0.1 deaf"#);
    assert_eq!((project.states(), &project.events("exit")[0]["signal"]), (vec!["deaf stopped".into()], &json!(9)));
    let (status, complaint) =
        project.fail(r"swrap start bad -- sh -c 'printf \\033[2Jdisk\ full; exit 3'; swrap wait bad:7");
    assert!(status == 1 && complaint.contains("status 3") && complaint.contains(r"\x1b[2Jdisk full"), "{complaint}");
    for script in
        ["stop nobody", "wait deaf", "start 'a b' -- true", "publish x:deaf:7", "kill -s NOPE deaf", "start 99"]
    {
        assert_eq!(project.fail(&format!("swrap {script}")).0, 2, "{script}");
    }
}

#[test]
fn a_power_cut_is_silent_until_an_old_connection_sends_to_the_new_host() {
    let Some(project) = Project::new("") else { return };
    let address = project.run("swrap up -d; swrap start db -- $ECHO serve 7; swrap wait db:7; swrap publish db:7");
    let mut caller = TcpStream::connect(&address).unwrap();
    caller.read_exact(&mut [0; 2]).unwrap();
    project.run("swrap poweroff db; swrap start db; swrap wait db:7");
    caller.set_nonblocking(true).unwrap();
    assert_eq!(caller.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    caller.set_nonblocking(false).and_then(|()| caller.write_all(b"x")).unwrap();
    assert_eq!(caller.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn datagrams_come_in_by_a_published_port_and_a_stream_goes_out_by_a_forwarded_one() {
    let Some(project) = Project::new("") else { return };
    let address =
        project.run("swrap up -d; swrap start db -- $ECHO serve 7; swrap wait db:7/udp; swrap publish db:7/udp");
    let (caller, mut room) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 9]);
    assert!(address.starts_with("127.0.0.1:"));
    assert_eq!((caller.send_to(b"hello", address).unwrap(), caller.recv(&mut room).unwrap()), (5, 5));
    let real = TcpListener::bind("127.0.0.1:0").unwrap();
    let forward = format!("swrap forward pay.test:443 {}; swrap wait pay.test:443", real.local_addr().unwrap());
    let server = std::thread::spawn(move || real.accept().unwrap().0.write_all(b"real").unwrap());
    assert_eq!(project.run(&format!("{forward}; swrap exec db -- $ECHO call pay.test 443")), "real");
    server.join().unwrap();
    assert_eq!(project.fail("swrap exec db -- $ECHO call pay.test 443").0, 1, "the real service is gone");
    project.run("swrap down");
    assert_eq!(project.events("down")[0]["datagrams"]["db"].as_u64().map(|count| count >= 1), Some(true));
}

#[test]
fn a_flooded_log_stays_bounded_and_a_malformed_request_gets_an_error() {
    let Some(project) = Project::new("") else { return };
    project.run("swrap up -d; swrap start loud -- yes");
    eventually(|| project.0.path(".swrap/logs/10-loud.old").exists());
    let _silent = UnixStream::connect(project.network().join(".swrap.lab")).unwrap();
    let unsound = r#"{"request":"add-fault","with":{"kind":{"Rate":0},"selector":{"span":"All"},"seed":1}}"#;
    let no_host = r#"{"request":"act","with":{"verb":"kill","hosts":[0]}}"#;
    for (request, named) in
        [("{", "malformed"), (r#"{"request":"fly"}"#, "fly"), (unsound, "out of range"), (no_host, "no host")]
    {
        let (mut line, mut reply) = (UnixStream::connect(project.network().join(".swrap.lab")).unwrap(), String::new());
        writeln!(line, "{request}").and_then(|()| line.read_to_string(&mut reply)).unwrap();
        assert!(reply.starts_with(r#"{"Err""#) && reply.contains(named), "{reply}");
    }
    let size: u64 = project.run("swrap kill loud; swrap logs loud | wc -c").parse().unwrap();
    assert!((4 << 20..9 << 20).contains(&size), "{size}");
    assert_eq!(project.run("stat -Lc %a .swrap/logs .swrap/events.jsonl .swrap/network/.swrap.lab"), "700\n600\n600");
}

#[test]
fn a_killed_lab_leaves_no_process_and_whole_events_and_the_next_one_starts() {
    let Some(project) = Project::new("") else { return };
    for kills_owner in [false, true] {
        project.run("swrap up -d; swrap start db -- $ECHO serve 7; swrap wait db:7");
        let (service, network) = (project.pids()[0], project.network());
        let lab = status(service).unwrap().1;
        let owner = status(lab).unwrap().1;
        // A stopped owner cannot clean up before it dies.
        project.run(&if kills_owner {
            format!("kill -STOP {owner}; kill -9 {lab} {owner}")
        } else {
            format!("kill -9 {lab}")
        });
        eventually(|| status(lab).is_none() && status(owner).is_none());
        assert_eq!((status(service).is_some(), project.events("start").len()), (kills_owner, 1));
        project.run("swrap up -d; swrap down");
        assert!(status(service).is_none() && !network.exists());
    }
}

const SHOP: &str = r#"
services:
  db:
    command: [sh, -c, 'touch kept; sleep 0.2; exec $$ECHO serve 7']
    hostname: store
    healthcheck: {test: [CMD, "${ECHO}", call, localhost, 7], interval: 10s}
    networks: {back: {aliases: [db.test]}}
  seed:
    command: [sh, -c, '$$ECHO call db.test 7; grep old.test /etc/hosts']
    extra_hosts: [old.test=192.0.2.1]
    depends_on: {db: {condition: service_healthy}}
    networks: [back]
  web:
    command: ${ECHO} serve 80
    environment: {ROLE: web}
    scale: 2
    depends_on: {seed: {condition: service_completed_successfully}}
  flaky:
    command: [sh, -c, 'test -e tried || { touch tried; exit 1; }; exec sleep 600']
    restart: on-failure
networks: {back: }
x-swrap: {faults: [delay 1 ms --host web]}
"#;

#[test]
fn a_compose_file_comes_up_in_order_with_its_names_networks_and_faults() {
    let Some(project) = Project::new(SHOP) else { return };
    project.run("swrap up --wait; swrap wait web:80");
    assert_eq!(project.states(), ["db running", "seed stopped", "web-1 running", "web-2 running", "flaky running"]);
    assert_eq!(project.run("swrap logs seed"), "store\n192.0.2.1\told.test");
    assert_eq!(project.run("swrap exec web -- sh -c 'echo $ROLE; $ECHO call web-2 80'"), "web\nweb-2");
    assert_eq!(project.fail("swrap exec web -- timeout 0.5 $ECHO call db 7").0, 124, "they share no network");
    assert_eq!(project.events("fault")[0]["words"], "delay 1ms --host web-1,web-2");
    let kept = project.0.path(".swrap/data/db/kept");
    assert!(project.run("swrap down").is_empty() && kept.exists());
    assert!(project.run("swrap down -v").is_empty() && !kept.exists());
    assert_eq!(project.fail("swrap up -- sh -c '$ECHO call db 7 && exit 5'").0, 5);
}

#[test]
fn a_file_that_the_lab_would_refuse_starts_nothing() {
    let Some(project) = Project::new("") else { return };
    for (line, named) in [
        ("    restart: sometimes", "sometimes"),
        ("    stop_signal: SIGNOPE", "SIGNOPE"),
        ("    hostname: a b", "a b"),
        ("    working_dir: /only/in/the/image", "x-swrap"),
        ("x-swrap: {faults: [delay fast]}", "fast"),
        ("x-swrap: {faults: [drop --host nobody]}", "nobody"),
    ] {
        fs::write(project.0.path("compose.yaml"), format!("services:\n  a:\n    command: sleep 600\n{line}\n"))
            .unwrap();
        let (status, complaint) = project.fail("swrap up -d");
        assert!(status == 2 && complaint.contains("compose.yaml:4: ") && complaint.contains(named), "{complaint}");
        assert!(!project.0.path(".swrap").exists());
    }
}

#[test]
fn events_tell_a_closed_port_from_a_fault_and_an_expired_fault_leaves_its_trace() {
    let Some(project) = Project::new("") else { return };
    project.run("swrap up -d; swrap start db -- $ECHO serve 7; swrap start app -- sleep 600; swrap wait db:7");
    let call = |port| format!("swrap exec app -- timeout 1 $ECHO call db {port} || true");
    let steps = [
        call(7),
        call(1),
        "swrap fault refuse --to db --count 1".into(),
        call(7),
        "swrap fault drop --host db".into(),
        call(7),
    ];
    project.run(&steps.join("; "));
    let told =
        |event: &Value| json!([event["host"], event["process"]["name"], event["to"], event["outcome"], event["fault"]]);
    let wanted = [
        ("db:7", "connected", None),
        ("db:1", "refused", None),
        ("db:7", "refused", Some(1)),
        ("db:7", "abandoned", Some(2)),
    ];
    let wanted = wanted.map(|(to, outcome, fault)| json!(["app", "echo", to, outcome, fault]));
    assert_eq!(project.events("connect").iter().map(told).collect::<Vec<_>>(), wanted);
    let (close, clear) = (&project.events("close")[0], &project.events("clear")[0]);
    assert_eq!(
        json!([close["sent"], close["received"], close["ending"], clear["fault"], clear["hits"]]),
        json!([0, 2, "closed", 1, 1])
    );
}

#[test]
fn chaos_heals_what_it_has_broken_when_it_is_interrupted() {
    let Some(project) = Project::new("services: {node: {command: sleep 600, scale: 3}}") else { return };
    project.run("swrap up -d");
    for kind in ["partition", "pause", "poweroff"] {
        let script = format!(
            "swrap chaos --for 1h --every 1min --kinds {kind} >steps & until [ $(wc -l <steps) = 2 ]; do sleep 0.01; done"
        );
        assert_eq!(project.fail(&format!(": >steps; {script}; kill $!; wait $!")).0, 128 + libc::SIGTERM);
        assert_eq!(project.run("swrap fault ls --json; wc -l <steps"), "[]\n3");
        assert!(project.states().iter().all(|state| state.ends_with("running")));
    }
    let plan = |seed| project.run(&format!("swrap chaos --seed {seed} --for 1min --plan"));
    assert!(plan(1) == plan(1) && plan(1) != plan(2));
}

/// Version 1 of the events file, with a kind from some later release and the half line that a kill may leave.
#[test]
fn a_stored_events_file_is_listed_and_drawn() {
    let world = World::default();
    let stored = include_str!("events-1.jsonl");
    fs::create_dir(world.path(".swrap")).unwrap();
    fs::write(world.path(".swrap/events.jsonl"), format!("{stored}{{\"time\":17")).unwrap();
    assert_eq!(succeed(world.plain(SWRAP).args(["events", "--json"])), stored);
    let listed = succeed(world.plain(SWRAP).arg("events"));
    assert_eq!(
        (listed.lines().count(), listed.matches(" ? ").count() + listed.matches(" ?\n").count()),
        (stored.lines().count(), 1)
    );
    assert!(listed.contains("connect  <b>cli (7) from port 40001 to db:80: timed out, by fault 1"), "{listed}");
    succeed(world.plain(SWRAP).args(["report", "run.html"]));
    let page = fs::read_to_string(world.path("run.html")).unwrap();
    assert!(
        ["drop --host db", "1 timed out", "state paused", "state off", "&lt;b&gt;server"]
            .iter()
            .all(|part| page.contains(part))
    );
    assert!(!page.contains("<b>server") && !page.contains("<script"));
}

#[test]
fn a_service_outlives_those_that_depend_on_it() {
    let service = |name: &str, pause: f32, needs: &str| {
        let script = format!("trap 'sleep {pause}; echo {name} >>ended; exit' TERM; touch {name}; sleep 99 & wait");
        let check = format!("{{test: test -e {name}}}");
        format!(
            "  {name}: {{command: [sh, -c, {script:?}], working_dir: ., healthcheck: {check}, depends_on: [{needs}]}}\n"
        )
    };
    let services = service("db", 0.0, "") + &service("app", 0.2, "db") + &service("web", 0.4, "app");
    let Some(project) = Project::new(&format!("services:\n{services}")) else { return };
    assert_eq!(project.run("swrap up -- true; cat ended"), "web\napp\ndb");
}
