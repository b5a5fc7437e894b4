//! The filters' verdicts, worked out without the kernel.

use libc::*;
use seal::filter::Filter;
use stack::sys::arch::AUDIT_ARCHITECTURE;
use wire::seccomp::{ALLOW, Call, ERRNO, PASSED, mark, verdict};

fn judge(architecture: u32, number: c_long, [first, second]: [u64; 2], mark: u32) -> u32 {
    let call = Call { number: number as u32, architecture, arguments: [first, second, 0, 0, 0, u64::from(mark) << 32] };
    verdict(&Filter::for_tree(), &call).unwrap()
}

#[test]
fn no_socket_that_leads_off_the_machine_reaches_the_kernel() {
    let foreign = if cfg!(target_arch = "x86_64") { (0x4000_0003, 359) } else { (0x4000_0028, 281) };
    let calls = [(AUDIT_ARCHITECTURE, SYS_socket), (AUDIT_ARCHITECTURE, SYS_socket | 1 << 30), foreign];
    for domain in (0..64).filter(|domain| ![AF_UNIX, AF_NETLINK].contains(domain)) {
        for (architecture, number) in calls {
            for mark in [0, PASSED, mark(SYS_socket)] {
                let verdict = judge(architecture, number, [domain as u64, SOCK_STREAM as u64], mark);
                assert_ne!(verdict, ALLOW, "{domain}");
            }
        }
    }
    assert_eq!(judge(foreign.0, 102, [1, 0], 0), ERRNO | EAFNOSUPPORT as u32);
    for architecture in [AUDIT_ARCHITECTURE, foreign.0] {
        assert_eq!(judge(architecture, SYS_io_uring_setup, [1, 0], 0), ERRNO | ENOSYS as u32);
    }
}

#[test]
fn only_an_exec_that_the_seal_has_seen_reaches_the_kernel() {
    for number in [SYS_execve, SYS_execveat] {
        assert_ne!(judge(AUDIT_ARCHITECTURE, number, [0; 2], 0), ALLOW);
        assert_eq!(judge(AUDIT_ARCHITECTURE, number, [0; 2], PASSED), ALLOW);
    }
    for number in [SYS_read, SYS_openat, SYS_mmap, SYS_futex, SYS_epoll_pwait] {
        assert_eq!(judge(AUDIT_ARCHITECTURE, number, [800, 1], 0), ALLOW);
    }
}
