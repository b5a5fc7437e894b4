//! The seal's seccomp filters. They cannot be removed, and every descendant inherits them.
//!
//! One is for the whole tree. It refuses every socket that leads off the machine, so that a call which the stack has
//! missed fails and nothing leaks. A process adds another for code of its own that could not be rewritten.

use core::ops::{Deref, Range};

use stack::sys::arch::AUDIT_ARCHITECTURE;
use stack::sys::{Result, sandbox};
use wire::seccomp::{
    ALLOW, ERRNO, Instruction, JUMP_IF_EQUAL, LOAD, PASSED, RETURN, SEALED, TRAP, jump, mark, statement,
};

/// What `si_errno` is when the tree's filter has raised `SIGSYS`, and when a filter for some code has.
pub const TRAPPED_IN_TREE: u32 = 0x5301;
pub const TRAPPED_IN_CODE: u32 = 0x5302;

const JUMP_IF_AT_LEAST: u16 = 0x35;
const JUMP_IF_ABOVE: u16 = 0x25;
// The places of the words in `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const ADDRESS_LOW: u32 = 8;
const ADDRESS_HIGH: u32 = 12;
const FIRST_ARGUMENT: u32 = 16;
const SECOND_ARGUMENT: u32 = 24;
const MARK: u32 = 60;

/// The numbers of the x32 ABI have this bit.
const X32: u32 = 1 << 30;
/// `socket` and `socketcall` in the processor's 32-bit ABI.
const SOCKET_32: u32 = if cfg!(target_arch = "x86_64") { 359 } else { 281 };
const SOCKETCALL_32: u32 = 102;
const SOCKETCALL_SOCKET: u32 = 1;

pub struct Filter {
    instructions: [Instruction; 256],
    len: usize,
}

impl Deref for Filter {
    type Target = [Instruction];

    fn deref(&self) -> &[Instruction] {
        self.instructions.get(..self.len).unwrap_or_default()
    }
}

impl Filter {
    fn new() -> Self {
        Self { instructions: [Instruction::default(); 256], len: 0 }
    }

    fn push(&mut self, instruction: Instruction) -> &mut Self {
        if let Some(place) = self.instructions.get_mut(self.len) {
            *place = instruction;
        }
        self.len += 1;
        self
    }

    fn load(&mut self, place: u32) -> &mut Self {
        self.push(statement(LOAD, place))
    }

    fn give(&mut self, verdict: u32) -> &mut Self {
        self.push(statement(RETURN, verdict))
    }

    /// Runs `block`, which must end in a verdict, if the loaded word passes the `test` against `value`.
    fn when(&mut self, test: u16, value: u32, block: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self.len;
        let len = block(self.push(jump(test, value, 0, 0))).len;
        if let Some(test) = self.instructions.get_mut(start) {
            test.if_false = (len - start - 1) as u8;
        }
        self
    }

    fn give_if(&mut self, value: u32, verdict: u32) -> &mut Self {
        self.when(JUMP_IF_EQUAL, value, |it| it.give(verdict))
    }

    /// Traps call `number` unless the stack has made it or passed it on.
    fn trap_unless_seen(&mut self, number: i64) -> &mut Self {
        self.load(MARK).give_if(mark(number), ALLOW).give_if(PASSED, ALLOW).give(TRAP | TRAPPED_IN_TREE)
    }

    /// The stack asks about the machine's interfaces through a UDP socket that it never binds or connects.
    fn judge_ip_socket(&mut self) -> &mut Self {
        let for_interfaces = (libc::SOCK_DGRAM | libc::SOCK_CLOEXEC) as u32;
        self.load(MARK)
            .give_if(PASSED, ERRNO | SEALED)
            .when(JUMP_IF_EQUAL, mark(libc::SYS_socket), |it| {
                it.load(SECOND_ARGUMENT).give_if(for_interfaces, ALLOW).give(ERRNO | libc::EAFNOSUPPORT as u32)
            })
            .give(TRAP | TRAPPED_IN_TREE)
    }

