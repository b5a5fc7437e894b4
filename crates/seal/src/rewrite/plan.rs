//! What the rewriter is given, and what it answers.

use core::ops::Range;

use wire::Buffer;

/// Some machine code, and the address at which it runs.
#[derive(Clone, Copy)]
pub struct Code<'a> {
    pub bytes: &'a [u8],
    pub address: usize,
    /// The instructions before this offset belong to earlier stubs, and cannot move again.
    pub free_from: usize,
}

/// Where a stub is to lie, and where the gate's address is stored. Both are within `REACH` of the code.
#[derive(Clone, Copy)]
pub struct Places {
    pub stub: usize,
    pub gate_pointer: usize,
}

pub type Stub = Buffer<128>;
pub type Jump = Buffer<16>;

/// What is to be done about bytes that look like a system call.
pub enum Plan {
    /// They are a part of another instruction, or a call that the stack does not need.
    Leave,
    /// They may be a call, but cannot be replaced safely.
    Trap,
    /// The instructions at the offsets `moved` go to the `stub`, and `jump` is written over the first of them.
    Replace { moved: Range<usize>, jump: Jump, stub: Stub },
}
