//! More processes, for a test body.

use std::io::{Read, Seek};
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

/// Sets `SOCKET_WRAPPER_<name>`.
pub fn set(name: &str, value: impl AsRef<std::ffi::OsStr>) {
    // A body is alone in its process.
    unsafe { std::env::set_var(format!("SOCKET_WRAPPER_{name}"), value) };
}

pub fn become_host(number: u8) {
    set("DEFAULT_IFACE", number.to_string());
}

pub fn network() -> PathBuf {
    std::env::var_os("SOCKET_WRAPPER_DIR").unwrap().into()
}

/// The files in the network directory, sorted, but for the shared state, which stays as long as the directory.
pub fn files() -> Vec<String> {
    let mut names: Vec<_> =
        network().read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| name != "swrap.hints");
    names.sort();
    names
}

/// A forked child. It is killed when this is dropped.
pub struct Child(pub libc::pid_t);

pub fn spawn(work: impl FnOnce()) -> Child {
    match unsafe { libc::fork() } {
        0 => unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into())
        },
        pid => Child(Some(pid).filter(|&pid| pid > 0).expect("fork")),
    }
}

/// Does `work` in a forked child, where it must not panic.
pub fn in_child(work: impl FnOnce()) {
    assert_eq!(spawn(work).wait(), 0, "the child failed");
}

/// Forks a child that keeps what `prepare` returns until it is killed, and waits until it has that.
pub fn holding<T>(prepare: impl FnOnce() -> T) -> Child {
    let (mut ready, mut tell) = std::io::pipe().unwrap();
    let child = spawn(move || {
        let _held = prepare();
        std::io::Write::write_all(&mut tell, b"!").unwrap();
        loop {
            std::thread::park();
        }
    });
    ready.read_exact(&mut [0]).expect("the child failed");
    child
}

impl Child {
    /// Its wait status.
    pub fn wait(self) -> i32 {
        let mut status = 0;
        assert!(unsafe { libc::waitpid(std::mem::ManuallyDrop::new(self).0, &mut status, 0) } > 0);
        status
    }

    pub fn kill(self) -> i32 {
        unsafe { libc::kill(self.0, libc::SIGKILL) };
        self.wait()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        Self(self.0).kill();
    }
}

/// The lines that `work` writes to standard error, in a forked child.
pub fn complaints(work: impl FnOnce()) -> Vec<String> {
    let mut log = tempfile::tempfile().unwrap();
    let child = spawn(|| {
        unsafe { libc::dup2(log.as_raw_fd(), 2) };
        work();
    });
    let (status, mut text) = (child.wait(), String::new());
    log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
    assert_eq!(status, 0, "the child failed:\n{text}");
    text.lines().map(String::from).collect()
}

/// Starts the current test's body again in a new program, which inherits every descriptor without `FD_CLOEXEC` and
/// finds `note` in `after_exec`.
pub fn exec_again(note: &str) {
    let command = std::process::Command::new(std::env::current_exe().unwrap());
    assert!(crate::succeed(crate::body::rerun(command).env("SWRAP_TEST_NOTE", note)).contains("1 passed"));
}

pub fn after_exec() -> Option<String> {
    std::env::var("SWRAP_TEST_NOTE").ok()
}

/// So many datagrams overflow a Unix socket's queue, however long the machine makes that.
pub fn burst_len() -> usize {
    let length = std::fs::read_to_string("/proc/sys/net/unix/max_dgram_qlen").unwrap();
    length.trim().parse::<usize>().unwrap() + 20
}

/// The least number of descriptors that a process has over a moment, and its private memory in KiB.
pub fn usage(process: libc::pid_t) -> (usize, usize) {
    let count = |_| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        std::fs::read_dir(format!("/proc/{process}/fd")).unwrap().count()
    };
    let descriptors = (0..20).map(count).min().unwrap();
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok());
    (descriptors, memory.unwrap())
}

/// # Safety
/// As for glibc's function, which musl lacks.
#[cfg(target_env = "musl")]
pub unsafe fn close_range(first: u32, last: u32, flags: i32) -> i32 {
    unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) as i32 }
}
