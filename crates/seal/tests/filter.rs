//! The filter's verdicts, worked out without the kernel.

use libc::*;
use seal::filter::{self, ARCHITECTURE, WATCHED};
use wire::seccomp::{ALLOW, Call, ERRNO, NOTIFY, mark, verdict};

fn judge(architecture: u32, number: c_long, first: [u64; 2]) -> u32 {
    let call = Call { number: number as u32, architecture, arguments: [first[0], first[1], 0, 0, 0, 0] };
    verdict(&filter::build(), &call).unwrap()
}

#[test]
fn no_socket_that_leads_off_the_machine_reaches_the_kernel() {
    let foreign = if cfg!(target_arch = "x86_64") { (0x4000_0003, 359) } else { (0x4000_0028, 281) };
    for domain in (0..64).filter(|domain| ![AF_UNIX, AF_NETLINK, AF_ALG].contains(domain)) {
        for (architecture, number) in [(ARCHITECTURE, SYS_socket), (ARCHITECTURE, SYS_socket | 1 << 30), foreign] {
            // The kernel ignores the upper half, where the library marks its own calls.
            for upper in [0, 1, mark(SYS_socket)] {
                assert_ne!(judge(architecture, number, [u64::from(upper) << 32 | domain as u64, 1]), ALLOW, "{domain}");
            }
        }
    }
    assert_eq!(judge(foreign.0, 102, [1, 0]), ERRNO | EAFNOSUPPORT as u32);
    assert_eq!([ARCHITECTURE, foreign.0].map(|it| judge(it, SYS_io_uring_setup, [1, 0])), [ERRNO | ENOSYS as u32; 2]);
}

#[test]
fn data_is_trapped_only_on_a_watched_number_and_never_for_the_library() {
    for number in [SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_sendto, SYS_recvfrom, SYS_close] {
        for range in WATCHED {
            let verdicts = [range.start - 1, range.start, range.end - 1, range.end]
                .map(|fd| judge(ARCHITECTURE, number, [fd as u64, 0]));
            assert_eq!(verdicts, [ALLOW, NOTIFY, NOTIFY, ALLOW]);
            assert_eq!(judge(ARCHITECTURE, number, [u64::from(mark(number)) << 32 | range.start as u64, 0]), ALLOW);
        }
    }
    assert!(
        [SYS_openat, SYS_mmap, SYS_futex, SYS_epoll_pwait].iter().all(|&it| judge(ARCHITECTURE, it, [800, 1]) == ALLOW)
    );
}
