//! The calls that move data. Each becomes one `sendmsg` or `recvmsg` that does not wait, on buffers of our own.

use std::mem::offset_of;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{MSG_DONTWAIT, MSG_NOSIGNAL, MSG_WAITALL, mmsghdr, msghdr};
use rustix::io::{Errno, Result};

use crate::caller::{BAD_POINTER, Caller, Part};
use crate::calls::LONGEST_ADDRESS;
use crate::descriptors::{Errand, blocks};
use crate::notify::Reply;

/// The most that one step moves, which is more than any datagram.
pub const BUFFER: usize = 256 << 10;
const MOST_PARTS: usize = libc::UIO_MAXIOV as usize;
const LONGEST_CONTROL: usize = 20 << 10;
/// Linux's `MAX_RW_COUNT`.
const LONGEST: usize = 0x7fff_f000;

/// Where a message lies in the caller's memory.
#[derive(Default)]
struct Message {
    parts: Vec<Part>,
    name: Part,
    control: Part,
    /// Where a receive stores the length of the name, and the `msghdr` if there is one.
    name_len_at: u64,
    header: Option<u64>,
}

fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect()
}

fn vector(caller: &Caller, start: u64, count: usize, too_many: Errno) -> Result<Vec<Part>> {
    let all = words(&caller.read(start, 16 * Some(count).filter(|&count| count <= MOST_PARTS).ok_or(too_many)?)?);
    all.as_chunks()
        .0
        .iter()
        .map(|&[start, len]| Ok((start, isize::try_from(len).map_err(|_| Errno::INVAL)? as usize)))
        .collect()
}

impl Message {
    fn at(caller: &Caller, header: u64) -> Result<Self> {
        let fields = words(&caller.array::<{ size_of::<msghdr>() }>(header)?);
        let name_len = if fields[0] == 0 { 0 } else { usize::try_from(fields[1] as i32).map_err(|_| Errno::INVAL)? };
        Ok(Self {
            parts: vector(caller, fields[2], fields[3] as usize, Errno::MSGSIZE)?,
            name: (if name_len == 0 { 0 } else { fields[0] }, name_len.min(LONGEST_ADDRESS)),
            control: (fields[4], fields[5] as usize),
            name_len_at: header.wrapping_add(offset_of!(msghdr, msg_namelen) as u64),
            header: Some(header),
        })
    }

    fn len(&self) -> usize {
        self.parts.iter().fold(0, |sum, part| LONGEST.min(sum + part.1.min(LONGEST)))
    }

    /// The parts without their first `done` bytes.
    fn after(&self, mut done: usize) -> Vec<Part> {
        let rest = |&(start, len): &Part| {
            let skipped = len.min(done);
            done -= skipped;
            (start.wrapping_add(skipped as u64), (len - skipped).min(LONGEST))
        };
        self.parts.iter().map(rest).collect()
    }
}

pub struct Transfer<'a> {
    pub errand: Errand<'a>,
    pub fd: BorrowedFd<'a>,
    pub is_stream: bool,
    /// The name that each message is from, for a socket that is not the library's.
    pub source: Option<&'a [u8]>,
    pub buffer: &'a mut [u8],
    /// The bytes, or of a batch the messages, that have been moved before the call had to wait.
    pub done: &'a mut usize,
}

