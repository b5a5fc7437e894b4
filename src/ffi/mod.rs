//! The exported symbols. Raw pointers become Rust types here, and errno is set here, last.
//!
//! Each function has the contract of the libc function of its name, and that is the promise behind its `unsafe` blocks.

mod api;
mod descriptor;
mod option;
mod process;
mod receive;
mod send;
mod socket;
mod syscall;

use core::ffi::c_int;

use libc::{sockaddr, socklen_t};

use crate::config;
use crate::sys::errno::{EINVAL, ENOTSOCK};
use crate::sys::real::{self, Failure};
use crate::sys::{self, Errno, Result, user};

/// The size of `sockaddr_storage`.
const LONGEST_ADDRESS: usize = 128;

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = {
    extern "C" fn start() {
        let errno = Errno::last();
        sys::process::start();
        real::resolve_all();
        config::start();
        errno.set();
    }
    start
};

/// Defines exports, and checks each signature marked `as libc` against that crate's at compile time.
macro_rules! export {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $(as $crate_name:ident)? $body:block)*) => {$(
        $(#[$doc])*
        #[unsafe(no_mangle)]
        pub(super) unsafe extern "C" fn $name($($argument: $type),*) -> $result $body

        $(const _: () = _ = [$name, $crate_name::$name];)?
    )*};
}
use export;

/// The C result of `ours`, or of `plain` if the descriptor turns out not to be ours.
#[inline(always)]
fn to_c<T: Failure>(ours: impl FnOnce() -> Result<T>, plain: impl FnOnce() -> T) -> T {
    let errno = Errno::last();
    let outcome = ours();
    match outcome {
        Err(failure) if failure != ENOTSOCK => {
            failure.set();
            T::FAILURE
        }
        _ => {
            errno.set();
            outcome.unwrap_or_else(|_| plain())
        }
    }
}

/// Like `to_c`, for calls that move data. On a descriptor that is known not to be ours they must cost next to nothing.
#[inline(always)]
fn data_call<T: Failure>(
    fd: c_int,
    is_ours: impl FnOnce(sys::Fd) -> bool,
    ours: impl FnOnce(sys::Fd) -> Result<T>,
    plain: impl FnOnce() -> T + Copy,
) -> T {
    let fd = sys::Fd(fd);
    if crate::table::class(fd) == crate::table::Class::Plain {
        return plain();
    }
    to_c(|| if is_ours(fd) { ours(fd) } else { Err(ENOTSOCK) }, plain)
}

/// # Safety
/// If the memory exists, it stays during the call.
#[inline]
unsafe fn read_address<'a>(address: *const sockaddr, len: socklen_t) -> Result<&'a [u8]> {
    // SAFETY: as promised.
    if len as usize > LONGEST_ADDRESS { Err(EINVAL) } else { unsafe { user::slice(address.cast(), len as usize) } }
}

/// The room that a caller offers through `len`.
///
/// # Safety
/// If the memory exists, it may be overwritten.
#[inline]
unsafe fn offered(len: *mut socklen_t) -> Result<usize> {
    user::check(len.cast(), size_of::<socklen_t>(), user::Access::Write)?;
    // SAFETY: just checked.
    usize::try_from(unsafe { len.read_unaligned() } as c_int).map_err(|_| EINVAL)
}

/// Stores as much of `address` as there is room for, and its whole length.
///
/// # Safety
/// If the memory exists, it may be overwritten.
#[inline]
unsafe fn write_address(address: &[u8], out: *mut sockaddr, len: *mut socklen_t) -> Result<()> {
    // SAFETY: as promised.
    unsafe {
        let fitting = address.get(..offered(len)?).unwrap_or(address);
        user::slice_mut(out.cast(), fitting.len())?.copy_from_slice(fitting);
        len.write_unaligned(address.len() as socklen_t);
    }
    Ok(())
}
