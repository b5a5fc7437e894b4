//! The functions that ours stand in front of.

use core::ffi::{CStr, c_char, c_int, c_long, c_void};
use core::num::NonZeroUsize;

use hosted::errno;
use stack::calls::Arguments;
use stack::sys::errno::ENOSYS;
use stack::sys::once::OnceNumber;

/// A function of the next library. It is looked up at its first call, so that a program does not pay at its start for
/// the many that it never calls.
pub struct Function {
    pub address: &'static OnceNumber,
    /// With its final zero.
    pub name: &'static str,
}

macro_rules! function {
    ($name:ident) => {{
        static ADDRESS: stack::sys::once::OnceNumber = stack::sys::once::OnceNumber::new();
        $crate::real::Function { address: &ADDRESS, name: concat!(stringify!($name), "\0") }
    }};
}
pub(crate) use function;

impl Function {
    #[inline(always)]
    pub fn address(&self) -> Option<NonZeroUsize> {
        self.address.get_or_try(|| resolve(self.name))
    }
}

/// Only the low half of the result counts if the function returns an `int`.
///
/// # Safety
/// As for the C function.
#[inline(always)]
pub unsafe fn call(function: Function, [a, b, c, d, e, f]: Arguments) -> isize {
    type Signature = unsafe extern "C" fn(usize, ...) -> isize;
    match function.address() {
        // SAFETY: every function here takes words in registers, and the caller vouches for them.
        Some(address) => unsafe { core::mem::transmute::<NonZeroUsize, Signature>(address)(a, b, c, d, e, f) },
        None => missing(),
    }
}

/// # Safety
/// As for the system call.
pub unsafe fn syscall(number: c_long, [a, b, c, d, e, f]: Arguments) -> isize {
    type Signature = unsafe extern "C" fn(c_long, ...) -> isize;
    match function!(syscall).address() {
        // SAFETY: the symbol has this signature, and the caller vouches for the arguments.
        Some(address) => unsafe { core::mem::transmute::<NonZeroUsize, Signature>(address)(number, a, b, c, d, e, f) },
        None => missing(),
    }
}

#[cold]
fn missing() -> isize {
    errno::set(ENOSYS);
    -1
}

#[cold]
fn resolve(name: &str) -> Option<NonZeroUsize> {
    let name = CStr::from_bytes_with_nul(name.as_bytes()).ok()?;
    #[cfg(target_env = "gnu")]
    if let Ok(found) = hosted::symbols::next(name) {
        return found;
    }
    // SAFETY: `name` is a C string.
    let next = || NonZeroUsize::new(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }.addr());
    errno::kept(|| next().or_else(|| in_libc(name)))
}

/// The definition of `name` in glibc itself, for a library that was loaded after it.
#[cfg(target_env = "gnu")]
fn in_libc(name: &CStr) -> Option<NonZeroUsize> {
    hosted::symbols::libc()?.find(name).ok()?
}

#[cfg(not(target_env = "gnu"))]
fn in_libc(_: &CStr) -> Option<NonZeroUsize> {
    None
}

/// The program's `getenv`, if it is not the one that comes after us.
pub fn own_getenv() -> Option<unsafe extern "C" fn(*const c_char) -> *mut c_char> {
    let is_next = function!(getenv).address().is_some_and(|next| next.get() == libc::getenv as *const () as usize);
    // Before the C library has started, no `getenv` can find anything.
    (!is_next && hosted::process::has_environment()).then_some(libc::getenv)
}

// From variadic.c. On both processors a `va_list` is passed as a pointer.
unsafe extern "C" {
    pub safe fn swrap_uid_wrapper_handles(number: c_long) -> bool;
    pub fn swrap_uid_wrapper_syscall(number: c_long, ...) -> c_long;
    pub fn swrap_unpack(arguments: *mut c_void, unpacked: &mut Arguments);
    pub fn swrap_dprintf(fd: c_int, format: *const c_char, ...) -> c_int;
    pub fn swrap_dprintf_chk(fd: c_int, level: c_int, format: *const c_char, ...) -> c_int;
}
