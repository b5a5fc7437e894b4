//! Running a test body in the lab: through the relay, or under the seal and without the library.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::way::WAY;
pub use crate::way::{Way, way};
use crate::{World, can_isolate, isolate, project, release, skip, succeed};

/// The release build of the command.
pub fn swrap() -> PathBuf {
    release().join("swrap")
}

/// Whether the machine allows a seal, or else says that what needs one is left out.
pub fn can_seal() -> bool {
    static ALLOWED: LazyLock<bool> = LazyLock::new(|| {
        let tried = World::default().plain(swrap()).args(["run", "--seal", "true"]).output().unwrap();
        if !tried.status.success() {
            skip(String::from_utf8_lossy(&tried.stderr).trim(), "what needs the seal");
        }
        tried.status.success()
    });
    *ALLOWED
}

/// This test executable, linked statically. Where the C library has no static form, it is the executable itself, which
/// without the preload is as much a stranger to the library.
pub fn static_twin() -> &'static Path {
    static TWIN: LazyLock<PathBuf> = LazyLock::new(|| {
        let this = std::env::current_exe().unwrap();
        if !succeed(Command::new("cc").arg("-print-file-name=libc.a")).starts_with('/') {
            skip("no static C library here", "the static linking of sealed tests");
            return this;
        }
        let name = this.file_name().unwrap().to_str().unwrap().rsplit_once('-').unwrap().0;
        let build = ["rustc", "--message-format=json", "--test", name, "--", "-Ctarget-feature=+crt-static"];
        let report = succeed(Command::new(env!("CARGO")).args(build).current_dir(project()));
        report.rsplit_once(r#""executable":""#).unwrap().1.split('"').next().unwrap().into()
    });
    &TWIN
}

/// Runs `swrap` with these words, in this body's network, and gives what it prints.
pub fn command(words: &str) -> String {
    succeed(Command::new(swrap()).args(words.split(' ')))
}

impl World {
    /// `swrap run` with these flags in the world's network, with no loopback. The program is to be added.
    pub fn in_lab(&self, flags: &[&str]) -> Command {
        let mut command = self.plain(swrap());
        command.args(["run", "--dir"]).arg(self.path("net")).args(flags).arg("--");
        if can_isolate() {
            isolate(&mut command, false);
        }
        command
    }

    /// This test executable, on the network in that way.
    pub fn by_way(&self, way: Way) -> Command {
        let mut command = self.in_lab(if way == Way::Sealed { &["--seal"] } else { &["--faults"] });
        match way {
            Way::Relayed => command.arg(std::env::current_exe().unwrap()),
            Way::Sealed => command.args(["env", "-u", "LD_PRELOAD"]).arg(static_twin()),
        };
        command.env(WAY, format!("{way:?}"));
        command
    }
}
