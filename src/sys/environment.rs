//! The program's name and environment.

use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

unsafe extern "C" {
    static environ: *const *const c_char;
    static program_invocation_short_name: *const c_char;
    pub(super) static __libc_stack_end: *const usize;
}

static STARTED: AtomicBool = AtomicBool::new(false);

/// Notes that libc has set `environ`, so that null means an empty one from now on.
pub fn start() {
    STARTED.store(true, Relaxed);
}

pub fn program() -> &'static [u8] {
    // SAFETY: glibc keeps this null or a string.
    unsafe { text(program_invocation_short_name) }
}

/// # Safety
/// `pointer` is null or a C string.
unsafe fn text<'a>(pointer: *const c_char) -> &'a [u8] {
    // SAFETY: as promised.
    if pointer.is_null() { b"" } else { unsafe { CStr::from_ptr(pointer) }.to_bytes() }
}

/// The value of a variable, if it is there at all. Use it at once: it is the program's to change.
pub fn find(name: &CStr) -> Option<&[u8]> {
    // SAFETY: `getenv` gives null or a string. Before libc has set `environ`, the initial environment still stands
    // on the stack, after the argument count and the arguments.
    unsafe {
        if STARTED.load(Relaxed) || !environ.is_null() {
            return Some(libc::getenv(name.as_ptr())).filter(|value| !value.is_null()).map(|value| text(value));
        }
        let entries = __libc_stack_end.add(*__libc_stack_end + 2).cast::<*const c_char>();
        let mut entries = (0..).map(|index| *entries.add(index)).take_while(|entry| !entry.is_null());
        entries.find_map(|entry| text(entry).strip_prefix(name.to_bytes())?.strip_prefix(b"="))
    }
}

/// Like `find`, and empty if the variable is unset.
pub fn variable(name: &CStr) -> &[u8] {
    find(name).unwrap_or_default()
}

pub fn is_empty() -> bool {
    // SAFETY: `environ` is null or a list that ends in null.
    STARTED.load(Relaxed) && unsafe { environ.is_null() || (*environ).is_null() }
}

/// A hash of all variables that begin with `prefix`, in one pass over `environ`, if there is one.
pub fn hash_variables(prefix: &[u8]) -> Option<u64> {
    let (first, mut sum) = (*prefix.first()?, 0);
    // SAFETY: `environ` is null or a list of strings that ends in null.
    unsafe {
        let mut entry = Some(environ).filter(|list| !list.is_null())?;
        while !(*entry).is_null() {
            if **entry as u8 == first && text(*entry).starts_with(prefix) {
                sum = wire::hash::hash(sum, text(*entry));
            }
            entry = entry.add(1);
        }
    }
    Some(sum)
}
