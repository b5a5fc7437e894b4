//! Telling from a program's file how it can be taken in. Any bytes may be in that file.

use core::ffi::CStr;

use elf::abi;
use elf::endian::LittleEndian;
use elf::file::{Class, FileHeader, parse_ident};
use elf::segment::{ProgramHeader, SegmentTable};

const MACHINE: u16 = if cfg!(target_arch = "x86_64") { abi::EM_X86_64 } else { abi::EM_AARCH64 };
const MACHINE_32: u16 = if cfg!(target_arch = "x86_64") { abi::EM_386 } else { abi::EM_ARM };
const HEADER_LEN: usize = 64;
const SEGMENT_LEN: usize = 56;
/// The kernel reads no more of a script's first line.
const LONGEST_LINE: usize = 255;
/// No segment reaches beyond the addresses that a process has.
const ADDRESS_LIMIT: u64 = 1 << 48;
/// So much of a file's start holds its headers, as every linker lays them out.
pub const START_LEN: usize = 4096;

/// What the start of a file says that it is.
pub enum Program<'a> {
    Script {
        interpreter: &'a [u8],
        argument: Option<&'a [u8]>,
    },
    Native(Elf<'a>),
    /// An ELF file for this processor's 32-bit mode.
    Compatible,
    /// One for another processor.
    Foreign,
    /// It is damaged, or no format of ours. The kernel decides what becomes of it.
    Unknown,
}

/// A 64-bit program for this processor, whose segments can be mapped.
#[derive(Clone, Copy)]
pub struct Elf<'a> {
    /// Whether it can lie at any address.
    pub movable: bool,
    pub entry: usize,
    /// Where the table of segments lies in the file.
    pub table_offset: usize,
    table: &'a [u8],
}

impl<'a> Program<'a> {
    pub fn of(start: &'a [u8]) -> Self {
        if let Some(line) = start.get(..LONGEST_LINE).unwrap_or(start).strip_prefix(b"#!") {
            return Self::script(line);
        }
        if !start.starts_with(&abi::ELFMAGIC) || start.len() < HEADER_LEN {
            return Self::Unknown;
        }
        let header = parse_ident::<LittleEndian>(start)
            .and_then(|ident| FileHeader::parse_tail(ident, start.get(abi::EI_NIDENT..).unwrap_or_default()));
        match header {
            Ok(header) if header.class == Class::ELF64 && header.e_machine == MACHINE => {
                Elf::new(&header, start).map_or(Self::Unknown, Self::Native)
            }
            Ok(header) if header.class == Class::ELF32 && header.e_machine == MACHINE_32 => Self::Compatible,
            Ok(_) | Err(elf::ParseError::UnsupportedElfEndianness(2)) => Self::Foreign,
            Err(_) => Self::Unknown,
        }
    }

    fn script(line: &'a [u8]) -> Self {
        let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
        let trim = |text: &'a [u8]| {
            let text = text.get(text.iter().position(|byte| !is_blank(byte))?..)?;
            text.get(..=text.iter().rposition(|byte| !is_blank(byte))?)
        };
        let Some(line) = line.split(|byte| matches!(byte, b'\n' | 0)).next().and_then(trim) else {
            return Self::Unknown;
        };
        let mut words = line.splitn(2, is_blank);
        Self::Script { interpreter: words.next().unwrap_or_default(), argument: words.next().and_then(trim) }
    }
}

impl<'a> Elf<'a> {
    fn new(header: &FileHeader<LittleEndian>, start: &'a [u8]) -> Option<Self> {
        let table_offset = header.e_phoff as usize;
        let table = start.get(table_offset..)?.get(..usize::from(header.e_phnum) * SEGMENT_LEN)?;
        let elf = Self { movable: header.e_type == abi::ET_DYN, entry: header.e_entry as usize, table_offset, table };
        let is_sound = |it: ProgramHeader| {
            let fits = [it.p_vaddr, it.p_memsz, it.p_offset].iter().all(|&number| number < ADDRESS_LIMIT);
            fits && it.p_filesz <= it.p_memsz && it.p_vaddr % 4096 == it.p_offset % 4096
        };
        let runs =
            matches!(header.e_type, abi::ET_EXEC | abi::ET_DYN) && usize::from(header.e_phentsize) == SEGMENT_LEN;
        (runs && elf.loads().next().is_some() && elf.loads().all(is_sound)).then_some(elf)
    }

    pub fn segments(&self) -> impl Iterator<Item = ProgramHeader> + use<'a> {
        SegmentTable::new(LittleEndian, Class::ELF64, self.table).into_iter()
    }

    pub fn loads(&self) -> impl Iterator<Item = ProgramHeader> + use<'a> {
        self.segments().filter(|segment| segment.p_type == abi::PT_LOAD)
    }

    /// Whether a file of `len` bytes holds all that the segments promise.
    pub fn is_whole(&self, len: u64) -> bool {
        self.loads().all(|segment| segment.p_filesz == 0 || segment.p_offset + segment.p_filesz <= len)
    }

    /// The path of the program's dynamic loader, which `read_at` fetches into `room`. `None` if it is damaged.
    pub fn dynamic_loader<'b>(
        &self,
        room: &'b mut [u8],
        read_at: impl FnOnce(&'b mut [u8], u64) -> Option<&'b [u8]>,
    ) -> Option<Linking<'b>> {
        let Some(segment) = self.segments().find(|segment| segment.p_type == abi::PT_INTERP) else {
            return Some(Linking::Static);
        };
        let text = read_at(room.get_mut(..segment.p_filesz as usize)?, segment.p_offset)?;
        CStr::from_bytes_until_nul(text).ok().filter(|path| !path.is_empty()).map(Linking::Dynamic)
    }
}

#[derive(Clone, Copy)]
pub enum Linking<'a> {
    Static,
    /// With the path of its dynamic loader.
    Dynamic(&'a CStr),
}

impl Linking<'_> {
    pub fn is_glibc(&self) -> bool {
        let name = |path: &'_ CStr| {
            path.to_bytes().rsplit(|&byte| byte == b'/').next().map(|name| name.starts_with(b"ld-linux"))
        };
        matches!(self, Self::Dynamic(path) if name(path) == Some(true))
    }
}

/// Whether the contents of a `PT_NOTE` segment have a note of Go's linker.
pub fn has_go_note(notes: &[u8]) -> bool {
    const BUILD_ID: [u8; 8] = *b"\x04\0\0\0Go\0\0";
    notes.windows(BUILD_ID.len()).step_by(4).any(|words| words == BUILD_ID)
}