impl Transfer<'_> {
    /// `None` for a call that is not of this kind.
    pub fn serve(mut self) -> Option<Result<Reply>> {
        let (call, caller) = (self.errand.call, self.errand.caller);
        let [_, start, len, _, name, name_len] = call.arguments;
        let plain = || Message { parts: vec![(start, len as usize)], ..Message::default() };
        let sends = matches!(
            call.number,
            libc::SYS_write | libc::SYS_writev | libc::SYS_sendto | libc::SYS_sendmsg | libc::SYS_sendmmsg
        );
        let (message, flags) = match call.number {
            libc::SYS_read | libc::SYS_write => (Ok(plain()), 0),
            libc::SYS_readv | libc::SYS_writev => (
                vector(caller, start, len as usize, Errno::INVAL).map(|parts| Message { parts, ..Message::default() }),
                0,
            ),
            libc::SYS_sendto => (Ok(Message { name: (name, name_len as u32 as usize), ..plain() }), call.int(3)),
            libc::SYS_recvfrom => (Ok(Message { name: (name, 0), name_len_at: name_len, ..plain() }), call.int(3)),
            libc::SYS_sendmsg | libc::SYS_recvmsg => (Message::at(caller, start), call.int(2)),
            libc::SYS_sendmmsg | libc::SYS_recvmmsg => {
                return Some(self.batch(sends, start, (len as u32 as usize).min(MOST_PARTS), call.int(3)));
            }
            _ => return None,
        };
        let is_idle = |message: &Message| {
            message.len() == 0 && matches!(call.number, libc::SYS_read | libc::SYS_readv | libc::SYS_writev)
        };
        Some(message.and_then(
            |message| if is_idle(&message) { Ok(Reply::Continue) } else { self.whole(sends, &message, flags) },
        ))
    }

    fn waits(&self, flags: i32) -> bool {
        flags & (MSG_DONTWAIT | libc::MSG_ERRQUEUE) == 0 && blocks(self.fd)
    }

    /// What a call gives that has met `errno`.
    fn stop(&self, errno: Errno, sends: bool, waits: impl FnOnce() -> bool) -> Result<Reply> {
        match errno {
            Errno::AGAIN if waits() => Ok(Reply::Wait(if sends { libc::POLLOUT } else { libc::POLLIN })),
            _ if *self.done > 0 => Ok(Reply::Value(*self.done as i64)),
            _ => Err(errno),
        }
    }

    fn whole(&mut self, sends: bool, message: &Message, flags: i32) -> Result<Reply> {
        let (len, peeks) = (message.len(), flags & libc::MSG_PEEK != 0);
        let goes_on = self.is_stream && (sends || flags & MSG_WAITALL != 0);
        loop {
            if !sends && *self.done > 0 && self.is_cut_short() {
                return Ok(Reply::Value(*self.done as i64));
            }
            let moved = match self.step(sends, message, *self.done, flags) {
                Ok(moved) => moved,
                Err(errno) => return self.stop(errno, sends, || self.waits(flags)),
            };
            if goes_on && peeks && (1..len.min(BUFFER)).contains(&moved) && self.waits(flags) && !self.has_ended() {
                return Ok(Reply::Wait(libc::POLLIN));
            }
            *self.done += moved;
            if !goes_on || !sends && peeks || moved == 0 || *self.done >= len {
                return Ok(Reply::Value(*self.done as i64));
            }
        }
    }

    /// Urgent data ends a receive that has begun. So does a reset, which is for the next call to report.
    fn is_cut_short(&self) -> bool {
        const SIOCATMARK: usize = 0x8905;
        let mut at_mark = 0_i32;
        let arguments = [self.fd.as_raw_fd() as usize, SIOCATMARK, &raw mut at_mark as usize];
        // SAFETY: the request stores one int.
        let _ = unsafe { self.errand.library.call(libc::SYS_ioctl, &arguments) };
        at_mark != 0 || self.has_ended() && rustix::io::ioctl_fionread(self.fd) == Ok(0)
    }

    fn has_ended(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        poll(&mut [PollFd::new(&self.fd, PollFlags::RDHUP)], Some(&Timespec::default())) != Ok(0)
    }

    fn batch(&mut self, sends: bool, start: u64, count: usize, flags: i32) -> Result<Reply> {
        let (caller, each) = (self.errand.caller, flags & !libc::MSG_WAITFORONE);
        // Linux looks at the time-out only after a message, so it cannot bound a wait.
        let hasty = flags & libc::MSG_WAITFORONE != 0 || !sends && self.errand.call.arguments[4] != 0;
        while *self.done < count {
            let header = start.wrapping_add((*self.done * size_of::<mmsghdr>()) as u64);
            let outcome = Message::at(caller, header).and_then(|message| {
                let moved = self.step(sends, &message, 0, each)?;
                caller
                    .write(header.wrapping_add(offset_of!(mmsghdr, msg_len) as u64), &(moved as u32).to_ne_bytes())?;
                Ok(sends && moved < message.len())
            });
            match outcome {
                Ok(true) => return Ok(Reply::Value(*self.done as i64 + 1)),
                Ok(false) => *self.done += 1,
                Err(errno) => return self.stop(errno, sends, || self.waits(flags) && !(hasty && *self.done > 0)),
            }
        }
        Ok(Reply::Value(count as i64))
    }

    fn step(&mut self, sends: bool, message: &Message, done: usize, flags: i32) -> Result<usize> {
        let (parts, len) = (message.after(done), (message.len() - done).min(BUFFER));
        if sends { self.send(message, &parts, len, flags) } else { self.receive(message, &parts, len, flags) }
    }

    /// # Safety
    /// Each place is our own memory and fit for the call, or `BAD_POINTER`.
    unsafe fn call(
        &self,
        number: i64,
        [data, name, control]: [(usize, usize); 3],
        flags: i32,
    ) -> Result<(usize, msghdr)> {
        let mut part = libc::iovec { iov_base: data.0 as _, iov_len: data.1 };
        // SAFETY: all zeros is an empty message, and as promised.
        unsafe {
            let mut header: msghdr = std::mem::zeroed();
            (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
            (header.msg_name, header.msg_namelen) = (name.0 as _, name.1 as u32);
            (header.msg_control, header.msg_controllen) = (control.0 as _, control.1);
            let arguments = [self.fd.as_raw_fd() as usize, &raw mut header as usize, (flags | MSG_DONTWAIT) as usize];
            self.errand.library.call(number, &arguments).map(|len| (len as usize, header))
        }
    }

    fn send(&mut self, message: &Message, parts: &[Part], len: usize, flags: i32) -> Result<usize> {
        let caller = self.errand.caller;
        let name_len = if message.name.0 == 0 { 0 } else { message.name.1 };
        let mut name =
            caller.read(message.name.0, Some(name_len).filter(|&len| len <= LONGEST_ADDRESS).ok_or(Errno::INVAL)?)?;
        name.resize(LONGEST_ADDRESS, 0);
        let control_len = if self.source.is_some() { 0 } else { message.control.1 };
        let control = caller
            .read(message.control.0, Some(control_len).filter(|&len| len <= LONGEST_CONTROL).ok_or(Errno::NOBUFS)?)?;
        let data =
            caller.gather(parts, &mut self.buffer[..len]).map_or(BAD_POINTER, |()| self.buffer.as_ptr() as usize);
        let places = [
            (data, len),
            (if name_len == 0 { 0 } else { name.as_ptr() as usize }, name_len),
            (control.as_ptr() as usize, control.len()),
        ];
        // SAFETY: each is readable for its length.
        let outcome = unsafe {
            match message.header {
                // Only here is an empty address other than none.
                None if message.name.0 != 0 => self
                    .errand
                    .library
                    .call(
                        libc::SYS_sendto,
                        &[
                            self.fd.as_raw_fd() as usize,
                            data,
                            len,
                            (flags | MSG_NOSIGNAL | MSG_DONTWAIT) as usize,
                            name.as_ptr() as usize,
                            name_len,
                        ],
                    )
                    .map(|sent| sent as usize),
                _ => self.call(libc::SYS_sendmsg, places, flags | MSG_NOSIGNAL).map(|(sent, _)| sent),
            }
        };
        if outcome == Err(Errno::PIPE) && self.is_stream && flags & MSG_NOSIGNAL == 0 && *self.done == 0 {
            caller.signal(libc::SIGPIPE);
        }
        outcome
    }

    fn receive(&mut self, message: &Message, parts: &[Part], len: usize, flags: i32) -> Result<usize> {
        let (caller, mut name) = (self.errand.caller, [0; LONGEST_ADDRESS]);
        let mut control = vec![0; if message.control.0 == 0 { 0 } else { message.control.1.min(LONGEST_CONTROL) }];
        let places = [
            (self.buffer.as_mut_ptr() as usize, len),
            (name.as_mut_ptr() as usize, name.len()),
            (control.as_mut_ptr() as usize, control.len()),
        ];
        // SAFETY: each is writable for its length.
        let (got, header) = unsafe { self.call(libc::SYS_recvmsg, places, flags & !MSG_WAITALL) }?;
        if !(self.is_stream && flags & libc::MSG_TRUNC != 0) {
            caller.scatter(parts, &self.buffer[..got.min(len)])?;
        }
        if message.name.0 != 0 {
            caller.write_address(
                self.source.unwrap_or(&name[..header.msg_namelen as usize]),
                message.name.0,
                message.name_len_at,
            )?;
        }
        if let Some(at) = message.header {
            let (control, tail) =
                (&control[..header.msg_controllen], at.wrapping_add(offset_of!(msghdr, msg_controllen) as u64));
            let bytes = [control, &control.len().to_ne_bytes(), &header.msg_flags.to_ne_bytes()].concat();
            caller.scatter(&[(message.control.0, control.len()), (tail, 12)], &bytes)?;
        }
        Ok(got)
    }
}
