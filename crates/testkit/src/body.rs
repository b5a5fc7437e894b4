//! Running the body of a test in a process of its own, by starting the test executable again.

use std::process::Command;

use crate::lab::{Way, can_run, can_seal};
use crate::unlike::is_unlike;
use crate::{World, can_isolate, succeed};

const INSIDE: &str = "SWRAP_TEST_BODY";

#[derive(Clone, Copy, PartialEq)]
pub enum Reference {
    /// The body runs on the kernel, under the library, and under the library with a capture. It also runs through the
    /// relay, unless `unlike` lists it, and under the seal, linked statically with glibc and with musl.
    Linux,
    /// It runs under the library only.
    Contract,
    /// The same, and it needs a namespace: it mounts, or uses addresses outside loopback.
    Isolated,
    /// It runs under the library, in a network with a relay.
    Relayed,
    /// It runs on the kernel, and under the seal: as it is, and linked statically with glibc and with musl.
    Sealed,
    /// It runs on host 1 of a LAN with a relay.
    Lan,
}

/// Makes `command`, which starts this executable, run only the body of the current test.
pub fn rerun(mut command: Command) -> Command {
    let test = std::env::var(INSIDE).unwrap_or_else(|_| std::thread::current().name().unwrap().into());
    command.args([&test, "--exact", "--nocapture", "--test-threads=1"]).env(INSIDE, &test);
    command
}

pub fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

pub fn run(reference: Reference, body: fn()) {
    if is_inside() {
        // A hang is a failure.
        unsafe { libc::alarm(crate::setting("SWRAP_TEST_PATIENCE", 120) as u32) };
        return body();
    }
    let this = std::env::current_exe().unwrap();
    let passes = |command: Command| {
        let report = succeed(&mut rerun(command));
        assert!(report.contains("1 passed"), "the body did not run:\n{report}");
    };
    let on_kernel = || can_isolate().then(|| passes(World::default().on_kernel(&this)));
    let test = std::thread::current().name().unwrap().to_owned();
    let by_way = |way| _ = can_run(way).then(|| passes(World::default().by_way(way)));
    let under_library = || passes(World::default().under_library(&this));
    match reference {
        Reference::Linux => {
            on_kernel();
            under_library();
            let world = World::default();
            let mut captured = world.under_library(&this);
            captured.env("SOCKET_WRAPPER_PCAP_FILE", world.path("all.pcap"));
            passes(captured);
            crate::capture::read(world.path("all.pcap"));

            [Way::Relayed, Way::Static, Way::Musl].into_iter().filter(|&way| !is_unlike(way, &test)).for_each(by_way);
        }
        Reference::Contract => under_library(),
        Reference::Isolated => _ = can_isolate().then(under_library),
        Reference::Relayed => by_way(Way::Relayed),
        Reference::Sealed => {
            on_kernel();
            [Way::Sealed, Way::Static, Way::Musl].into_iter().for_each(by_way);
        }
        Reference::Lan if can_isolate() && can_seal() => {
            let world = World::default();
            let mut command = world.in_lab(&["--lan", "--faults"]);
            command.arg(&this);
            passes(command);
        }
        Reference::Lan => {}
    }
}

/// `bodies! { Linux: fn name() { ... } ... }` defines tests whose bodies run as the `Reference` says.
#[macro_export]
macro_rules! bodies {
    ($reference:ident: $($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {$(
        $(#[$attribute])*
        #[test]
        fn $name() {
            $crate::body::run($crate::body::Reference::$reference, || $body);
        }
    )*};
}
