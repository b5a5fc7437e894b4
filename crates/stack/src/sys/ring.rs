//! Reading the requests that a program is about to hand to io_uring, to learn of those that change epoll sets.

use core::ffi::c_int;
use core::ptr;

use super::call::raw;
use super::epoll::Entry;
use super::errno::{EINVAL, Result};
use super::fd::Fd;
use super::user;

// From the kernel's `io_uring.h`.
const POLLED_BY_KERNEL: u32 = 1 << 1;
const WIDE_REQUESTS: u32 = 1 << 10;
const OWN_MEMORY: u32 = 1 << 14;
const NO_INDEX_ARRAY: u32 = 1 << 16;
const REQUESTS_OFFSET: usize = 0x1000_0000;
const EPOLL_CTL: u8 = 29;

/// `io_uring_params`, as `io_uring_setup` fills it in.
#[repr(C)]
pub struct Parameters {
    entries: u32,
    completions: u32,
    flags: u32,
    unused: [u32; 7],
    /// Where the submission queue's fields lie in its mapping.
    head: u32,
    tail: u32,
    more: [u32; 4],
    indexes: u32,
}

/// The start of an `io_uring_sqe`, as an epoll request uses it.
#[repr(C)]
struct Request {
    opcode: u8,
    flags: [u8; 3],
    set: c_int,
    target: u64,
    event: *const libc::epoll_event,
    operation: u32,
}

/// The library's own read-only view of a submission queue.
#[derive(Clone, Copy)]
pub struct Ring {
    /// The address and length of the queue's mapping, and of that of the requests.
    mappings: [(usize, usize); 2],
    entries: u32,
    head: u32,
    tail: u32,
    indexes: Option<u32>,
}

fn map(fd: Fd, len: usize, offset: usize) -> Result<(usize, usize)> {
    // SAFETY: a new mapping disturbs nothing.
    unsafe { raw!(SYS_mmap, 0, len, libc::PROT_READ, libc::MAP_SHARED, fd.0, offset) }.map(|start| (start, len))
}

/// The range stays readable, because another thread may be looking at it, but it no longer keeps the ring open.
fn blank((start, len): (usize, usize)) {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
    // SAFETY: the range is ours.
    let _ = unsafe { raw!(SYS_mmap, start, len, libc::PROT_READ, flags, -1_isize, 0) };
}

impl Ring {
    /// Fails for a ring whose requests do not pass through `io_uring_enter`, or do not lie in the kernel's memory.
    pub fn open(fd: Fd, parameters: &Parameters) -> Result<Self> {
        let &Parameters { entries, flags, head, tail, indexes, .. } = parameters;
        if flags & (POLLED_BY_KERNEL | OWN_MEMORY) != 0 || !entries.is_power_of_two() {
            return Err(EINVAL);
        }
        let indexes = (flags & NO_INDEX_ARRAY == 0).then_some(indexes);
        let queue_len = indexes.map_or(0, |start| start + 4 * entries).max(head.max(tail) + 4);
        let request_len = if flags & WIDE_REQUESTS == 0 { 64 } else { 128 };
        let queue = map(fd, queue_len as usize, 0)?;
        let requests = map(fd, entries as usize * request_len, REQUESTS_OFFSET).inspect_err(|_| blank(queue))?;
        Ok(Self { mappings: [queue, requests], entries, head, tail, indexes })
    }

    pub fn close(self) {
        for it in self.mappings {
            blank(it);
        }
    }

    /// Calls `visit` with the operation and the entry of each epoll request among the next `count`.
    pub fn for_each_epoll_request(&self, count: u32, mut visit: impl FnMut(c_int, Entry)) {
        let [(queue, _), (requests, len)] = self.mappings;
        // SAFETY: each offset is one that `open` has mapped.
        let word = |offset: u32| unsafe { ptr::read_volatile((queue + offset as usize) as *const u32) };
        let head = word(self.head);
        let mask = self.entries - 1;
        for step in 0..word(self.tail).wrapping_sub(head).min(count).min(self.entries) {
            let place = head.wrapping_add(step) & mask;
            let index = self.indexes.map_or(place, |indexes| word(indexes + 4 * place)) & mask;
            let address = requests + index as usize * (len / self.entries as usize);
            // SAFETY: the index is within the mapping, and any bytes are a valid request.
            let request = unsafe { ptr::read_volatile(address as *const Request) };
            if request.opcode == EPOLL_CTL {
                // SAFETY: any bytes are a valid event. A removal needs none.
                let event = unsafe { user::read(request.event) }.unwrap_or(libc::epoll_event { events: 0, u64: 0 });
                let set = Fd(request.set);
                let fd = Fd(request.target as c_int);
                visit(request.operation as c_int, Entry { set, fd, events: event.events, data: event.u64 });
            }
        }
    }
}
