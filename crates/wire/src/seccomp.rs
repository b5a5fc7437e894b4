//! Seccomp filters: the mark by which they know the library's own system calls, and what they say to a call.
//!
//! The mark lies in the upper half of an argument that the kernel does not look at, so unlike an address it holds in
//! the next program too. It depends on the call's number, so that one left in a register marks no other call.

/// One instruction of classic BPF, as the kernel takes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Instruction {
    pub code: u16,
    pub if_true: u8,
    pub if_false: u8,
    pub constant: u32,
}

pub const MOST_INSTRUCTIONS: usize = 4096;
pub const KILL_THREAD: u32 = 0;
pub const TRAP: u32 = 0x0003_0000;
pub const ERRNO: u32 = 0x0005_0000;
pub const NOTIFY: u32 = 0x7fc0_0000;
pub const ALLOW: u32 = 0x7fff_0000;

const MARK: u32 = 0x5357_5200;
/// In place of the mark, asks whether a filter with our preface is in force. That answers with the errno `PRESENT`.
pub const QUERY: u32 = 0x5357_5f5f;
pub const PRESENT: u32 = 4001;

/// In place of the mark, tells the seal's filter that the stack has seen this call of the program's and passes it on.
/// No other filter heeds it.
pub const PASSED: u32 = 0x5357_5054;
/// The errno with which the seal's filter refuses an IP socket that is passed on.
pub const SEALED: u32 = 4002;

pub const LOAD: u16 = 0x20;
pub const JUMP_IF_EQUAL: u16 = 0x15;
pub const RETURN: u16 = 0x06;
const LOAD_CONSTANT: u16 = 0x00;
const LOAD_X_CONSTANT: u16 = 0x01;
const XOR: u16 = 0xa4;
const COPY_TO_X: u16 = 0x07;
const JUMP_IF_X: u16 = 0x1d;

pub const fn statement(code: u16, constant: u32) -> Instruction {
    jump(code, constant, 0, 0)
}

pub const fn jump(code: u16, constant: u32, if_true: u8, if_false: u8) -> Instruction {
    Instruction { code, if_true, if_false, constant }
}

/// The upper half of the marked argument of call `number`.
#[inline(always)]
pub const fn mark(number: i64) -> u32 {
    MARK ^ number as u32
}

const fn upper_half(argument: u32) -> Instruction {
    statement(LOAD, 20 + 8 * argument)
}

/// Stands before a filter: it allows the calls that are marked in argument 5, 0 or 4, and leaves the rest to it.
pub const PREFACE: [Instruction; 14] = [
    statement(LOAD, 0),
    statement(XOR, MARK),
    statement(COPY_TO_X, 0),
    upper_half(5),
    jump(JUMP_IF_EQUAL, QUERY, 0, 1),
    statement(RETURN, ERRNO | PRESENT),
    jump(JUMP_IF_X, 0, 4, 0),
    upper_half(0),
    jump(JUMP_IF_X, 0, 2, 0),
    upper_half(4),
    jump(JUMP_IF_X, 0, 0, 1),
    statement(RETURN, ALLOW),
    statement(LOAD_CONSTANT, 0),
    statement(COPY_TO_X, 0),
];

/// A system call as a filter sees it.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub number: u32,
    pub architecture: u32,
    pub arguments: [u64; 6],
}

impl Call {
    /// The word of `seccomp_data` at `offset`. The instruction pointer reads as 0.
    fn word(&self, offset: u32) -> Option<u32> {
        match offset {
            0 => Some(self.number),
            4 => Some(self.architecture),
            8 | 12 => Some(0),
            _ => Some((self.arguments.get((offset as usize / 8).checked_sub(2)?)? >> (offset % 8 * 8)) as u32),
        }
    }
}

/// Whether a call with this verdict does not run: it kills, traps or fails.
pub fn stops(verdict: u32) -> bool {
    (verdict as i32) < NOTIFY as i32
}

/// What `filter` returns for `call`. `None` for one that the kernel would not have accepted.
pub fn verdict(filter: &[Instruction], call: &Call) -> Option<u32> {
    let mut a = 0_u32;
    let mut x = 0_u32;
    let mut memory = [0_u32; 16];
    let mut next = 0_usize;
    loop {
        let Instruction { code, if_true, if_false, constant } = *filter.get(next)?;
        let operand = if code & 8 == 0 { constant } else { x };
        let branch = |holds: bool| usize::from(if holds { if_true } else { if_false });
        next += 1;
        match (code, code & 0xf7) {
            (LOAD, _) => a = call.word(constant)?,
            (LOAD_CONSTANT, _) => a = constant,
            (LOAD_X_CONSTANT, _) => x = constant,
            (0x80, _) => a = 64,
            (0x81, _) => x = 64,
            (0x60, _) => a = *memory.get(constant as usize)?,
            (0x61, _) => x = *memory.get(constant as usize)?,
            (0x02, _) => *memory.get_mut(constant as usize)? = a,
            (0x03, _) => *memory.get_mut(constant as usize)? = x,
            (COPY_TO_X, _) => x = a,
            (0x87, _) => a = x,
            (RETURN, _) => return Some(constant),
            (0x16, _) => return Some(a),
            (0x05, _) => next = next.checked_add(constant as usize)?,
            (_, JUMP_IF_EQUAL) => next += branch(a == operand),
            (_, 0x25) => next += branch(a > operand),
            (_, 0x35) => next += branch(a >= operand),
            (_, 0x45) => next += branch(a & operand != 0),
            (_, 0x04) => a = a.wrapping_add(operand),
            (_, 0x14) => a = a.wrapping_sub(operand),
            (_, 0x24) => a = a.wrapping_mul(operand),
            (_, 0x34) if operand == 0 => return Some(KILL_THREAD),
            (_, 0x34) => a /= operand,
            (_, 0x44) => a |= operand,
            (_, 0x54) => a &= operand,
            (_, 0x64) => a = a.wrapping_shl(operand),
            (_, 0x74) => a = a.wrapping_shr(operand),
            (_, 0x84) => a = a.wrapping_neg(),
            (_, XOR) => a ^= operand,
            _ => return None,
        }
    }
}
