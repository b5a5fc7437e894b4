//! Running a test body in the lab: through the relay, or under the seal and without the library.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{LazyLock, Once};

use crate::{World, can_isolate, isolate, project, release, skip, succeed};

const WAY: &str = "SWRAP_TEST_WAY";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Relayed,
    Sealed,
}

/// The way in which this body runs. From outside, `SWRAP_TEST_WAY` makes every test that needs the library take one.
pub fn way() -> Option<Way> {
    static CHOSEN: LazyLock<Option<Way>> = LazyLock::new(|| {
        let named = |name: String| {
            [Way::Relayed, Way::Sealed].into_iter().find(|way| name.eq_ignore_ascii_case(&format!("{way:?}")))
        };
        std::env::var(WAY).ok().map(|name| named(name).expect("SWRAP_TEST_WAY is relayed or sealed"))
    });
    *CHOSEN
}

/// The release build of the command.
pub fn swrap() -> PathBuf {
    static BUILT: Once = Once::new();
    BUILT.call_once(|| {
        if std::env::var_os("SWRAP_TEST_RELEASE").is_none() {
            let build = ["build", "--release", "--workspace", "--exclude", "testkit"];
            succeed(Command::new(env!("CARGO")).args(build).current_dir(project()));
        }
    });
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

    pub fn by_way(&self, way: Way, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.in_lab(if way == Way::Sealed { &["--seal"] } else { &["--faults", "--force"] });
        if way == Way::Sealed {
            command.args(["env", "-u", "LD_PRELOAD"]);
        }
        command.arg(program).env(WAY, format!("{way:?}"));
        command
    }
}

/// On loopback, what was sent has arrived when the call returns. Through the relay it takes a moment, for which this
/// waits: the relay answers a request after the traffic from before it.
pub fn settle() {
    if way() != Some(Way::Relayed) || std::env::var_os("SOCKET_WRAPPER_DIR").is_none() {
        return;
    }
    let mut address =
        [&(libc::AF_UNIX as u16).to_ne_bytes(), crate::network().join(".swrap.relay").as_os_str().as_encoded_bytes()]
            .concat();
    unsafe {
        let (errno, line) =
            (*libc::__errno_location(), libc::socket(libc::AF_UNIX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, 0));
        libc::connect(line, address.as_ptr().cast(), address.len() as u32);
        libc::send(line, c"".as_ptr().cast(), 1, libc::MSG_NOSIGNAL);
        libc::recv(line, address.as_mut_ptr().cast(), 1, 0);
        libc::close(line);
        *libc::__errno_location() = errno;
    }
}
