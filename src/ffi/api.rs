//! The functions of `socket_wrapper.h`.

use core::ffi::c_int;

use super::edge::{export, to_c};
use super::socket::not_ours;
use crate::sys::{Fd, real};
use crate::table::entry;
use crate::{config, ops};

export! {
    fn socket_wrapper_enabled() -> bool {
        config::is_on()
    }

    fn socket_wrapper_indicate_no_inet_fd(fd: c_int) -> () {
        entry::forget(Fd(fd));
        entry::PENDING.remove(Fd(fd));
    }

    fn socket_wrapper_ipproto_quic_socket(domain: c_int, kind: c_int) -> c_int {
        // SAFETY: no pointers.
        let plain = || not_ours(unsafe { real::socket(domain, kind, ops::options::IPPROTO_QUIC) });
        to_c(ops::open::quic_socket(domain, kind).map(|fd| fd.0), plain)
    }
}
