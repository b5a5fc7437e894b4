//! The functions of `socket_wrapper.h`.

use core::ffi::c_int;

use super::socket::not_ours;
use super::{export, to_c};
use crate::sys::{Fd, real};
use crate::{config, ops, table};

export! {
    fn socket_wrapper_enabled() -> bool {
        config::is_on()
    }

    fn socket_wrapper_indicate_no_inet_fd(fd: c_int) -> () {
        table::forget(Fd(fd));
    }

    fn socket_wrapper_ipproto_quic_socket(domain: c_int, kind: c_int) -> c_int {
        // SAFETY: no pointers.
        let plain = || not_ours(unsafe { real::socket(domain, kind, ops::options::IPPROTO_QUIC) });
        to_c(|| ops::open::quic_socket(domain, kind).map(|fd| fd.0), plain)
    }
}
