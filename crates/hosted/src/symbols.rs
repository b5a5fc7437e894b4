//! Finding the next definition of a function, as `dlsym(RTLD_NEXT)` would, but with no lock and no allocation.
//!
//! That makes it safe in a signal handler, so each function can be looked up when it is first called, and a program
//! does not pay at its start for the many that it never calls.

use core::ffi::{CStr, c_char};
use core::num::NonZeroUsize;

use libc::Elf64_Sym;

/// The public start of the loader's record of one object.
#[repr(C)]
pub struct Object {
    pub base: usize,
    name: *const c_char,
    dynamic: *const [usize; 2],
    next: *const Object,
}

#[repr(C)]
struct Rendezvous {
    version: i32,
    first: *const Object,
}

unsafe extern "C" {
    static _r_debug: Rendezvous;
    static _DYNAMIC: [usize; 2];
}

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const STT_FUNC: u8 = 2;
/// In a symbol's version, marks one that is not the default.
const HIDDEN: u16 = 0x8000;

/// The search needs more than is known here.
pub struct Undecided;

impl Object {
    /// # Safety
    /// The object is loaded.
    unsafe fn table<T>(&self, wanted: usize) -> Option<*const T> {
        // SAFETY: its dynamic section ends with tag 0.
        let mut entries = (0..).map(|index| unsafe { *self.dynamic.add(index) }).take_while(|&[tag, _]| tag != 0);
        // The loader has added the base to most.
        entries
            .find(|&[tag, _]| tag == wanted)
            .map(|[_, at]| (if at < self.base { self.base + at } else { at }) as *const T)
    }

    fn is_libc(&self) -> bool {
        // SAFETY: the loader keeps the name null or a string.
        unsafe { stack::sys::runtime::text(self.name) }.ends_with(b"/libc.so.6")
    }

    /// The function `name`, if this object defines it.
    pub fn find(&self, name: &CStr) -> Result<Option<NonZeroUsize>, Undecided> {
        let hash = name.to_bytes().iter().fold(5381_u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        // SAFETY: the loader has searched the same tables.
        unsafe {
            let tables =
                (self.table::<u32>(DT_GNU_HASH), self.table::<Elf64_Sym>(DT_SYMTAB), self.table::<c_char>(DT_STRTAB));
            let (Some(words), Some(symbols), Some(names)) = tables else { return Err(Undecided) };
            let [count, first, filter_len] = *words.cast::<[u32; 3]>();
            let buckets = words.add(4 + 2 * filter_len as usize);
            let start = hash.checked_rem(count).map_or(0, |bucket| *buckets.add(bucket as usize));
            for index in (start..).take_while(|_| start >= first && start != 0) {
                let link = *buckets.add(count as usize + (index - first) as usize);
                let symbol = symbols.add(index as usize);
                let is_default =
                    || self.table::<u16>(DT_VERSYM).is_none_or(|versions| *versions.add(index as usize) & HIDDEN == 0);
                if link | 1 == hash | 1
                    && (*symbol).st_shndx != 0
                    && CStr::from_ptr(names.add((*symbol).st_name as usize)) == name
                    && is_default()
                {
                    let plain = (*symbol).st_info & 15 == STT_FUNC;
                    return if plain {
                        Ok(NonZeroUsize::new(self.base + (*symbol).st_value as usize))
                    } else {
                        Err(Undecided)
                    };
                }
                if link & 1 == 1 {
                    break;
                }
            }
            Ok(None)
        }
    }
}

/// The loaded objects. The list is whole up to libc before any code of ours runs, and none of those is ever unloaded.
fn objects() -> impl Iterator<Item = &'static Object> {
    // SAFETY: as above.
    unsafe { core::iter::successors(_r_debug.first.as_ref(), |object| object.next.as_ref()) }
}

pub fn program() -> Option<&'static Object> {
    objects().next()
}

pub fn libc() -> Option<&'static Object> {
    objects().find(|object| object.is_libc())
}

/// The first definition of `name` in the objects from the one after the library up to libc.
pub fn next(name: &CStr) -> Result<Option<NonZeroUsize>, Undecided> {
    let mut objects = objects();
    let first = objects.find(|object| object.dynamic == &raw const _DYNAMIC || object.is_libc());
    first.filter(|object| !object.is_libc()).ok_or(Undecided)?;
    for object in objects {
        match object.find(name)? {
            None if !object.is_libc() => {}
            found => return Ok(found),
        }
    }
    Err(Undecided)
}
