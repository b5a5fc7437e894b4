//! The functions that ours stand in front of.

use core::ffi::{CStr, c_char, c_int, c_long, c_uint, c_ulong, c_void};
use core::num::NonZeroUsize;

use libc::{
    FILE, epoll_event, fd_set, iovec, mmsghdr, msghdr, nfds_t, off_t, pollfd, posix_spawn_file_actions_t, sigset_t,
    sockaddr, socklen_t, timespec, timeval,
};
use once_cell::race::OnceNonZeroUsize;

use super::errno::{ENOSYS, Errno};
use super::{environment, symbols};

/// The definition of `name` in libc itself.
fn in_libc(name: &CStr) -> *mut c_void {
    // SAFETY: the names are C strings, and libc is loaded already.
    unsafe {
        // The sanitizers refuse RTLD_DEEPBIND. They are recognised without `dlsym`, whose failure the program would see.
        let shallow = !environment::variable(c"SOCKET_WRAPPER_DISABLE_DEEPBIND").is_empty() || swrap_is_sanitized();
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | if shallow { 0 } else { libc::RTLD_DEEPBIND };
        let library = libc::dlopen(c"libc.so.6".as_ptr(), flags);
        if library.is_null() { library } else { libc::dlsym(library, name.as_ptr()) }
    }
}

/// The next definition of `name`, or libc's own if the library was loaded after libc.
#[cold]
fn resolve(name: &CStr) -> Option<NonZeroUsize> {
    symbols::next(name).unwrap_or_else(|symbols::Undecided| ask_loader(name))
}

#[cold]
fn ask_loader(name: &CStr) -> Option<NonZeroUsize> {
    let errno = Errno::last();
    // SAFETY: `name` is a C string.
    let next = NonZeroUsize::new(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }.addr());
    let address = next.or_else(|| NonZeroUsize::new(in_libc(name).addr()));
    errno.set();
    address
}

/// What a C function returns.
pub trait CResult {
    const FAILURE: Self;

    /// From the result of a system call.
    fn of(result: usize) -> Self;
}

macro_rules! results {
    ($($type:ty: $failure:expr, $of:expr;)*) => {$(
        impl CResult for $type {
            const FAILURE: Self = $failure;

            fn of(result: usize) -> Self {
                $of(result)
            }
        }
    )*};
}
results! {
    c_int: -1, |result| result as Self;
    c_long: -1, |result| result as Self;
    isize: -1, |result| result as Self;
    *mut FILE: core::ptr::null_mut(), |result| result as Self;
    (): (), |_| ();
}

/// Declares the functions. Those before `;` in a list of parameters are fixed, and the rest are variadic.
macro_rules! real {
    ($(fn $name:ident($($fixed:ident: $type:ty),* $(; $($more:ident: $more_type:ty),*)?) -> $result:ty;)*) => {
        /// Where only `dlsym` can find the functions, looks them all up now, since that is not safe in a signal handler.
        pub fn start() {
            if symbols::next(c"getenv").is_err() {
                $($name::address();)*
                is_libc_getenv();
            }
        }

        $(
            mod $name {
                #[inline]
                pub(super) fn address() -> Option<super::NonZeroUsize> {
                    static ADDRESS: super::OnceNonZeroUsize = super::OnceNonZeroUsize::new();
                    let name = || super::CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()).ok();
                    ADDRESS.get_or_try_init(|| name().and_then(super::resolve).ok_or(())).ok()
                }
            }

            /// # Safety
            /// As for the C function.
            #[inline]
            pub unsafe fn $name($($fixed: $type),* $(, $($more: $more_type),*)?) -> $result {
                type Function = real!(@type ($($type),*) $result $(, $($more)*)?);
                match $name::address() {
                    // SAFETY: the symbol has this signature, and the caller vouches for the arguments.
                    Some(address) => unsafe {
                        core::mem::transmute::<NonZeroUsize, Function>(address)($($fixed),* $(, $($more),*)?)
                    },
                    None => {
                        ENOSYS.set();
                        CResult::FAILURE
                    }
                }
            }
        )*
    };
    (@type ($($type:ty),*) $result:ty) => { unsafe extern "C" fn($($type),*) -> $result };
    (@type ($($type:ty),*) $result:ty, $($more:ident)*) => { unsafe extern "C" fn($($type),*, ...) -> $result };
}

