//! Spare stacks, for a caller whose own is too small: a goroutine, or the child of `posix_spawn` on its way to `exec`.
//!
//! They are found without thread-local storage, which belongs to the program. Signals stay open on them.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use stack::sys::errno::ENOMEM;
use stack::sys::{Result, arch, memory};

/// The lower half of each mapping is lent out as room for data, and the upper half is the stack.
const HALF: usize = 256 << 10;
/// Go starts no more threads than this.
const MOST: usize = 10_000;

/// `gate` knows this layout.
#[repr(C, align(64))]
pub struct Spare {
    /// 0 while it is free. The kernel can clear this word when a `vfork` child leaves the memory by `exec`.
    pub taken: AtomicU32,
    top: AtomicUsize,
    /// See `goroutine`. Only aarch64 uses it.
    pub goroutine: AtomicUsize,
}

static SPARES: [Spare; MOST] =
    [const { Spare { taken: AtomicU32::new(0), top: AtomicUsize::new(0), goroutine: AtomicUsize::new(0) } }; MOST];

/// This runs on the small stack itself, and so calls nothing deep.
pub extern "C" fn take() -> Option<&'static Spare> {
    let seize = |spare: &&Spare| spare.taken.load(Relaxed) == 0 && spare.taken.swap(1, Acquire) == 0;
    let spare = SPARES.iter().find(seize)?;
    if spare.top.load(Relaxed) == 0 {
        let start = memory::map(2 * HALF).inspect_err(|_| spare.taken.store(0, Release)).ok()?;
        spare.top.store(start as usize + 2 * HALF, Relaxed);
    }
    Some(spare)
}

/// The spare stack in which `address` lies.
pub fn holding(address: usize) -> Option<&'static Spare> {
    let mut mapped = SPARES.iter().take_while(|it| it.top.load(Relaxed) != 0 || it.taken.load(Relaxed) != 0);
    mapped.find(|spare| spare.top.load(Relaxed).wrapping_sub(address) < HALF)
}

/// Runs `work` on a spare stack, or on the one that the caller is on. It gets that stack, and room for data.
pub fn run<T>(work: impl FnOnce(&Spare, &mut [usize]) -> Result<T>) -> Result<T> {
    unsafe extern "C" fn call(work: *mut u8) {
        // SAFETY: `run` passes this type, and waits.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() }
    }
    let mut result = Err(ENOMEM);
    let here = (&raw const result).addr();
    let current = holding(here);
    let spare = current.or_else(|| take()).ok_or(ENOMEM)?;
    let top = spare.top.load(Relaxed);
    let mut work = Some(work);
    let mut once = || {
        // SAFETY: the lower half belongs to whoever has taken the stack.
        let room =
            unsafe { core::slice::from_raw_parts_mut((top - 2 * HALF) as *mut usize, HALF / size_of::<usize>()) };
        if let Some(work) = work.take() {
            result = work(spare, room);
        }
    };
    let mut once: &mut dyn FnMut() = core::hint::black_box(&mut once);
    if current.is_some() {
        once();
    } else {
        // SAFETY: the stack is ours until it is given back.
        unsafe { arch::on_stack((&raw mut once).cast(), call, top as *mut u8) };
        spare.taken.store(0, Release);
    }
    result
}
