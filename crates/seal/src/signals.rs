//! Keeping `SIGSYS` open for the seal while the program sees it as its own.
//!
//! A trapped call kills a thread that blocks or ignores `SIGSYS`. So the program's action is kept here, and where it
//! blocks the signal, `SIGSTKFLT` is blocked in its stead. The kernel never sends that one, and a bit in the real mask
//! passes to new threads, through handlers and across `exec` with no work of ours.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use libc::{SIG_BLOCK, SIG_DFL, SIG_IGN, SIG_SETMASK, SIG_UNBLOCK, SIGSYS};
use stack::calls::{Arguments, Next};
use stack::ops::{Outcome, Stop};
use stack::raw;
use stack::sys::seqcell::SeqCell;
use stack::sys::{process, signal, user};

const SYS: u64 = 1 << (SIGSYS - 1);
const STAND_IN: u64 = 1 << (libc::SIGSTKFLT - 1);
const BOTH: u64 = SYS | STAND_IN;
pub const MASK_LEN: usize = 8;
pub const SA_RESTORER: u64 = 0x0400_0000;
const SA_ONSTACK: u64 = libc::SA_ONSTACK as u64;
const SA_RESTART: u64 = libc::SA_RESTART as u64;

/// The kernel's `sigaction`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

pub type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static OWN_HANDLER: AtomicUsize = AtomicUsize::new(0);
static PROGRAMS_ACTION: SeqCell<Action> = SeqCell::new();
/// Which of the two signals the program meant when it last blocked either.
static MEANT: AtomicU64 = AtomicU64::new(BOTH);
/// A `SIGSYS` has come while the program had it blocked.
static HELD_BACK: AtomicBool = AtomicBool::new(false);
/// The program runs on stacks that are too small for the stack's calls. `gate` reads this.
pub static SMALL_STACKS: AtomicBool = AtomicBool::new(false);

/// What a handler returns to. Unwinders know a signal's frame by exactly these instructions.
#[unsafe(naked)]
unsafe extern "C" fn restore() {
    #[cfg(target_arch = "x86_64")]
    core::arch::naked_asm!("nop", "mov rax, 15", "syscall");
    #[cfg(target_arch = "aarch64")]
    core::arch::naked_asm!("nop", "mov x8, #139", "svc #0");
}

/// An unwinder looks at the instruction before a return address, which the `nop` keeps out of any other function.
pub fn restorer() -> usize {
    restore as *const () as usize + if cfg!(target_arch = "x86_64") { 1 } else { 4 }
}

fn set_real_action(action: &Action) -> Action {
    let mut old = Action::default();
    // SAFETY: both have the kernel's layout.
    let _ = unsafe { raw!(SYS_rt_sigaction, SIGSYS, core::ptr::from_ref(action), &raw mut old, MASK_LEN) };
    old
}

fn programs_action() -> Action {
    PROGRAMS_ACTION.get_settled().unwrap_or_default()
}

/// Installs the seal's handler, on the signal stack if the program would want that. Gives the action from before.
fn install() -> Action {
    let action = programs_action();
    let inherited = if action.handler > SIG_IGN { action.flags & (SA_ONSTACK | SA_RESTART) } else { SA_RESTART };
    let stack = if SMALL_STACKS.load(Relaxed) { SA_ONSTACK } else { 0 };
    let flags = (libc::SA_SIGINFO | libc::SA_NODEFER) as u64 | SA_RESTORER | inherited | stack;
    set_real_action(&Action { handler: OWN_HANDLER.load(Relaxed), flags, restorer: restorer(), mask: 0 })
}

fn change_mask(how: c_int, mask: u64) -> u64 {
    let mut old = 0_u64;
    // SAFETY: both sets have eight bytes.
    let _ = unsafe { raw!(SYS_rt_sigprocmask, how, &raw const mask, &raw mut old, MASK_LEN) };
    old
}

pub(crate) fn real_mask() -> u64 {
    change_mask(SIG_BLOCK, 0)
}

/// Takes over from the action and the mask that the process was started with.
pub(crate) fn start(handler: Handler) {
    OWN_HANDLER.store(handler as usize, Relaxed);
    PROGRAMS_ACTION.set(install());
    let old = change_mask(SIG_UNBLOCK, SYS);
    if old & SYS != 0 {
        change_mask(SIG_SETMASK, to_real(old));
    }
}

/// Runs `exec`, across which an ignored signal stays ignored.
pub(crate) fn around_exec<T>(exec: impl FnOnce() -> T) -> T {
    if programs_action().handler != SIG_IGN {
        return exec();
    }
    set_real_action(&programs_action());
    let result = exec();
    install();
    result
}

fn with_stand_in(mask: u64) -> u64 {
    if mask & SYS == 0 { mask } else { mask & !SYS | STAND_IN }
}

fn to_real(mask: u64) -> u64 {
    if mask & BOTH != 0 {
        MEANT.store(mask & BOTH, Relaxed);
    }
    with_stand_in(mask)
}

fn to_programs(real: u64) -> u64 {
    if real & STAND_IN == 0 { real } else { real & !BOTH | MEANT.load(Relaxed) }
}

