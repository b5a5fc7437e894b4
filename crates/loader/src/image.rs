//! Mapping an ELF file, as the kernel does for `execve`.

use core::ops::Range;

use elf::abi::{PF_R, PF_W, PF_X, PT_GNU_STACK};
use elf::segment::ProgramHeader;
use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, PROT_EXEC, PROT_READ, PROT_WRITE};
use seal::program::Elf;
use stack::raw;
use stack::sys::errno::{EEXIST, ENOEXEC};
use stack::sys::{Fd, Result, runtime};

/// A file that has been mapped.
pub struct Image<'a> {
    elf: Elf<'a>,
    /// What is added to the addresses in the file.
    pub base: usize,
}

fn page_start(address: usize) -> usize {
    address & !(runtime::page_size() - 1)
}

fn page_end(address: usize) -> usize {
    address.next_multiple_of(runtime::page_size())
}

fn access(segment: &ProgramHeader) -> i32 {
    let rights = [(PF_R, PROT_READ), (PF_W, PROT_WRITE), (PF_X, PROT_EXEC)];
    rights.into_iter().filter(|(flag, _)| segment.p_flags & flag != 0).map(|(_, right)| right).sum()
}

/// Sets aside the addresses that the segments need, and gives the base.
fn reserve(elf: &Elf<'_>) -> Result<usize> {
    let start = page_start(elf.loads().map(|it| it.p_vaddr as usize).min().ok_or(ENOEXEC)?);
    let end = page_end(elf.loads().map(|it| (it.p_vaddr + it.p_memsz) as usize).max().ok_or(ENOEXEC)?);
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | libc::MAP_NORESERVE;
    if !elf.movable {
        // SAFETY: a mapping that is only hinted at disturbs nothing.
        let got = unsafe { raw!(SYS_mmap, start, end - start, libc::PROT_NONE, flags, -1_isize, 0) }?;
        return if got == start { Ok(0) } else { Err(EEXIST) };
    }
    let alignments = elf.loads().map(|it| it.p_align as usize).filter(|it| it.is_power_of_two() && *it <= 1 << 30);
    let alignment = alignments.max().unwrap_or(1).max(runtime::page_size());
    let len = end - start + alignment - runtime::page_size();
    // SAFETY: a new mapping disturbs nothing.
    let got = unsafe { raw!(SYS_mmap, 0, len, libc::PROT_NONE, flags, -1_isize, 0) }?;
    Ok(got.next_multiple_of(alignment).wrapping_sub(start))
}

impl<'a> Image<'a> {
    /// `file` has been found whole.
    pub fn map(elf: Elf<'a>, file: Fd) -> Result<Self> {
        let image = Self { elf, base: reserve(&elf)? };
        elf.loads().try_for_each(|segment| image.map_segment(&segment, file))?;
        Ok(image)
    }

    fn address(&self, in_file: u64) -> usize {
        self.base.wrapping_add(in_file as usize)
    }

    fn map_segment(&self, segment: &ProgramHeader, file: Fd) -> Result<()> {
        let start = self.address(segment.p_vaddr);
        let stored_end = start + segment.p_filesz as usize;
        let end = start + segment.p_memsz as usize;
        let mut zeros = page_start(start);
        // SAFETY: all of it lies in the range that was reserved.
        unsafe {
            if segment.p_filesz > 0 {
                let offset = page_start(segment.p_offset as usize);
                raw!(SYS_mmap, zeros, stored_end - zeros, access(segment), MAP_PRIVATE | MAP_FIXED, file.0, offset)?;
                zeros = page_end(stored_end);
                if end > stored_end && segment.p_flags & PF_W != 0 {
                    (stored_end as *mut u8).write_bytes(0, zeros - stored_end);
                }
            }
            if end > zeros {
                raw!(
                    SYS_mmap,
                    zeros,
                    end - zeros,
                    access(segment),
                    MAP_PRIVATE | MAP_FIXED | MAP_ANONYMOUS,
                    -1_isize,
                    0
                )?;
            }
        }
        Ok(())
    }

    pub fn entry(&self) -> usize {
        self.base.wrapping_add(self.elf.entry)
    }

    /// The address of the table of segments, and their number.
    pub fn segment_table(&self) -> (usize, usize) {
        let offset = self.elf.table_offset as u64;
        let holder = self.elf.loads().find(|it| (it.p_offset..it.p_offset + it.p_filesz).contains(&offset));
        (holder.map_or(0, |it| self.address(it.p_vaddr + offset - it.p_offset)), self.elf.segments().count())
    }

    /// The code that can be read. A segment that is also writable is left to the program, which may change it.
    pub fn code(&self) -> impl Iterator<Item = Range<usize>> {
        let segments = self.elf.loads().filter(|it| it.p_flags & (PF_R | PF_W | PF_X) == PF_R | PF_X);
        segments.map(|it| self.address(it.p_vaddr)..self.address(it.p_vaddr + it.p_filesz))
    }

    /// The last writable segment, which holds the variables.
    pub fn data(&self) -> Range<usize> {
        let segment = self.elf.loads().filter(|it| it.p_flags & PF_W != 0).last();
        segment.map_or(0..0, |it| self.address(it.p_vaddr)..self.address(it.p_vaddr + it.p_memsz))
    }

    pub fn needs_executable_stack(&self) -> bool {
        self.elf.segments().any(|it| it.p_type == PT_GNU_STACK && it.p_flags & PF_X != 0)
    }
}
