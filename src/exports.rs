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
            /// The next library's function, which has the same contract as this one.
            #[inline(always)]
            unsafe fn plain(arguments: Arguments) -> isize {
                // SAFETY: as the caller has promised.
                unsafe { real::call(real::function!($name), arguments) }
            }

            #[inline(never)]
            unsafe extern "C" fn decode($($parameter: usize),*) -> isize {
                RUNTIME.attach();
                // SAFETY: as the caller has promised.
                unsafe {
                    // A decoder that changes an argument does so in the first registers, where the function has it too.
                    let next = |arguments: Arguments| from_c(plain(arguments) as $result as isize);
                    to_c(calls::$decoder(padded([$($register),*]), next), move || plain(padded([$($parameter),*])))
                }
            }

            const TRANSFERS: bool = matches!(stringify!($name).as_bytes(), b"read" | b"write");
            // Both are jumps, so that reading or writing a file leaves no frame of ours to return through.
            // SAFETY: as the caller has promised.
            unsafe {
                let is_file = TRANSFERS && calls::is_known_foreign(padded([$($register),*]));
                if is_file { plain(padded([$($parameter),*])) } else { decode($($parameter),*) }
            }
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
