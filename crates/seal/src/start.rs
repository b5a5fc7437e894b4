//! Putting the seal on, and joining one that is on already.

use std::path::Path;
use std::sync::mpsc;
use std::{fs, io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::io::Errno;
use rustix::process::{self, PidfdFlags, PidfdGetfdFlags, Resource, Rlimit};

use crate::filter::{self, ENROL};
use crate::library::Library;
use crate::notify::Listener;
use crate::profile::Profiles;
use crate::supervisor::Supervisor;

const IN_A_CONTAINER: &str = "in a container, grant it with --cap-add SYS_PTRACE or --security-opt seccomp=unconfined";

fn ask_supervisor(environment: Option<&[u8]>) -> io::Result<usize> {
    let (start, len) = environment.map_or((0, 0), |bytes| (bytes.as_ptr() as usize, bytes.len()));
    // SAFETY: the kernel refuses the descriptor, and a supervisor only reads the bytes.
    unsafe { unix::marked(libc::SYS_ioctl, &[u32::MAX as usize, ENROL as usize, start, len]) }
}

/// Whether this process runs under a seal, even one whose supervisor has died.
pub fn is_sealed() -> bool {
    !ask_supervisor(None).is_err_and(|error| error.raw_os_error() != Some(libc::ENOSYS))
}

/// Makes the variables in `environment`, each ended by a zero, hold for this sealed process and its descendants.
pub fn enrol(environment: &[u8]) -> Result<()> {
    let current = Some(ask_supervisor(Some(environment)).context("the seal's supervisor does not answer")? as u64);
    process::setrlimit(Resource::Locks, Rlimit { current, ..process::getrlimit(Resource::Locks) })
        .context("the seal keeps the host in RLIMIT_LOCKS, whose hard limit is too low")
}

/// A seal that has all that it needs, and is not on yet.
pub struct Seal(Library);

impl Seal {
    pub fn prepare(library: &Path) -> Result<Self> {
        let own = process::pidfd_open(process::getpid(), PidfdFlags::empty());
        own.and_then(|own| process::pidfd_getfd(&own, std::os::fd::AsRawFd::as_raw_fd(&own), PidfdGetfdFlags::empty()))
            .map_err(|errno| {
                anyhow!("the seal needs pidfd_getfd, which is refused here ({errno}); {IN_A_CONTAINER}")
            })?;
        // SAFETY: no bytes are moved.
        let reads = unsafe { libc::process_vm_readv(libc::getpid(), std::ptr::null(), 0, std::ptr::null(), 0, 0) } == 0;
        ensure!(reads, "the seal needs process_vm_readv, which is refused here; {IN_A_CONTAINER}");
        let scope = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
        let barred = scope.trim() == "3" || scope.trim() == "2" && !process::geteuid().is_root();
        ensure!(
            !barred,
            "the seal must look into its processes, which kernel.yama.ptrace_scope = {} forbids",
            scope.trim()
        );
        ensure!(Path::new("/proc/self/environ").exists(), "the seal needs /proc");
        Library::load(library).map(Self)
    }

    /// Seals the calling thread, and all that it starts from now on. `environment` has their variables. That thread
    /// must leave the process's environment alone once it has started a program.
    pub fn apply(self, environment: Vec<u8>) -> Result<()> {
        let (give, take) = mpsc::channel();
        let supervise = move || {
            let Ok(listener) = take.recv() else { return };
            match Supervisor::new(listener, self.0, Profiles::new(&environment)) {
                Ok(supervisor) => supervisor.run(),
                Err(errno) => eprintln!("swrap: cannot start the seal's supervisor: {errno}"),
            }
        };
        thread::Builder::new().name("supervisor".into()).spawn(supervise)?;
        // Yama lets only an ancestor look into a process, so one that detaches must become our child.
        process::set_child_subreaper(Some(process::getpid()))?;
        let listener = Listener::install(&filter::build()).map_err(|errno| match errno {
            Errno::INVAL => anyhow!("the seal needs seccomp notification as of Linux 5.19"),
            Errno::BUSY => anyhow!(
                "the seal needs seccomp notification, which another supervisor, such as a container's, has taken"
            ),
            _ => anyhow!("the seal needs seccomp notification, which is refused here ({errno}); {IN_A_CONTAINER}"),
        })?;
        give.send(listener).context("the seal's supervisor has ended")
    }
}
