//! Where a test process runs: in a network namespace of its own, on the kernel's loopback or under the library.

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;

use parking_lot::Mutex;
use tempfile::TempDir;

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// The directory of the release build, brought up to date once in each test run.
pub fn release() -> &'static Path {
    static BUILT: Mutex<Option<&Path>> = Mutex::new(None);
    BUILT.lock().get_or_insert_with(|| {
        if let Some(built) = std::env::var_os("SWRAP_TEST_RELEASE") {
            return PathBuf::from(built).leak();
        }
        let target = std::env::var_os("CARGO_TARGET_DIR").map_or(project().join("target"), |dir| project().join(dir));
        let build = [
            "build",
            "--release",
            "--package",
            "socket_wrapper",
            "--package",
            "socket_wrapper_noop",
            "--package",
            "swrap",
        ];
        succeed(Command::new(env!("CARGO")).args(build).current_dir(project()));
        target.join("release").leak()
    })
}

pub fn library() -> PathBuf {
    release().join("libsocket_wrapper.so")
}

/// Runs `command`, which must succeed, and gives its standard output.
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout.into_owned()
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Brings up the loopback interface of the current network namespace.
pub fn raise_loopback() -> io::Result<()> {
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
    request.ifr_ifru.ifru_flags = (libc::IFF_UP | libc::IFF_MULTICAST) as _;
    let fd = check(unsafe { libc::socket(libc::AF_INET, libc::SOCK_DGRAM, 0) })?;
    check(unsafe { libc::ioctl(fd, libc::SIOCSIFFLAGS as _, &request) })?;
    check(unsafe { libc::close(fd) }).map(drop)
}

/// Makes `command` start in new network, mount and IPC namespaces, as root there. Real root stays real.
pub fn isolate(command: &mut Command, loopback: bool) -> &mut Command {
    let (user, group) = unsafe { (libc::geteuid(), libc::getegid()) };
    let maps: [(&CStr, String); 3] = [
        (c"/proc/self/setgroups", "deny".into()),
        (c"/proc/self/uid_map", format!("0 {user} 1")),
        (c"/proc/self/gid_map", format!("0 {group} 1")),
    ];
    // A new namespace has the kernel's default, and not the machine's.
    let queue_length = setting("SWRAP_TEST_QUEUE_LENGTH", 10).to_string();
    let enter = move || unsafe {
        let spaces = libc::CLONE_NEWNET | libc::CLONE_NEWNS | libc::CLONE_NEWIPC;
        if user != 0 || libc::unshare(spaces) != 0 {
            check(libc::unshare(spaces | libc::CLONE_NEWUSER))?;
            for (file, content) in &maps {
                let fd = check(libc::open(file.as_ptr(), libc::O_WRONLY | libc::O_CLOEXEC))?;
                check(libc::write(fd, content.as_ptr().cast(), content.len()) as _)?;
            }
        }
        if queue_length != "10" {
            let fd =
                check(libc::open(c"/proc/sys/net/unix/max_dgram_qlen".as_ptr(), libc::O_WRONLY | libc::O_CLOEXEC))?;
            check(libc::write(fd, queue_length.as_ptr().cast(), queue_length.len()) as _)?;
        }
        let none = std::ptr::null();
        check(libc::mount(none, c"/".as_ptr(), none, libc::MS_REC | libc::MS_PRIVATE, none.cast()))?;
        if loopback { raise_loopback() } else { Ok(()) }
    };
    unsafe { command.pre_exec(enter) }
}

/// Says that a test is left out, past the runner's capture of output. CI leaves none out.
pub fn skip(why: &str, what: &str) {
    assert!(std::env::var_os("CI").is_none(), "{why}, and CI must not skip {what}");
    let _ = io::Write::write_all(&mut io::stderr(), format!("{why}: skipping {what}\n").as_bytes());
}

/// Whether this machine lets us make namespaces. Without them, tests that need one say so and do nothing.
pub fn can_isolate() -> bool {
    static ALLOWED: LazyLock<bool> = LazyLock::new(|| {
        let allowed = isolate(&mut Command::new("true"), true).status().is_ok();
        if !allowed {
            skip("no network namespaces here", "what needs one");
        }
        allowed
    });
    *ALLOWED
}

/// A working directory with an empty network in it.
pub struct World(TempDir);

impl Default for World {
    fn default() -> Self {
        let world = Self(TempDir::with_prefix("swrap").unwrap());
        std::fs::create_dir(world.path("net")).unwrap();
        world
    }
}

impl World {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `program`, without the library or any of its variables.
    pub fn plain(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"SOCKET_WRAPPER_"))
        {
            command.env_remove(name);
        }
        command.env_remove("LD_PRELOAD").env("SWRAP_TEST_RELEASE", release());
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    /// `program` on a loopback of its own.
    pub fn on_kernel(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.plain(program);
        isolate(&mut command, true);
        command
    }

    /// `program` under the library, with no loopback, so that a call that the library misses fails.
    pub fn under_library(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.plain(program);
        command.env("LD_PRELOAD", library()).env("SOCKET_WRAPPER_DIR", self.path("net"));
        if can_isolate() {
            isolate(&mut command, false);
        }
        command
    }

    /// Compiles a C file of the project and gives the program's path.
    pub fn compile(&self, source: &str, flags: &[&str]) -> PathBuf {
        let program = self.path(Path::new(source).file_stem().unwrap().to_str().unwrap());
        let mut compiler = self.plain("cc");
        compiler.args(["-O2", "-Wall", "-Werror", "-pthread", "-o"]).arg(&program).arg(project().join(source));
        succeed(compiler.arg("-I").arg(project().join("include")).args(flags));
        program
    }
}

/// A number from the environment, for tests that can run longer than they do by default.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name}={value} is no number")))
}
