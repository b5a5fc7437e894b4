//! Seccomp filters, as a daemon puts them on itself.

use libc::*;

/// How a filter gets in.
#[derive(Clone, Copy, Debug)]
pub enum Way {
    Prctl,
    Syscall,
    /// Behind the library's back, as by a container's runtime.
    Unseen,
}

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Gives the calls in `listed` the verdict `theirs`, and all others `rest`.
pub fn install(way: Way, listed: &[c_long], theirs: u32, rest: u32) {
    let rule = |&number: &c_long| {
        [sock_filter { jf: 1, ..statement(BPF_JMP | BPF_JEQ, number as u32) }, statement(BPF_RET, theirs)]
    };
    let mut rules = vec![statement(BPF_LD | BPF_W | BPF_ABS, 0)];
    rules.extend(listed.iter().flat_map(rule).chain([statement(BPF_RET, rest)]));
    let filter = &sock_fprog { len: rules.len() as u16, filter: rules.leak().as_mut_ptr() };
    unsafe {
        assert_eq!(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        // A static program has no `libc.so.6`, and no library in front of it either.
        let found = dlsym(dlopen(c"libc.so.6".as_ptr(), RTLD_LAZY | RTLD_NOLOAD), c"syscall".as_ptr());
        let libcs = std::mem::transmute::<*mut c_void, Option<unsafe extern "C" fn(c_long, ...) -> c_long>>(found)
            .unwrap_or(syscall);
        let result = match way {
            Way::Prctl => prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter).into(),
            Way::Syscall => syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter),
            Way::Unseen => libcs(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, filter),
        };
        assert_eq!(result, 0);
    }
}

/// Makes each of `calls` fail with `errno`.
pub fn refuse(way: Way, calls: &[c_long], errno: c_int) {
    install(way, calls, SECCOMP_RET_ERRNO | errno as u32, SECCOMP_RET_ALLOW);
}
