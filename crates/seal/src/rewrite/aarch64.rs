//! System calls on aarch64, where one branch takes the place of `svc`.

use super::plan::{Code, Jump, Places, Plan, Stub};

/// The part of a stub that follows an answered call lies so far after the part that makes the call.
pub const ANSWERED_OFFSET: usize = 16;
pub const REACH: usize = 127 << 20;
/// The length of the jump to a stub.
pub const JUMP_LEN: usize = 4;

const SVC: u32 = 0xd400_0001;
// Go keeps a frame pointer just below the stack pointer, so a stub saves its registers further down.
const MAKE_ROOM: u32 = 0xd100_c3ff; // sub sp, sp, #48
const SAVE: u32 = 0xa900_7bf0; // stp x16, x30, [sp]
const RESTORE: u32 = 0xa940_7bf0; // ldp x16, x30, [sp]
const FREE_ROOM: u32 = 0x9100_c3ff; // add sp, sp, #48
const CALL_X16: u32 = 0xd63f_0200; // blr x16
const JUMP_X16: u32 = 0xd61f_0200; // br x16

fn branch(from: usize, to: usize) -> u32 {
    0x1400_0000 | (to.wrapping_sub(from) >> 2) as u32 & 0x03ff_ffff
}

/// `ldr x16`, from the address `source`.
fn load_x16(at: usize, source: usize) -> u32 {
    0x5800_0010 | ((source.wrapping_sub(at) >> 2) as u32 & 0x7_ffff) << 5
}

/// The offset of the first `svc` in `bytes`, which begin with a whole instruction, from `start` on.
pub fn find_call(bytes: &[u8], start: usize) -> Option<usize> {
    let first = start.div_ceil(4);
    let (words, _) = bytes.as_chunks::<4>();
    words.get(first..)?.iter().position(|word| u32::from_le_bytes(*word) == SVC).map(|index| (first + index) * 4)
}

/// A jump from the start of a function at `from` to any address.
pub fn jump(from: usize, to: usize) -> Jump {
    *Jump::of(&load_x16(from, from + 8).to_le_bytes()).put(&JUMP_X16.to_le_bytes()).put(&to.to_le_bytes())
}

/// The call's number, if the instruction just before it is `mov x8, #number`.
fn constant_number(code: Code<'_>, offset: usize) -> Option<u32> {
    let word = u32::from_le_bytes(*code.bytes.get(..offset)?.last_chunk()?);
    (word & 0x7fe0_001f == 0x5280_0008).then_some(word >> 5 & 0xffff)
}

pub fn plan(code: Code<'_>, offset: usize, places: Places, is_wanted: fn(u32) -> bool) -> Plan {
    if constant_number(code, offset).is_some_and(|number| !is_wanted(number)) {
        return Plan::Leave;
    }
    let site = code.address + offset;
    let at = |index: usize| places.stub + 4 * index;
    let to_gate = [MAKE_ROOM, SAVE, load_x16(at(2), places.gate_pointer), CALL_X16];
    let unanswered = [RESTORE, FREE_ROOM, SVC, branch(at(7), site + 4)];
    let answered = [RESTORE, FREE_ROOM, branch(at(10), site + 4)];
    let mut stub = Stub::new();
    for word in to_gate.into_iter().chain(unanswered).chain(answered) {
        stub.put(&word.to_le_bytes());
    }
    Plan::Replace { moved: offset..offset + 4, jump: Jump::of(&branch(site, places.stub).to_le_bytes()), stub }
}
