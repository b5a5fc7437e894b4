//! The program's name and environment.

use core::ffi::{CStr, c_char};

use super::runtime::{self, Environment, text};

pub fn program() -> &'static [u8] {
    // SAFETY: the runtime gives null or a string.
    unsafe { text((runtime::get().program)()) }
}

/// The strings of a list such as `argv` or `envp`.
///
/// # Safety
/// `list` is null, or strings and then null. They stay while the iterator is used.
pub unsafe fn strings(list: Environment) -> impl Iterator<Item = *const c_char> + Clone {
    // SAFETY: as promised.
    (0..)
        .take_while(move |_| !list.is_null())
        .map(move |index| unsafe { *list.add(index) })
        .take_while(|it| !it.is_null())
}

/// The value of `name` in `list`.
///
/// # Safety
/// As for `strings`, during `'a`.
pub unsafe fn find_in<'a>(list: Environment, name: &[u8]) -> Option<&'a [u8]> {
    // SAFETY: as promised.
    unsafe {
        let mut likely = strings(list).filter(|&entry| Some(&(*entry as u8)) == name.first());
        likely.find_map(|entry| text(entry).strip_prefix(name)?.strip_prefix(b"="))
    }
}

/// The value of a variable, if it is there at all. Use it at once: it is the program's to change.
pub fn find(name: &CStr) -> Option<&[u8]> {
    let runtime = runtime::get();
    // SAFETY: `getenv` gives null or a string, and the runtime gives null or a list.
    unsafe {
        match (runtime.own_getenv)() {
            Some(getenv) => Some(getenv(name.as_ptr())).filter(|value| !value.is_null()).map(|value| text(value)),
            None => find_in((runtime.environment)(), name.to_bytes()),
        }
    }
}

/// Like `find`, and empty if the variable is unset.
pub fn variable(name: &CStr) -> &[u8] {
    find(name).unwrap_or_default()
}

pub fn is_empty() -> bool {
    // SAFETY: the runtime gives null or a list.
    unsafe { strings((runtime::get().environment)()) }.next().is_none()
}

/// A hash of all variables that begin with `prefix`, in one pass. `None` if the program has a `getenv` of its own.
pub fn hash_variables(prefix: &[u8]) -> Option<u64> {
    let runtime = runtime::get();
    let first = *prefix.first().filter(|_| (runtime.own_getenv)().is_none())?;
    // SAFETY: the runtime gives null or a list.
    unsafe {
        let likely = strings((runtime.environment)()).filter(|&entry| *entry as u8 == first);
        Some(likely.map(|entry| text(entry)).filter(|entry| entry.starts_with(prefix)).fold(0, wire::hash::hash))
    }
}
