//! What the stack needs from the process that it runs in, where a C library would usually provide it.

use core::ffi::{CStr, c_char, c_int};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr};

use super::arch;

/// A list of `NAME=value` strings that ends in null.
pub type Environment = *const *const c_char;

pub struct Runtime {
    /// The program's environment, or null if it has none.
    pub environment: fn() -> Environment,
    /// The program's own `getenv`, if it has one. Only that knows the truth then, as in bash.
    pub own_getenv: fn() -> Option<unsafe extern "C" fn(*const c_char) -> *mut c_char>,
    /// The program's name, for log lines.
    pub program: fn() -> *const c_char,
    /// True while the process is known to have no other thread.
    pub single_threaded: &'static AtomicBool,
    /// Tells the calling thread from the process's others.
    pub thread: fn() -> usize,
    pub cancellation: Option<Cancellation>,
    /// The effective user and group as the program sees them, if another library may have faked them.
    pub apparent_ids: Option<fn() -> (u32, u32)>,
    /// An entry of the auxiliary vector, or 0.
    pub auxiliary: fn(u64) -> usize,
    /// The highest address of the main thread's stack, or 0.
    pub stack_end: fn() -> usize,
    /// Called when a wrapped socket has arrived at descriptor 0, 1 or 2, and with whether it came as a copy.
    pub on_standard_stream: fn(c_int, bool),
    /// A sealed process keeps its network whatever it does to its environment.
    pub sealed: bool,
}

/// `pthread_testcancel` and `pthread_setcanceltype`.
#[derive(Clone, Copy)]
pub struct Cancellation {
    pub test: extern "C" fn(),
    pub set_type: extern "C" fn(c_int, &mut c_int) -> c_int,
}

static NEVER: AtomicBool = AtomicBool::new(false);

impl Runtime {
    /// For a process that is on no network itself, and hands the stack its settings as arguments.
    pub const BARE: Self = Self {
        environment: ptr::null,
        own_getenv: || None,
        program: || c"swrap".as_ptr(),
        single_threaded: &NEVER,
        // SAFETY: no arguments.
        thread: || unsafe { arch::trap(libc::SYS_gettid, [0, 0, 0, 0, 0, arch::mark(libc::SYS_gettid)]) } as usize,
        cancellation: None,
        apparent_ids: None,
        auxiliary: |_| 0,
        stack_end: || 0,
        on_standard_stream: |_, _| (),
        sealed: false,
    };

    /// Makes this the process's runtime. It costs next to nothing when it is that already.
    #[inline(always)]
    pub fn attach(&'static self) {
        if !ptr::eq(ATTACHED.load(Relaxed), self) {
            ATTACHED.store(ptr::from_ref(self).cast_mut(), Relaxed);
        }
    }
}

static BARE: Runtime = Runtime::BARE;
static ATTACHED: AtomicPtr<Runtime> = AtomicPtr::new(ptr::from_ref(&BARE).cast_mut());

#[inline(always)]
pub fn get() -> &'static Runtime {
    // SAFETY: only static runtimes are attached.
    unsafe { &*ATTACHED.load(Relaxed) }
}

pub fn page_size() -> usize {
    (get().auxiliary)(libc::AT_PAGESZ).max(4096)
}

/// # Safety
/// `pointer` is null or a C string that lasts for `'a`.
pub unsafe fn text<'a>(pointer: *const c_char) -> &'a [u8] {
    // SAFETY: as promised.
    if pointer.is_null() { b"" } else { unsafe { CStr::from_ptr(pointer) }.to_bytes() }
}

/// Defines what a library or program without std must have. A build for tests unwinds, and so takes it from std.
#[macro_export]
macro_rules! without_std {
    () => {
        // Beside the tests, whose dependencies share some of ours, std comes in whether we ask for it or not.
        #[cfg(any(panic = "unwind", debug_assertions))]
        extern crate std;

        #[cfg(all(panic = "abort", not(debug_assertions)))]
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
            $crate::sys::arch::crash()
        }

        // `core` comes compiled for unwinding, and names these two. Nothing here ever unwinds through them.
        #[cfg(all(panic = "abort", not(debug_assertions)))]
        core::arch::global_asm!(
            ".weak rust_eh_personality, _Unwind_Resume",
            ".hidden rust_eh_personality, _Unwind_Resume",
            "rust_eh_personality:",
            "_Unwind_Resume:",
            ".long 0",
        );
    };
}
