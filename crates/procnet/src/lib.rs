//! Leads `fopen` to the host's own files of `/proc/net`, where Java and net-tools look for addresses and sockets.
//!
//! The seal cannot do that without trapping every `open`, and the library would slow down those who have no LAN.

#![no_std]

mod request;

use core::ffi::{CStr, c_char};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{FILE, c_void};

use request::{Name, OPEN_PROC_NET};

type Open = unsafe extern "C" fn(*const c_char, *const c_char) -> *mut FILE;

// Without std, nothing else asks for it.
#[link(name = "c")]
unsafe extern "C" {}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: it takes nothing.
    unsafe { libc::abort() }
}

/// `None` for any file that the supervisor does not have, and where there is none.
fn ask_supervisor(path: &[u8], mode: &CStr) -> Option<*mut FILE> {
    let given = path.strip_prefix(b"/proc/net/").or_else(|| path.strip_prefix(b"/proc/self/net/"))?;
    let name: Name = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    // SAFETY: the request reads a `Name`, and its result is a descriptor of our own.
    unsafe {
        let fd = libc::ioctl(-1, OPEN_PROC_NET.into(), name.as_ptr());
        let file = (fd >= 0).then(|| libc::fdopen(fd, mode.as_ptr()))?;
        if file.is_null() {
            libc::close(fd);
        }
        Some(file)
    }
}

macro_rules! export {
    ($name:ident, $symbol:literal) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(path: *const c_char, mode: *const c_char) -> *mut FILE {
            static NEXT: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
            // SAFETY: the caller passes C strings or null, and the next library's function has our signature.
            unsafe {
                if !path.is_null()
                    && let Some(file) = ask_supervisor(CStr::from_ptr(path).to_bytes(), CStr::from_ptr(mode))
                {
                    return file;
                }
                if NEXT.load(Relaxed).is_null() {
                    NEXT.store(libc::dlsym(libc::RTLD_NEXT, $symbol.as_ptr()), Relaxed);
                }
                core::mem::transmute::<*mut c_void, Option<Open>>(NEXT.load(Relaxed))
                    .map_or(null_mut(), |next| next(path, mode))
            }
        }
    };
}

export!(fopen, c"fopen");
export!(fopen64, c"fopen64");
