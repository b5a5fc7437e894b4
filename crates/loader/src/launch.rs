//! Putting the seal on, and starting the first program under it.

use core::ffi::CStr;

use seal::exec::{self, Request};
use seal::filter::Filter;
use stack::sys::errno::{ENOENT, ENOEXEC};
use stack::sys::{arena, environment, process};
use wire::bytes::Escaped;

use crate::process::{FirstStack, fail};

/// Ends with the statuses of a shell if the program at `path` cannot be run.
pub fn launch(stack: &FirstStack, path: &CStr) -> ! {
    process::start(process::id());
    // SAFETY: this is the first environment.
    unsafe { seal::start::start(stack.environment()) };
    if let Err(errno) = Filter::for_tree().install() {
        fail(2, format_args!("the seal needs a seccomp filter, which is refused here: {errno}"));
    }
    let arguments = stack.arguments() as usize;
    let environment = stack.environment() as usize;
    let request = Request { base: None, path: path.as_ptr() as usize, arguments, environment, flags: 0 };
    // SAFETY: the lists are the kernel's.
    let mut errno = unsafe { exec::execute(request) };
    // As for `execvp`, a file in no known format is a shell script.
    if errno == ENOEXEC {
        let shell = c"/bin/sh".as_ptr();
        // SAFETY: the list is the kernel's, and the slice ends with its null.
        let rest = unsafe {
            core::slice::from_raw_parts(stack.arguments().add(1), environment::strings(stack.arguments()).count())
        };
        if let Ok(arguments) = arena::keep_all(&[&[shell, path.as_ptr()], rest]) {
            // SAFETY: the new list ends in null too.
            errno = unsafe {
                exec::execute(Request { path: shell as usize, arguments: arguments.as_ptr() as usize, ..request })
            };
        }
    }
    let path = Escaped(path.to_bytes());
    match errno {
        ENOENT => fail(127, format_args!("{path}: its interpreter was not found")),
        _ => fail(126, format_args!("{path}: {errno}")),
    }
}