real! {
    fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int;
    fn socketpair(family: c_int, kind: c_int, protocol: c_int, fds: *mut c_int) -> c_int;
    fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int;
    fn bindresvport(fd: c_int, address: *mut sockaddr) -> c_int;
    fn listen(fd: c_int, backlog: c_int) -> c_int;
    fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int;
    fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn accept4(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int;
    fn shutdown(fd: c_int, how: c_int) -> c_int;
    fn getsockname(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, len: *mut socklen_t) -> c_int;
    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int;
    fn ioctl(fd: c_int, request: c_ulong; argument: *mut c_void) -> c_int;
    fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize;
    fn readv(fd: c_int, buffers: *const iovec, count: c_int) -> isize;
    fn preadv2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize;
    fn recv(fd: c_int, buffer: *mut c_void, len: usize, flags: c_int) -> isize;
    fn recvfrom(fd: c_int, buffer: *mut c_void, len: usize, flags: c_int, from: *mut sockaddr, from_len: *mut socklen_t) -> isize;
    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize;
    fn recvmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, timeout: *mut timespec) -> c_int;
    fn write(fd: c_int, buffer: *const c_void, len: usize) -> isize;
    fn writev(fd: c_int, buffers: *const iovec, count: c_int) -> isize;
    fn pwritev2(fd: c_int, buffers: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize;
    fn send(fd: c_int, buffer: *const c_void, len: usize, flags: c_int) -> isize;
    fn sendto(fd: c_int, buffer: *const c_void, len: usize, flags: c_int, to: *const sockaddr, to_len: socklen_t) -> isize;
    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize;
    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int;
    fn sendfile(fd: c_int, file: c_int, offset: *mut off_t, count: usize) -> isize;
    fn splice(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, len: usize, flags: c_uint) -> isize;
    fn dup(fd: c_int) -> c_int;
    fn dup2(fd: c_int, copy: c_int) -> c_int;
    fn dup3(fd: c_int, copy: c_int, flags: c_int) -> c_int;
    fn fcntl(fd: c_int, command: c_int; argument: usize) -> c_int;
    fn fcntl64(fd: c_int, command: c_int; argument: usize) -> c_int;
    fn close(fd: c_int) -> c_int;
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int;
    fn closefrom(first: c_int) -> ();
    fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE;
    fn fclose(stream: *mut FILE) -> c_int;
    fn vdprintf(fd: c_int, format: *const c_char, arguments: *mut c_void) -> c_int;
    fn __vdprintf_chk(fd: c_int, level: c_int, format: *const c_char, arguments: *mut c_void) -> c_int;
    fn posix_spawn_file_actions_adddup2(actions: *mut posix_spawn_file_actions_t, fd: c_int, copy: c_int) -> c_int;
    fn poll(entries: *mut pollfd, count: nfds_t, timeout: c_int; d: usize, e: usize, mark: usize) -> c_int;
    fn ppoll(entries: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t; e: usize, mark: usize) -> c_int;
    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int;
    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn epoll_create(size: c_int) -> c_int;
    fn epoll_create1(flags: c_int) -> c_int;
    fn epoll_ctl(set: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int;
    fn epoll_wait(set: c_int, events: *mut epoll_event, count: c_int, timeout: c_int) -> c_int;
    fn epoll_pwait(set: c_int, events: *mut epoll_event, count: c_int, timeout: c_int, mask: *const sigset_t) -> c_int;
    fn epoll_pwait2(set: c_int, events: *mut epoll_event, count: c_int, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn setrlimit(resource: c_uint, limit: *const libc::rlimit) -> c_int;
    fn prlimit(process: c_int, resource: c_uint, new: *const libc::rlimit, old: *mut libc::rlimit) -> c_int;
    fn clearenv() -> c_int;
    fn chroot(path: *const c_char) -> c_int;
    fn prctl(option: c_int; a: c_ulong, b: c_ulong, c: c_ulong, d: c_ulong) -> c_int;
    fn syscall(number: c_long; a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long) -> c_long;
}

/// Whether the program uses the `getenv` that comes after us, and not one of its own.
pub fn is_libc_getenv() -> bool {
    static NEXT: OnceNonZeroUsize = OnceNonZeroUsize::new();
    NEXT.get_or_try_init(|| resolve(c"getenv").ok_or(()))
        .is_ok_and(|next| next.get() == libc::getenv as *const () as usize)
}

// From variadic.c. On both architectures a `va_list` is passed as a pointer.
unsafe extern "C" {
    pub safe fn swrap_uid_wrapper_handles(number: c_long) -> bool;
    safe fn swrap_is_sanitized() -> bool;
    pub fn swrap_uid_wrapper_syscall(number: c_long, ...) -> c_long;
    pub fn swrap_unpack(arguments: *mut c_void, unpacked: &mut [c_long; 6]);
    pub fn swrap_dprintf(fd: c_int, format: *const c_char, ...) -> c_int;
    pub fn swrap_dprintf_chk(fd: c_int, level: c_int, format: *const c_char, ...) -> c_int;
}
