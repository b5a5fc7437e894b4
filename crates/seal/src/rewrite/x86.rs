//! System calls on x86-64. A jump takes five bytes and `syscall` has two, so its neighbours move to the stub with it.

use core::arch::x86_64::{
    _mm_and_si128, _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
};
use core::ops::Range;

use super::decode::{Kind, Number, Step, jump_at};
use super::plan::{Code, Jump, Places, Plan, Stub};

const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// A caller whose call has been answered goes on after its `syscall`.
pub const ANSWERED_OFFSET: usize = SYSCALL.len();
pub const REACH: usize = 1 << 30;

/// The length of the jump to a stub.
pub const JUMP_LEN: usize = 5;
/// Decoding falls into step with the true instructions within a few. It begins so many bytes before a call.
const RUN_UPS: [usize; 3] = [72, 47, 131];
/// So many instructions before a call are kept.
const HISTORY: usize = 12;
/// Jumps into the instructions that would move are looked for within this distance.
const NEARBY: usize = 512;
/// How many instructions before and after a call may move with it, in the order of preference.
const CHOICES: [(usize, usize); 8] = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 1), (0, 3), (3, 0), (2, 1)];

/// The offset of the first bytes from `start` on that could be `syscall`.
pub fn find_call(bytes: &[u8], mut start: usize) -> Option<usize> {
    const BLOCK: usize = 64;
    while let Some(block) = bytes.get(start..start + BLOCK + 1) {
        // SAFETY: every x86-64 processor has these, and every load lies in `block`.
        let has_one = unsafe {
            let is = |skip, byte: u8| {
                _mm_cmpeq_epi8(_mm_loadu_si128(block.as_ptr().add(skip).cast()), _mm_set1_epi8(byte as i8))
            };
            let calls = |skip| _mm_and_si128(is(skip, SYSCALL[0]), is(skip + 1, SYSCALL[1]));
            _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(calls(0), calls(16)), _mm_or_si128(calls(32), calls(48)))) != 0
        };
        if has_one {
            break;
        }
        start += BLOCK;
    }
    bytes.get(start..)?.windows(2).position(|pair| pair == SYSCALL).map(|index| start + index)
}

/// The distance to `to` in an instruction that ends at `end`.
fn distance(end: usize, to: usize) -> [u8; 4] {
    (to.wrapping_sub(end) as u32).to_le_bytes()
}

/// A jump from `from` to any address.
pub fn jump(from: usize, to: usize) -> Jump {
    if from.abs_diff(to) < 2 * REACH - JUMP_LEN {
        return *Jump::of(&[0xe9]).put(&distance(from + JUMP_LEN, to));
    }
    *Jump::of(&[0xff, 0x25, 0, 0, 0, 0]).put(&to.to_le_bytes())
}

/// The instructions before a call, the nearest first.
type History = [Option<Step>; HISTORY];

/// Decodes from `run_up` bytes before `offset`. `None` if no instruction begins at `offset` then.
fn decode_up_to(bytes: &[u8], offset: usize, run_up: usize) -> Option<History> {
    let mut ring = [None; HISTORY];
    let mut count = 0;
    let mut at = offset.saturating_sub(run_up);
    while at < offset {
        let step = Step::at(bytes, at);
        *ring.get_mut(count % HISTORY)? = Some(step);
        count += 1;
        at = step.end();
    }
    let before = |distance| ring.get((count + HISTORY - 1 - distance) % HISTORY).copied().flatten();
    (at == offset).then(|| core::array::from_fn(before))
}

/// What comes before the bytes at `offset`, if most ways to decode it say that they are an instruction.
fn history_of(bytes: &[u8], offset: usize) -> Option<History> {
    const COMPARE_RAX: [u8; 2] = [0x48, 0x3d];
    let [first, second, third] = RUN_UPS.map(|run_up| move || decode_up_to(bytes, offset, run_up));
    let first = first();
    // glibc and Go check the result at once, which is evidence enough.
    if first.is_some() && bytes.get(offset + 2..offset + 4) == Some(&COMPARE_RAX) {
        return first;
    }
    if first.is_some() == second().is_some() { first } else { third() }
}

/// `mov eax, NUMBER` just before `offset`. It is the commonest form, and too long to be there by chance.
fn obvious_number(bytes: &[u8], offset: usize) -> Option<Step> {
    let &[prefix, 0xb8, low, high @ (0 | 1), 0, 0] = bytes.get(..offset)?.last_chunk()? else { return None };
    let number = Number::Constant(u16::from_le_bytes([low, high]).into());
    // A prefix could make it another register's.
    (prefix & 0xf0 != 0x40).then_some(Step { offset: offset - JUMP_LEN, len: JUMP_LEN, kind: Kind::Movable, number })
}

/// What `rax` holds at the call, as far as the instructions that lead straight to it tell.
fn number_in(history: &History) -> Number {
    let falls_through = |step: &&Step| !matches!(step.kind, Kind::Return | Kind::Jump { condition: None, .. });
    let mut effects = history.iter().flatten().take_while(falls_through).map(|step| step.number);
    effects.find(|&number| number != Number::Untouched).unwrap_or(Number::Untouched)
}

