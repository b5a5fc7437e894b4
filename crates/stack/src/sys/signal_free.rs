//! Signal-free scopes: work that no signal or cancellation may interrupt, and that gets a stack of its own.
//!
//! The caller's stack may be a signal stack with 4 KiB to spare, so whatever needs more runs in a signal-free scope.
//! Leaving that stack is safe only because no handler can run meanwhile.

use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicUsize};

use super::{arch, memory, process, signal};

const SIZE: usize = 128 << 10;

struct Stack {
    /// The process whose thread is on it, or 0. A forked child takes over those of the threads that it lacks.
    user: AtomicI32,
    bottom: AtomicPtr<u8>,
}

static STACKS: [Stack; 128] =
    [const { Stack { user: AtomicI32::new(0), bottom: AtomicPtr::new(ptr::null_mut()) } }; 128];
/// One more than the last that was ever used.
static END: AtomicUsize = AtomicUsize::new(0);

/// Runs `work` in a signal-free scope, or in the one that the caller is in.
#[inline(always)]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    let mut work = Some(work);
    let mut result = MaybeUninit::uninit();
    enter(&mut || _ = work.take().map(|work| result.write(work())));
    // SAFETY: `enter` calls its argument.
    unsafe { result.assume_init() }
}

/// Calls the `&mut dyn FnMut()` that `work` points to.
pub(super) unsafe extern "C" fn call(work: *mut u8) {
    // SAFETY: as the name says, and its owner waits.
    unsafe { (*work.cast::<&mut dyn FnMut()>())() }
}

#[inline(never)]
fn enter(work: &mut dyn FnMut()) {
    // Hidden from the optimiser, which would move the work's frame into ours.
    let mut work = core::hint::black_box(work);
    let here = (&raw const work).addr();
    let holds_us = |stack: &Stack| here.wrapping_sub(stack.bottom.load(Relaxed).addr()) < SIZE;
    if STACKS.iter().take(END.load(Relaxed)).any(holds_us) {
        return work();
    }
    let mask = signal::set_mask(u64::MAX);
    match take() {
        Some(stack) => {
            // SAFETY: the stack is ours until it is given back.
            unsafe { arch::on_stack((&raw mut work).cast(), call, stack.bottom.load(Relaxed).add(SIZE - 512)) };
            stack.user.store(0, Release);
        }
        None => work(),
    }
    signal::set_mask(mask);
}

/// `None` if there is no memory, or every stack is in use.
fn take() -> Option<&'static Stack> {
    let me = process::memory_owner();
    let seize = |stack: &Stack| stack.user.fetch_update(Acquire, Relaxed, |user| (user != me).then_some(me)).is_ok();
    let (index, stack) = STACKS.iter().enumerate().find(|(_, stack)| seize(stack))?;
    if stack.bottom.load(Relaxed).is_null() {
        let bottom = memory::map(SIZE).inspect_err(|_| stack.user.store(0, Release)).ok()?;
        stack.bottom.store(bottom, Relaxed);
        END.fetch_max(index + 1, Relaxed);
    }
    Some(stack)
}
