//! The shape of an export: the program's filter judges the call, an operation answers it, and that becomes a C result.

use core::ffi::c_int;

use crate::ops::{Outcome, Stop, transfer};
use crate::sys::real::CResult;
use crate::sys::{Fd, sandbox};
use crate::table;

/// Defines exports, and checks each signature marked `as libc` against that crate's at compile time.
macro_rules! export {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $(as $crate_name:ident)? $body:block)*) => {$(
        $(#[$doc])*
        #[unsafe(no_mangle)]
        pub(super) unsafe extern "C" fn $name($($argument: $type),*) -> $result $body

        $(const _: () = _ = [$name, $crate_name::$name];)?
    )*};
}
pub(super) use export;

/// The system call that the program's call would have made.
macro_rules! made {
    ($number:expr $(, $argument:expr)*) => {
        move || ($number, $crate::ffi::edge::padded([$($crate::ffi::edge::Word::word($argument)),*]))
    };
}
pub(super) use made;

pub(super) trait Made: FnOnce() -> (i64, [usize; 6]) {}
impl<T: FnOnce() -> (i64, [usize; 6])> Made for T {}

pub(super) fn padded<const N: usize>(given: [usize; N]) -> [usize; 6] {
    core::array::from_fn(|index| given.get(index).copied().unwrap_or(0))
}

/// An argument as a register holds it.
pub(super) trait Word {
    fn word(self) -> usize;
}

macro_rules! words {
    ($($type:ty => $through:ty),*) => {$(
        impl Word for $type {
            fn word(self) -> usize {
                self as $through as usize
            }
        }
    )*};
}
words!(i32 => u32, u32 => u32, i64 => i64, u64 => u64, usize => usize);

impl<T> Word for *const T {
    fn word(self) -> usize {
        self.addr()
    }
}

impl<T> Word for *mut T {
    fn word(self) -> usize {
        self.addr()
    }
}

/// The C result of `outcome`, or of `plain` if that says to pass the call through.
#[inline(always)]
pub(super) fn to_c<T: CResult>(outcome: Outcome<T>, plain: impl FnOnce() -> T) -> T {
    match outcome {
        Ok(value) => value,
        Err(Stop::PassThrough) => plain(),
        Err(Stop::Failed(errno)) => {
            errno.set();
            T::FAILURE
        }
    }
}

/// Answers with `ours`, unless the program's own seccomp filter stops the call that it `made`.
#[inline(always)]
pub(super) fn judged<T: CResult>(made: impl Made, ours: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    let objection = sandbox::is_filtered().then(made).and_then(|(number, arguments)| {
        // SAFETY: they are the program's own arguments.
        unsafe { sandbox::objection(number, arguments) }
    });
    match objection {
        None => ours(),
        Some(result) => Ok(T::of(result?)),
    }
}

/// A call that moves data. On a descriptor that is known not to be ours it must cost next to nothing.
#[inline(always)]
pub(super) fn data_call<T: CResult>(
    fd: c_int,
    made: impl Made,
    ours: impl FnOnce(Fd) -> Outcome<T>,
    plain: impl FnOnce() -> T + Copy,
) -> T {
    let fd = Fd(fd);
    if table::class(fd).is_plain() || !transfer::is_wrapped(fd) {
        return plain();
    }
    to_c(judged(made, || ours(fd)), plain)
}

/// Any other call on a socket, which is read from the kernel first.
#[inline(always)]
pub(super) fn socket_call(
    fd: c_int,
    made: impl Made,
    ours: impl FnOnce(&mut crate::socket::Socket) -> Outcome<c_int>,
    plain: impl FnOnce() -> c_int,
) -> c_int {
    let mut socket = crate::ops::stream::pending::look(Fd(fd));
    to_c(socket.as_mut().map_or(Err(Stop::PassThrough), |socket| judged(made, || ours(socket))), plain)
}
