//! Stubs that a program links so that it runs without the library. The preloaded library overrides them.

use std::ffi::c_int;

#[unsafe(no_mangle)]
extern "C" fn socket_wrapper_enabled() -> bool {
    false
}

#[unsafe(no_mangle)]
extern "C" fn socket_wrapper_indicate_no_inet_fd(_fd: c_int) {}
