//! What the kernel has put on the stack of the new process, and the stack's runtime that follows from it.

use core::ffi::c_char;
use core::fmt::{self, Write};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use seal::loaded;
use stack::raw;
use stack::sys::runtime::{Environment, Runtime, text};
use stack::sys::{Fd, arch, environment, signal_free};
use wire::Buffer;

static STACK_START: AtomicUsize = AtomicUsize::new(0);
static NAME: AtomicUsize = AtomicUsize::new(0);
/// A copy of the entries that the stack asks for. Servers overwrite the original when they set their title.
static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);
static VDSO: AtomicUsize = AtomicUsize::new(0);

static RUNTIME: Runtime = Runtime {
    environment: loaded::environment,
    program: || NAME.load(Relaxed) as *const c_char,
    single_threaded: &loaded::SINGLE_THREADED,
    auxiliary: |key| match key {
        libc::AT_PAGESZ => PAGE_SIZE.load(Relaxed),
        libc::AT_SYSINFO_EHDR => VDSO.load(Relaxed),
        _ => 0,
    },
    stack_end: || STACK_START.load(Relaxed),
    sealed: true,
    ..Runtime::BARE
};

/// The argument count, the arguments, the environment and the auxiliary vector, one after the other.
pub struct FirstStack(*mut usize);

impl FirstStack {
    /// Also attaches the runtime.
    ///
    /// # Safety
    /// `start` is the stack pointer with which the process began.
    pub unsafe fn new(start: *mut usize) -> Self {
        let mut stack = Self(start);
        STACK_START.store(start.addr(), Relaxed);
        for (key, copy) in [(libc::AT_PAGESZ, &PAGE_SIZE), (libc::AT_SYSINFO_EHDR, &VDSO)] {
            copy.store(stack.auxiliary(key).map_or(0, |value| *value), Relaxed);
        }
        // SAFETY: the first argument is null or a string.
        let path = unsafe { text(*stack.arguments()) };
        let name = path.rsplit(|&byte| byte == b'/').next().filter(|_| !path.is_empty());
        NAME.store(name.map_or(0, |name| name.as_ptr().addr()), Relaxed);
        RUNTIME.attach();
        stack
    }

    pub fn start(&self) -> *mut usize {
        self.0
    }

    pub fn arguments(&self) -> Environment {
        self.0.wrapping_add(1).cast_const().cast()
    }

    pub fn environment(&self) -> Environment {
        // SAFETY: the count comes first.
        self.arguments().wrapping_add(unsafe { *self.0 } + 1)
    }

    /// The null that ends the environment.
    fn environment_end(&self) -> *mut usize {
        // SAFETY: the kernel has made the list.
        self.environment().wrapping_add(unsafe { environment::strings(self.environment()) }.count()).cast_mut().cast()
    }

    fn auxiliary_vector(&mut self) -> &mut [[usize; 2]] {
        let start = self.environment_end().wrapping_add(1).cast::<[usize; 2]>();
        // SAFETY: the vector ends with the key 0, which is included.
        unsafe {
            core::slice::from_raw_parts_mut(start, (0..).take_while(|&index| (*start.add(index))[0] != 0).count() + 1)
        }
    }

    pub fn auxiliary(&mut self, key: u64) -> Option<&mut usize> {
        self.auxiliary_vector().iter_mut().find(|[own, _]| *own as u64 == key).map(|[_, value]| value)
    }

    /// Takes the variable `name` out of the environment, and gives its value with the final zero.
    pub fn take_variable(&mut self, name: &str) -> Option<&'static mut [u8]> {
        let end = self.auxiliary_vector().as_mut_ptr_range().end.cast::<usize>();
        let list = self.environment();
        // SAFETY: the kernel has made the list, and nothing else refers to it or to its strings yet.
        unsafe {
            let value = environment::find_in(list, name.as_bytes())?;
            let entry = value.as_ptr().sub(name.len() + 1);
            let place =
                list.add(environment::strings(list).position(|it| it.cast() == entry)?).cast_mut().cast::<usize>();
            place.copy_from(place.add(1), end.offset_from_unsigned(place) - 1);
            Some(core::slice::from_raw_parts_mut(value.as_ptr().cast_mut(), value.len() + 1))
        }
    }
}

/// Ends the process with one line that says why.
pub fn fail(status: i32, why: fmt::Arguments<'_>) -> ! {
    let mut line = Buffer::<8192>::new();
    let _ = writeln!(line, "swrap: {why}");
    let _ = signal_free::run(|| Fd::STDERR.write(&line));
    // SAFETY: no pointers.
    let _ = unsafe { raw!(SYS_exit_group, status) };
    arch::crash()
}
