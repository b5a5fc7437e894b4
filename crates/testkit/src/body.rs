//! Running the body of a test in a process of its own, by starting the test executable again.

use std::process::Command;

use crate::{World, can_isolate, succeed};

const INSIDE: &str = "SWRAP_TEST_BODY";

#[derive(Clone, Copy, PartialEq)]
pub enum Reference {
    /// The body runs on the kernel, under the library, and under the library with a capture.
    Linux,
    /// It runs under the library only.
    Contract,
    /// The same, and it needs a namespace: it mounts, or uses addresses outside loopback.
    Isolated,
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
    if reference == Reference::Isolated && !can_isolate() {
        return;
    }
    if reference == Reference::Linux {
        if can_isolate() {
            passes(World::default().on_kernel(&this));
        }
        let world = World::default();
        let mut captured = world.under_library(&this);
        captured.env("SOCKET_WRAPPER_PCAP_FILE", world.path("all.pcap"));
        passes(captured);
        crate::capture::read(world.path("all.pcap"));
    }
    passes(World::default().under_library(&this));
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
