//! A counter for each port, which tells every process that what it remembers of the port may be out of date.
//!
//! Read the bell before looking, and ring it after changing. All networks share the bells; a needless ring only
//! costs another look.

use core::sync::atomic::Ordering::SeqCst;

use crate::sys::shared;

/// `None` if there are no bells, and then nothing may be remembered.
#[inline]
pub fn read(port: u16) -> Option<u32> {
    Some(shared::get()?.bells.get(usize::from(port))?.load(SeqCst))
}

pub fn ring(port: u16) {
    if let Some(bell) = shared::get().and_then(|shared| shared.bells.get(usize::from(port))) {
        bell.fetch_add(1, SeqCst);
    }
}
