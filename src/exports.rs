//! The exports whose arguments are those of one system call.
//!
//! On both processors every such argument arrives in a register, also that of a variadic function. So each is taken
//! as a word, and the stack's decoder gives it its type.

use hosted::errno::{from_c, to_c};
use stack::calls::{self, Arguments, padded};

use crate::real;
use crate::start::RUNTIME;

macro_rules! exports {
    ($($name:ident($($parameter:ident)*) $result:ty, $decoder:ident, $number:ident[$($register:expr),*] $($waits:ident)?;)*) => {$(
        #[unsafe(no_mangle)]
        pub(crate) unsafe extern "C" fn $name($($parameter: usize),*) -> isize {
            RUNTIME.attach();
            // SAFETY: the next library's function has the same contract as this one.
            let call = |arguments| unsafe { real::call(real::function!($name), arguments) };
            // A decoder that changes an argument does so in the first registers, where the function has it too.
            let next = move |arguments: Arguments| from_c(call(arguments) as $result as isize);
            // SAFETY: as the caller has promised.
            let outcome = unsafe { calls::$decoder(padded([$($register),*]), next) };
            to_c(outcome, move || call(padded([$($parameter),*])))
        }
    )*};
}

stack::c_functions!(exports);

exports! {
    bindresvport(a b) i32, bindresvport, SYS_bind[a, b];
    fcntl(a b c) i32, fcntl, SYS_fcntl[a, b, c];
    select(a b c d e) i32, select, SYS_SELECT[a, b, c, d, e];
    setrlimit(a b) i32, set_limit, SYS_setrlimit[a, b];
}

/// The next `socket`, for a caller that is not that export.
pub fn next_socket(arguments: Arguments) -> stack::sys::Result<usize> {
    // SAFETY: no pointers.
    from_c(unsafe { real::call(real::function!(socket), arguments) } as i32 as isize)
}