pub fn plan(code: Code<'_>, offset: usize, places: Places, is_wanted: fn(u32) -> bool) -> Plan {
    let is_unwanted = |number| matches!(number, Number::Constant(number) if !is_wanted(number));
    if let Some(step) = obvious_number(code.bytes, offset).filter(|step| step.offset >= code.free_from) {
        return if is_unwanted(step.number) { Plan::Leave } else { replace(code, offset, &[Some(step)], &[], places) };
    }
    let Some(history) = history_of(code.bytes, offset) else { return Plan::Leave };
    let number = number_in(&history);
    if is_unwanted(number) {
        return Plan::Leave;
    }
    // Some libraries keep tables among their code, and those must not be changed.
    if number == Number::Untouched || history.iter().flatten().take(8).any(|step| step.kind == Kind::Unusual) {
        return Plan::Trap;
    }
    let mut end = offset + SYSCALL.len();
    let following = [(); 3].map(|()| {
        let step = Step::at(code.bytes, end);
        end = step.end();
        step
    });
    for (before, after) in CHOICES {
        let before = history.get(..before).unwrap_or_default();
        let after = following.get(..after).unwrap_or_default();
        let start = before.last().copied().flatten().map_or(offset, |step| step.offset);
        let end = after.last().map_or(offset + SYSCALL.len(), Step::end);
        // A call that was a jump's target would be missed, and any other instruction would be torn.
        let entered = start + 1..(start + JUMP_LEN).max(offset + 1);
        let has_room = start >= code.free_from && end - start >= JUMP_LEN;
        if has_room && can_move(before, after) && !is_jumped_into(code.bytes, entered) {
            return replace(code, offset, before, after, places);
        }
    }
    Plan::Trap
}

fn can_move(before: &[Option<Step>], after: &[Step]) -> bool {
    let mut has_left = false;
    let mut fits = |step: &Step| match step.kind {
        // Nothing runs into the padding after a way out, but any other instruction there may begin a function.
        Kind::Padding => true,
        _ if has_left => false,
        Kind::Return | Kind::Jump { condition: None, .. } => {
            has_left = true;
            true
        }
        kind => matches!(kind, Kind::Movable | Kind::Jump { .. }),
    };
    before.iter().all(|step| step.is_some_and(|step| step.kind == Kind::Movable)) && after.iter().all(&mut fits)
}

/// Bytes that could be such a jump count if any way to decode the code has an instruction begin with them.
fn is_jumped_into(bytes: &[u8], offsets: Range<usize>) -> bool {
    let leads_there =
        |at: &usize| matches!(jump_at(bytes, *at), Some(Kind::Jump { target, .. }) if offsets.contains(&target));
    let may_be_instruction = |at| RUN_UPS.iter().any(|&run_up| decode_up_to(bytes, at, run_up).is_some());
    (offsets.start.saturating_sub(NEARBY)..offsets.end + NEARBY).filter(leads_there).any(may_be_instruction)
}

/// Moves the call at `offset` to a stub, with the instructions `before` it, the nearest first, and those `after` it.
fn replace(code: Code<'_>, offset: usize, before: &[Option<Step>], after: &[Step], places: Places) -> Plan {
    const LOAD_R11: [u8; 3] = [0x4c, 0x8d, 0x1d];
    const JUMP_THROUGH: [u8; 2] = [0xff, 0x25];
    let start = before.last().copied().flatten().map_or(offset, |step| step.offset);
    let mut stub = Stub::of(code.bytes.get(start..offset).unwrap_or_default());
    let add = |stub: &mut Stub, opcode: &[u8], to: usize| {
        let end = places.stub + stub.len() + opcode.len() + 4;
        stub.put(opcode).put(&distance(end, to));
    };
    // Where the jump leaves the program's own `syscall` whole, an unanswered call is made there.
    let end = after.last().map_or(offset + SYSCALL.len(), Step::end);
    let stays = start + JUMP_LEN <= offset;
    let call = if stays { code.address + offset } else { places.stub + stub.len() + 13 };
    add(&mut stub, &LOAD_R11, call);
    add(&mut stub, &JUMP_THROUGH, places.gate_pointer);
    if !stays {
        stub.put(&SYSCALL);
        for step in after {
            match step.kind {
                Kind::Jump { condition: Some(bits), target } => {
                    add(&mut stub, &[0x0f, 0x80 | bits], code.address.wrapping_add(target));
                }
                Kind::Jump { condition: None, target } => add(&mut stub, &[0xe9], code.address.wrapping_add(target)),
                _ => _ = stub.put(code.bytes.get(step.offset..step.end()).unwrap_or_default()),
            }
        }
        add(&mut stub, &[0xe9], code.address + end);
    }
    Plan::Replace { moved: start..end, jump: jump(code.address + start, places.stub), stub }
}
