//! Running a test body in the lab: through the relay, or under the seal.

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
            let complaint = String::from_utf8_lossy(&tried.stderr);
            assert!(complaint.contains("seccomp"), "the seal is broken: {}: {complaint}", tried.status);
            skip(complaint.trim(), "what needs the seal");
        }
        tried.status.success()
    });
    *ALLOWED
}

/// Whether this machine can run a body in that way, or else says that it is left out.
pub fn can_run(way: Way) -> bool {
    way == Way::Relayed || can_seal() && executable(way).is_some()
}

/// This test executable, linked as `way` asks. `None` if the machine lacks what that needs.
pub fn executable(way: Way) -> Option<PathBuf> {
    static STATIC: LazyLock<Option<PathBuf>> = LazyLock::new(|| linked_statically("gnu"));
    static MUSL: LazyLock<Option<PathBuf>> = LazyLock::new(|| linked_statically("musl"));
    match way {
        Way::Static => STATIC.clone(),
        Way::Musl => MUSL.clone(),
        Way::Relayed | Way::Sealed => std::env::current_exe().ok(),
    }
}

fn linked_statically(library: &str) -> Option<PathBuf> {
    let this = std::env::current_exe().unwrap();
    let name = this.file_name().unwrap().to_str().unwrap().rsplit_once('-').unwrap().0;
    // The machines of `tests/machines` have no Rust, and get these ready made.
    if let Some(folder) = std::env::var_os("SWRAP_TEST_STATIC") {
        return Some(Path::new(&folder).join(format!("{name}.{library}")));
    }
    let target = format!("{}-unknown-linux-{library}", std::env::consts::ARCH);
    let folder = succeed(Command::new("rustc").args(["--print", "target-libdir", "--target", &target]));
    let has_libc = library == "musl" || succeed(Command::new("cc").arg("-print-file-name=libc.a")).starts_with('/');
    if !has_libc || !Path::new(folder.trim()).is_dir() {
        skip(&format!("nothing can be linked statically for {target} here"), "the sealed tests that need it");
        return None;
    }
    let mut build = Command::new(env!("CARGO"));
    build.args(["rustc", "--message-format=json", "--test", name]).current_dir(project());
    if (library == "musl") != cfg!(target_env = "musl") {
        // The library is built too and never used, so any compiler will do for its few lines of C.
        build.args(["--target", &target]).env(format!("CC_{target}"), "cc");
    }
    let report = succeed(build.args(["--", "-Ctarget-feature=+crt-static"]));
    Some(report.rsplit_once(r#""executable":""#).unwrap().1.split('"').next().unwrap().into())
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
        let mut command = self.in_lab(if way == Way::Relayed { &["--faults"] } else { &["--seal"] });
        command.arg(executable(way).unwrap()).env(WAY, format!("{way:?}"));
        command
    }
}