/// # Safety
/// As for `rt_sigprocmask`.
pub(crate) unsafe fn set_mask([how, new, old, len, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    if len != MASK_LEN {
        return Err(Stop::PassThrough);
    }
    // SAFETY: any bytes are a mask.
    let given = (new != 0).then(|| unsafe { user::read(new as *const u64) }).transpose()?;
    let names_one = |mask: &u64| mask & BOTH != 0 && mask & BOTH != BOTH;
    // One bit stands for both signals, so a change to one of them alone needs the whole of the new mask.
    let (how, given) = match (how as c_int, given.filter(names_one)) {
        (SIG_BLOCK, Some(mask)) => (SIG_SETMASK, Some(to_programs(real_mask()) | mask)),
        (SIG_UNBLOCK, Some(mask)) => (SIG_SETMASK, Some(to_programs(real_mask()) & !mask)),
        (how, _) => (how, given),
    };
    let meant = MEANT.load(Relaxed);
    let real = given.map(|mask| if how == SIG_UNBLOCK { mask } else { to_real(mask) });
    let mut before = 0_u64;
    let real = real.as_ref().map_or(0, |mask| core::ptr::from_ref(mask) as usize);
    next([how as usize, real, &raw mut before as usize, len, 0, 0])?;
    if HELD_BACK.load(Relaxed) && to_programs(real_mask()) & SYS == 0 && HELD_BACK.swap(false, Relaxed) {
        signal::raise(SIGSYS);
    }
    if old != 0 {
        // SAFETY: the caller offers the room.
        unsafe { user::write(old as *mut u64, if before & STAND_IN == 0 { before } else { before & !BOTH | meant }) }?;
    }
    Ok(0)
}

/// # Safety
/// As for `rt_sigaction`.
pub(crate) unsafe fn set_action([number, new, old, len, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    if len != MASK_LEN {
        return Err(Stop::PassThrough);
    }
    // SAFETY: any bytes are an action.
    let given = (new != 0).then(|| unsafe { user::read(new as *const Action) }).transpose()?;
    let before = if number as c_int == SIGSYS {
        let before = programs_action();
        // A `vfork` child resets its handlers, and must leave its parent's alone.
        if let Some(action) = given.filter(|_| process::owns_memory()) {
            PROGRAMS_ACTION.set(action);
            install();
        }
        before
    } else {
        #[cfg(target_arch = "aarch64")]
        let wrapped = crate::goroutine::wrapped(number as c_int);
        let real = given.map(|action| adapt(number as c_int, action));
        let mut before = Action::default();
        let real = real.as_ref().map_or(0, |action| core::ptr::from_ref(action) as usize);
        next([number, real, &raw mut before as usize, len, 0, 0])?;
        #[cfg(target_arch = "aarch64")]
        if crate::goroutine::is_wrapper(before.handler) {
            before.handler = wrapped;
        }
        Action { mask: before.mask | if before.mask & STAND_IN == 0 { 0 } else { SYS }, ..before }
    };
    if old != 0 {
        // SAFETY: the caller offers the room.
        unsafe { user::write(old as *mut Action, before) }?;
    }
    Ok(0)
}

/// The action that the kernel gets for the program's `action` for another signal.
fn adapt(number: c_int, action: Action) -> Action {
    const GLIBC_CANCEL: c_int = 32;
    const MUSL_CANCEL: c_int = 33;
    // Go preempts its goroutines this way, and so gives itself away before the first one runs.
    if number == libc::SIGURG && action.flags & SA_ONSTACK != 0 && !SMALL_STACKS.swap(true, Relaxed) {
        install();
    }
    // A C library cancels a thread that is at its own `syscall` instruction, or whose call fails with `EINTR`. A thread
    // that waits in the stack is not at that instruction. glibc and Go use musl's number for other ends, and glibc's
    // mask for it is empty.
    let is_musls = number == MUSL_CANCEL && action.mask == u64::MAX && !SMALL_STACKS.load(Relaxed);
    let cancels = number == GLIBC_CANCEL || is_musls;
    #[cfg(target_arch = "aarch64")]
    let action = match action.flags & SA_ONSTACK {
        0 => action,
        _ => Action { handler: crate::goroutine::wrap(number, action.handler), ..action },
    };
    Action { mask: with_stand_in(action.mask), flags: action.flags & !if cancels { SA_RESTART } else { 0 }, ..action }
}

/// Does with a `SIGSYS` that is not the seal's what the kernel would have done. `forced` says that a seccomp filter
/// of the program's has raised it.
///
/// # Safety
/// The pointers are those that the seal's handler was called with.
pub(crate) unsafe fn deliver(info: *mut libc::siginfo_t, context: *mut c_void, forced: bool) {
    let action = programs_action();
    let is_blocked = to_programs(real_mask()) & SYS != 0;
    match action.handler {
        SIG_IGN if !forced => {}
        _ if is_blocked && !forced => HELD_BACK.store(true, Relaxed),
        handler if is_blocked || handler == SIG_DFL || handler == SIG_IGN => {
            set_real_action(&Action::default());
            signal::raise(SIGSYS);
        }
        handler => {
            if action.flags & libc::SA_RESETHAND as u32 as u64 != 0 {
                PROGRAMS_ACTION.set(Action::default());
            }
            let itself = if action.flags & libc::SA_NODEFER as u64 == 0 { SYS } else { 0 };
            change_mask(SIG_BLOCK, with_stand_in(action.mask | itself));
            // SAFETY: the program has given this as a handler. One that takes a single argument ignores the others.
            unsafe { core::mem::transmute::<usize, Handler>(handler)(SIGSYS, info, context) };
        }
    }
}
