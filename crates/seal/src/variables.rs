//! The variables that keep a process on its host. They are put back at every `exec` that would lose them.

use core::ffi::CStr;

use stack::sys::runtime::{Environment, text};
use stack::sys::seqcell::SeqCell;
use stack::sys::{arena, environment};
use wire::Buffer;
use wire::variable::{self, LAN_NAMESPACE, LOAD, SEAL, SEAL_LIBRARY};

const PREFIX: &[u8] = b"SOCKET_WRAPPER_";
const DIR: &[u8] = variable::DIR.as_bytes();
const PRELOAD: &[u8] = b"LD_PRELOAD";
/// These say which host of a network a process is. A program that stays on its network keeps them.
const OF_THE_HOST: [&str; 6] =
    [variable::DEFAULT_IFACE, variable::IPV4_NETWORK, variable::LAN, LAN_NAMESPACE, variable::LAB, variable::IPV4_ONLY];

/// Room for `LD_PRELOAD=...` and its final zero.
pub type Preload = Buffer<8192>;

/// Our variables as the process was started with them, each ended by a zero. Servers overwrite the originals.
static INHERITED: SeqCell<&'static [u8]> = SeqCell::new();

/// # Safety
/// `list` is the process's first environment.
pub unsafe fn remember(list: Environment) {
    // SAFETY: as promised.
    let entries = unsafe { environment::strings(list).map(|entry| CStr::from_ptr(entry).to_bytes_with_nul()) };
    let mut ours: [&[u8]; 32] = [b""; 32];
    ours.iter_mut().zip(entries.filter(|entry| entry.starts_with(PREFIX))).for_each(|(place, entry)| *place = entry);
    if let Ok(kept) = arena::keep_all(&ours) {
        INHERITED.set(kept);
    }
}

fn inherited() -> impl Iterator<Item = &'static [u8]> {
    INHERITED.get().unwrap_or_default().split(|&byte| byte == 0).filter(|entry| !entry.is_empty())
}

fn split(entry: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = entry.splitn(2, |&byte| byte == b'=');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

pub(crate) fn inherited_value(name: &[u8]) -> Option<&'static [u8]> {
    inherited().map(split).find(|entry| entry.0 == name).map(|entry| entry.1)
}

/// The folder that holds the loader and the seal's library.
pub fn home() -> &'static [u8] {
    inherited_value(SEAL.as_bytes()).unwrap_or_default()
}

/// Calls `add` with each entry of the environment for the next program, which is to get `given`. The seal's library
/// is among its preloaded ones if it is `preloaded`, and otherwise no version of the library is.
///
/// # Safety
/// `given` is null, or strings and then null.
pub unsafe fn for_next_program(given: Environment, preloaded: bool, room: &mut Preload, mut add: impl FnMut(usize)) {
    // SAFETY: as promised.
    let find = |name: &[u8]| unsafe { environment::find_in(given, name) };
    let directory = find(DIR).filter(|directory| !directory.is_empty());
    // SAFETY: as promised.
    for entry in unsafe { environment::strings(given) } {
        // SAFETY: as promised.
        let (name, value) = split(unsafe { text(entry) });
        if ![PRELOAD, SEAL.as_bytes(), LOAD.as_bytes()].contains(&name) && (name != DIR || !value.is_empty()) {
            add(entry as usize);
        }
    }
    for entry in inherited() {
        let (name, _) = split(entry);
        let is_wanted = match directory {
            _ if name == SEAL.as_bytes() => true,
            None => name == DIR || name != LOAD.as_bytes() && find(name).is_none(),
            Some(_) => {
                directory == inherited_value(DIR)
                    && OF_THE_HOST.map(str::as_bytes).contains(&name)
                    && find(name).is_none()
            }
        };
        if is_wanted {
            add(entry.as_ptr() as usize);
        }
    }
    if write_preload(find(PRELOAD).unwrap_or_default(), preloaded, room) {
        add(room.as_ptr() as usize);
    }
}

/// Tells whether anything is preloaded. Ours comes last, since a sanitizer must be first.
fn write_preload(old: &[u8], preloaded: bool, out: &mut Preload) -> bool {
    let is_a_wrapper = |entry: &[u8]| {
        entry.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.starts_with(SEAL_LIBRARY.as_bytes()))
    };
    let mut separator: &[u8] = b"=";
    out.put(PRELOAD);
    for entry in old.split(|byte| b" :".contains(byte)).filter(|entry| !entry.is_empty() && !is_a_wrapper(entry)) {
        out.put(core::mem::replace(&mut separator, b":")).put(entry);
    }
    if preloaded {
        out.put(core::mem::replace(&mut separator, b":")).put(home()).put(b"/").put(SEAL_LIBRARY.as_bytes());
    }
    out.put(&[0]);
    separator == b":"
}
