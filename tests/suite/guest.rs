//! The library inside programs that know nothing of it, and what it costs them. The programs are in `tests/c`.

use testkit::*;

fn holds(case: &str, flags: &[&str]) {
    let world = World::default();
    let program = world.compile("tests/c/guest.c", flags);
    if can_isolate() {
        succeed(world.on_kernel(&program).arg(case));
    }
    for capture in ["", "p.pcap"] {
        succeed(world.under_library(&program).arg(case).env("SOCKET_WRAPPER_PCAP_FILE", capture));
    }
    assert!(std::fs::metadata(world.path("p.pcap")).unwrap().len() > 100);
}

macro_rules! cases {
    ($($case:ident)*) => {$(
        #[test]
        fn $case() {
            holds(stringify!($case), &[]);
        }
    )*};
}
cases! {
    in_signal_handlers after_fork_among_threads in_a_vfork_child with_new_sockets_in_a_vfork_child under_cancellation
    on_a_small_stack outside_main without_a_trace through_syscall in_a_sandbox
}

#[test]
fn in_a_fortified_build() {
    holds("exercise", &["-U_FORTIFY_SOURCE", "-D_FORTIFY_SOURCE=2", "-D_FILE_OFFSET_BITS=64"]);
}

#[test]
fn a_steady_send_receive_or_wait_is_one_system_call_and_no_allocation() {
    let world = World::default();
    let counts = succeed(&mut world.under_library(world.compile("tests/c/cost.c", &[])));
    assert!(counts.lines().count() == 29 && counts.lines().all(|line| line.ends_with(" 200")), "{counts}");
}

#[test]
fn a_connection_takes_the_system_calls_that_the_manual_lists() {
    let world = World::default();
    assert_eq!(succeed(world.under_library(world.compile("tests/c/cost.c", &[])).arg("connection")), "11\n");
}

#[test]
fn the_library_adds_at_most_256_kib_of_private_memory() {
    if can_isolate() {
        let world = World::default();
        let program = world.compile("tests/c/cost.c", &[]);
        let [without, with] = [world.on_kernel(&program), world.under_library(&program)]
            .map(|mut command| succeed(command.arg("memory")).trim().parse::<i64>().unwrap());
        println!("{without} KiB without the library, {with} KiB with it");
        assert!(with - without <= 256, "{without} KiB became {with} KiB");
    }
}

#[test]
fn no_call_needs_more_than_4_kib_of_stack() {
    let world = World::default();
    // Bound at the start, since the loader's own lazy binding takes some 3 KiB.
    let (program, long) = (world.compile("tests/c/stack.c", &["-Wl,-z,now"]), world.path(&"long/".repeat(30)));
    std::fs::create_dir_all(&long).unwrap();
    for (name, value) in [("MTU", ""), ("PCAP_FILE", "p"), ("DEBUGLEVEL", "3"), ("DIR", long.to_str().unwrap())] {
        let report = succeed(world.under_library(&program).env(format!("SOCKET_WRAPPER_{name}"), value));
        print!("with {name}: {report}");
        assert!((500..=4096).contains(&report.split(' ').next().unwrap().parse().unwrap()), "with {name}: {report}");
    }
}
