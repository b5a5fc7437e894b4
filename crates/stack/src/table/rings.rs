//! The io_uring rings that the program has set up through the library.

use super::column::Column;
use super::fdset::FdSet;
use crate::sys::ring::Ring;
use crate::sys::seqcell::SeqCell;
use crate::sys::{Fd, process};

static RINGS: Column<SeqCell<Ring>> = Column::new();
static OPEN: FdSet = FdSet::new();

pub fn insert(fd: Fd, ring: Ring) {
    remove(fd);
    match RINGS.make(fd) {
        Some(cell) => {
            cell.set(ring);
            OPEN.insert(fd);
        }
        None => ring.close(),
    }
}

#[inline]
pub fn get(fd: Fd) -> Option<Ring> {
    OPEN.contains(fd).then(|| RINGS.get(fd)?.get()).flatten()
}

#[inline]
pub fn remove(fd: Fd) {
    if let Some(ring) = get(fd).filter(|_| process::owns_memory()) {
        OPEN.remove(fd);
        ring.close();
    }
}

pub fn all() -> impl Iterator<Item = Fd> {
    OPEN.iter()
}
