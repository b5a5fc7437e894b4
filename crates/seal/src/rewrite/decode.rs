//! What the rewriter needs to know of one x86-64 instruction.

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{InstDecoder, Instruction, Opcode, Operand, RegSpec};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It does the same at any address, and the next instruction follows it.
    Movable,
    /// A jump to this offset in the code. It has the low bits of its opcode if it is conditional.
    Jump {
        condition: Option<u8>,
        target: usize,
    },
    Return,
    /// It fills the gap before a function or a loop.
    Padding,
    /// Any other that compilers write.
    Fixed,
    /// One that is more likely to be data.
    Unusual,
}

/// What an instruction does to `rax`, which holds the number of a system call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Number {
    Untouched,
    Constant(u32),
    Unknown,
}

#[derive(Clone, Copy)]
pub struct Step {
    pub offset: usize,
    pub len: usize,
    pub kind: Kind,
    pub number: Number,
}

impl Step {
    pub fn end(&self) -> usize {
        self.offset + self.len
    }

    /// Bytes that are no instruction count as an unusual one of one byte.
    pub fn at(code: &[u8], offset: usize) -> Self {
        let bytes = code.get(offset..).unwrap_or_default();
        let Ok(instruction) = InstDecoder::default().decode_slice(bytes) else {
            return Self { offset, len: 1, kind: Kind::Unusual, number: Number::Untouched };
        };
        let len = instruction.len().to_const() as usize;
        let kind = jump_at(code, offset).unwrap_or_else(|| kind_of(&instruction, bytes));
        Self { offset, len, kind, number: effect_on_number(&instruction) }
    }
}

/// The direct jump that the bytes at `offset` would be.
#[inline(always)]
pub fn jump_at(code: &[u8], offset: usize) -> Option<Kind> {
    let (condition, len, distance) = match *code.get(offset..)? {
        [opcode @ 0x70..=0x7f, distance, ..] => (Some(opcode & 15), 2, i32::from(distance as i8)),
        [0xeb, distance, ..] => (None, 2, i32::from(distance as i8)),
        [0xe9, a, b, c, d, ..] => (None, 5, i32::from_le_bytes([a, b, c, d])),
        [0x0f, opcode @ 0x80..=0x8f, a, b, c, d, ..] => (Some(opcode & 15), 6, i32::from_le_bytes([a, b, c, d])),
        _ => return None,
    };
    Some(Kind::Jump { condition, target: (offset + len).wrapping_add_signed(distance as isize) })
}

fn kind_of(instruction: &Instruction, bytes: &[u8]) -> Kind {
    use Opcode::*;
    let is_relative = |index| match instruction.operand(index) {
        Operand::MemDeref { base } | Operand::Disp { base, .. } => base == RegSpec::rip() || base == RegSpec::eip(),
        _ => false,
    };
    match (instruction.opcode(), bytes) {
        (_, [0xc3, ..]) => Kind::Return,
        (NOP, _) | (_, [0xcc, ..]) => Kind::Padding,
        // Port I/O, flags, absolute moves, strings, far returns, x87, loops, and the one-byte exchanges.
        (_, [0x6c..=0x6f | 0x8c | 0x8e | 0x9b..=0xa3 | 0xa6 | 0xa7 | 0xac..=0xaf, ..])
        | (_, [0xc2 | 0xc8 | 0xca | 0xcb | 0xcd | 0xcf | 0xd7..=0xe7 | 0xec..=0xef | 0xf1 | 0xf5 | 0xf8..=0xfd, ..])
        | (RCL | RCR | ADC, _) => Kind::Unusual,
        (
            MOV | MOVSXD | MOVSX | MOVZX | LEA | XOR | CMP | TEST | ADD | SUB | AND | OR | NEG | PUSH | POP | CDQE
            | XCHG,
            _,
        ) if !(0..instruction.operand_count()).any(is_relative) => Kind::Movable,
        _ => Kind::Fixed,
    }
}

fn effect_on_number(instruction: &Instruction) -> Number {
    let operand = |index| (index < instruction.operand_count()).then(|| instruction.operand(index));
    let is_whole =
        |operand| matches!(operand, Some(Operand::Register { reg }) if reg == RegSpec::eax() || reg == RegSpec::rax());
    let is_part =
        |operand| matches!(operand, Some(Operand::Register { reg }) if reg == RegSpec::al() || reg == RegSpec::ax());
    match (instruction.opcode(), operand(1)) {
        (Opcode::CMP | Opcode::TEST | Opcode::PUSH, _) => Number::Untouched,
        (Opcode::CALL | Opcode::SYSCALL | Opcode::CMPXCHG | Opcode::CDQE, _) => Number::Unknown,
        (Opcode::XCHG, other) if is_whole(other.clone()) => Number::Unknown,
        _ if is_part(operand(0)) => Number::Unknown,
        _ if !is_whole(operand(0)) => Number::Untouched,
        (Opcode::MOV, Some(Operand::ImmediateI32 { imm })) => Number::Constant(imm as u32),
        (Opcode::MOV, Some(Operand::ImmediateU32 { imm })) => Number::Constant(imm),
        (Opcode::MOV, Some(Operand::ImmediateI64 { imm })) => Number::Constant(imm as u32),
        (Opcode::XOR, other) if is_whole(other.clone()) => Number::Constant(0),
        _ => Number::Unknown,
    }
}
