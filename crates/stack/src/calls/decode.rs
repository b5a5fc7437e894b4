//! What the decoders share: the program's seccomp filter judges a call, and then an operation answers it.

use core::ffi::c_int;

use crate::ops::stream::pending;
use crate::ops::{Outcome, Stop, transfer};
use crate::socket::Socket;
use crate::sys::{Fd, Result, sandbox};
use crate::table;

/// The registers of a system call. Only the low half of one that holds an `int` counts.
pub type Arguments = [usize; 6];

/// Makes the program's call, with these arguments, as it would be made without the stack.
pub trait Next: Fn(Arguments) -> Result<usize> + Copy {}
impl<T: Fn(Arguments) -> Result<usize> + Copy> Next for T {}

#[inline(always)]
pub fn padded<const N: usize>(given: [usize; N]) -> Arguments {
    core::array::from_fn(|index| given.get(index).copied().unwrap_or(0))
}

#[inline(always)]
pub(super) fn descriptor(word: usize) -> Fd {
    Fd(word as c_int)
}

/// Answers with `ours`, unless the program's own seccomp filter stops its call.
#[inline(always)]
pub(super) fn judged(number: i64, arguments: Arguments, ours: impl FnOnce() -> Outcome<usize>) -> Outcome<usize> {
    // SAFETY: they are the program's own arguments.
    match sandbox::is_filtered().then(|| unsafe { sandbox::objection(number, arguments) }).flatten() {
        None => ours(),
        Some(result) => Ok(result?),
    }
}

/// Whether the descriptor in a call's first argument is known not to be ours.
#[inline(always)]
pub fn is_known_foreign([fd, ..]: Arguments) -> bool {
    table::class(descriptor(fd)).is_plain()
}

/// A call that moves data. On a descriptor that is known not to be ours it must cost next to nothing.
#[inline(always)]
pub(super) fn data_call(number: i64, arguments: Arguments, ours: impl FnOnce(Fd) -> Outcome<usize>) -> Outcome<usize> {
    let fd = descriptor(arguments[0]);
    if table::class(fd).is_plain() || !transfer::is_wrapped(fd) {
        return Err(Stop::PassThrough);
    }
    judged(number, arguments, || ours(fd))
}

/// Any other call on a socket, which is read from the kernel first.
#[inline(always)]
pub(super) fn socket_call(
    number: i64,
    arguments: Arguments,
    ours: impl FnOnce(&mut Socket) -> Outcome<usize>,
) -> Outcome<usize> {
    let mut socket = pending::look(descriptor(arguments[0]));
    let socket = socket.as_mut().ok_or(Stop::PassThrough)?;
    judged(number, arguments, || ours(socket))
}

/// `outcome`, or if that says to pass the call through, the result of `plain`.
#[inline(always)]
pub(super) fn or_plain(outcome: Outcome<usize>, plain: impl FnOnce() -> Result<usize>) -> Outcome<usize> {
    match outcome {
        Err(Stop::PassThrough) => Ok(plain()?),
        outcome => outcome,
    }
}

/// The outcome of a call that gives 0 when it succeeds.
#[inline(always)]
pub(super) fn done(outcome: Result<()>) -> Outcome<usize> {
    Ok(outcome.map(|()| 0)?)
}
