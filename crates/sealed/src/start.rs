//! What the seal's library does when it is loaded, and its few exports.

use core::ffi::c_int;
use core::ops::Range;

use hosted::{errno, symbols};
use libc::Elf64_Phdr;
use seal::{code, kernel, program};
use stack::calls::{self, padded};
use stack::sys::runtime::{Environment, Runtime};

use crate::entries;

static RUNTIME: Runtime = Runtime { sealed: true, ..hosted::process::RUNTIME };

hosted::public_functions!(RUNTIME);

#[unsafe(no_mangle)]
unsafe extern "C" fn socket_wrapper_ipproto_quic_socket(domain: usize, kind: usize) -> isize {
    // SAFETY: no pointers.
    let next = |arguments| unsafe { kernel::pass_on(libc::SYS_socket, arguments) };
    // SAFETY: no pointers.
    errno::to_c(unsafe { calls::quic_socket(padded([domain, kind]), next) }, || -1)
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: unsafe extern "C" fn(c_int, Environment, Environment) = start;

unsafe extern "C" fn start(_: c_int, _: Environment, environment: Environment) {
    RUNTIME.attach();
    errno::kept(|| {
        hosted::process::start();
        // SAFETY: glibc passes the first environment.
        unsafe { seal::start::start(environment) };
        redirect_libc();
        take_in_go();
    });
}

fn redirect_libc() {
    /// No function is shorter than this, with its padding, and no jump is longer.
    const JUMP_ROOM: usize = 16;
    let Some(libc) = symbols::libc() else { return };
    let mut functions = [None; 96];
    let mut places = functions.iter_mut();
    entries::for_each(&mut |name, replacement| {
        if let Ok(Some(function)) = libc.find(name)
            && let Some(place) = places.next()
        {
            *place = Some((function.get(), replacement));
        }
    });
    let starts = functions.iter().flatten().map(|&(function, _)| function);
    if let Some((first, last)) = starts.clone().min().zip(starts.max()) {
        code::redirect(first..last + JUMP_ROOM, functions.into_iter().flatten());
    }
}

/// A Go program makes its own system calls even where it has a C library. Other programs that do are rare, and are
/// taken in when their first socket is trapped.
fn take_in_go() {
    let Some(program) = symbols::program() else { return };
    let [table, count] = [libc::AT_PHDR, libc::AT_PHNUM].map(RUNTIME.auxiliary);
    // SAFETY: the kernel has mapped the program's table of segments there.
    let segments = unsafe { core::slice::from_raw_parts(table as *const Elf64_Phdr, count) };
    let range = |segment: &Elf64_Phdr| -> Range<usize> {
        let start = program.base + segment.p_vaddr as usize;
        start..start + segment.p_filesz as usize
    };
    let mut notes = segments.iter().filter(|segment| segment.p_type == libc::PT_NOTE).map(range);
    // SAFETY: notes lie in a segment that is mapped.
    let has_note =
        notes.any(|it| program::has_go_note(unsafe { core::slice::from_raw_parts(it.start as _, it.len()) }));
    if has_note || matches!(program.find(c"_cgo_topofstack"), Ok(Some(_))) {
        let is_code =
            |segment: &&Elf64_Phdr| segment.p_type == libc::PT_LOAD && segment.p_flags == libc::PF_R | libc::PF_X;
        segments.iter().filter(is_code).map(range).for_each(code::take_in);
    }
}