    /// The filter for the whole tree.
    pub fn for_tree() -> Self {
        let no_family = ERRNO | libc::EAFNOSUPPORT as u32;
        let no_call = ERRNO | libc::ENOSYS as u32;
        let mut filter = Self::new();
        filter.load(ARCHITECTURE).when(JUMP_IF_EQUAL, AUDIT_ARCHITECTURE, |it| {
            it.load(NUMBER)
                .when(JUMP_IF_AT_LEAST, X32, |it| it.give(no_call))
                .give_if(libc::SYS_io_uring_setup as u32, no_call)
                .when(JUMP_IF_EQUAL, libc::SYS_execve as u32, |it| it.trap_unless_seen(libc::SYS_execve))
                .when(JUMP_IF_EQUAL, libc::SYS_execveat as u32, |it| it.trap_unless_seen(libc::SYS_execveat))
                .when(JUMP_IF_EQUAL, libc::SYS_socket as u32, |it| {
                    it.load(FIRST_ARGUMENT)
                        .give_if(libc::AF_UNIX as u32, ALLOW)
                        .when(JUMP_IF_EQUAL, libc::AF_NETLINK as u32, |it| it.trap_unless_seen(libc::SYS_socket))
                        .when(JUMP_IF_EQUAL, libc::AF_INET as u32, Self::judge_ip_socket)
                        .when(JUMP_IF_EQUAL, libc::AF_INET6 as u32, Self::judge_ip_socket)
                        .give(no_family)
                })
                .give(ALLOW)
        });
        // A 32-bit program has no stack. `socketcall` keeps its family in memory, where no filter can look.
        filter
            .load(NUMBER)
            .give_if(libc::SYS_io_uring_setup as u32, no_call)
            .when(JUMP_IF_EQUAL, SOCKETCALL_32, |it| {
                it.load(FIRST_ARGUMENT).give_if(SOCKETCALL_SOCKET, no_family).give(ALLOW)
            })
            .when(JUMP_IF_EQUAL, SOCKET_32, |it| {
                it.load(FIRST_ARGUMENT)
                    .give_if(libc::AF_UNIX as u32, ALLOW)
                    .give_if(libc::AF_NETLINK as u32, ALLOW)
                    .give(no_family)
            })
            .give(ALLOW);
        filter
    }

    /// A filter that traps the calls with these `numbers` when they are made in `code`.
    pub fn for_code(code: &Range<usize>, numbers: impl Iterator<Item = i64> + Clone) -> Self {
        let numbers = numbers.filter_map(|number| u32::try_from(number).ok());
        let count = numbers.clone().count();
        let mut filter = Self::new();
        // The number comes first, so that the kernel can see that it never needs to run the filter for the others.
        filter.load(ARCHITECTURE).push(jump(JUMP_IF_EQUAL, AUDIT_ARCHITECTURE, 1, 0)).give(ALLOW).load(NUMBER);
        for (index, number) in numbers.enumerate() {
            filter.push(jump(JUMP_IF_EQUAL, number, (count - index) as u8, 0));
        }
        filter.give(ALLOW).load(ADDRESS_HIGH);
        // The filter sees the address after the instruction, and compares its halves one by one.
        let first = code.start + 1;
        let last = code.end;
        for high in first >> 32..=last >> 32 {
            let lowest = first.max(high << 32) as u32;
            let highest = last.min(high << 32 | u32::MAX as usize) as u32;
            filter.when(JUMP_IF_EQUAL, high as u32, |it| {
                it.load(ADDRESS_LOW)
                    .when(JUMP_IF_ABOVE, highest, |it| it.give(ALLOW))
                    .when(JUMP_IF_AT_LEAST, lowest, |it| it.give(TRAP | TRAPPED_IN_CODE))
                    .give(ALLOW)
            });
        }
        filter.give(ALLOW);
        filter
    }

    /// Puts the filter on every thread of the process, or on this one if the others have filters of their own.
    pub fn install(&self) -> Result<()> {
        let program = libc::sock_fprog { len: self.len() as u16, filter: self.as_ptr().cast_mut().cast() };
        // Some kernels would otherwise slow every filtered process down, against speculative attacks from inside it.
        let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        match sandbox::add_filter(&program, flags | libc::SECCOMP_FILTER_FLAG_TSYNC)? {
            0 => Ok(()),
            _ => sandbox::add_filter(&program, flags).map(drop),
        }
    }
}
