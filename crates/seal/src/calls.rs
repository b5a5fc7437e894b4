//! The calls that make, name and connect a socket, and its options: their arguments are fetched, the library answers,
//! and the results are stored.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{SOCK_CLOEXEC, SOCK_DGRAM};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::{Errno, Result};
use wire::tag::{Kind, Phase, Tag};

use crate::caller::BAD_POINTER;
use crate::descriptors::{Errand, blocks, without_blocking};
use crate::notify::Reply;

/// The size of `sockaddr_storage`, and more than any option takes.
pub const LONGEST_ADDRESS: usize = 128;
const LONGEST_VALUE: usize = 1024;

pub fn socket(errand: Errand<'_>) -> Result<Reply> {
    let [domain, kind, protocol] = [0, 1, 2].map(|index| errand.call.int(index));
    // SAFETY: no pointers, and the descriptor is new. The profile has a directory, so it is no real IP socket.
    let socket = unsafe {
        OwnedFd::from_raw_fd(
            errand.library.call(libc::SYS_socket, &[domain, kind | SOCK_CLOEXEC, protocol].map(|it| it as usize))?
                as i32,
        )
    };
    errand.give(socket, if kind & 0xf == SOCK_DGRAM { Kind::Udp } else { Kind::Tcp }, kind & SOCK_CLOEXEC != 0)
}

/// Makes the call with a copy of up to `most` of the bytes at argument `at`, whose length is the next argument.
fn with_input(errand: Errand<'_>, fd: BorrowedFd<'_>, at: usize, most: usize) -> Result<i64> {
    let mut arguments = errand.call.arguments.map(|word| word as usize);
    let mut bytes = errand.caller.read(arguments[at] as u64, (arguments[at + 1] as u32 as usize).min(most));
    // The library reads no more than that, whatever the length says, but for a short address under its quirks.
    bytes.iter_mut().for_each(|bytes| bytes.resize(most, 0));
    (arguments[0], arguments[at]) =
        (fd.as_raw_fd() as usize, bytes.as_ref().map_or(BAD_POINTER, |bytes| bytes.as_ptr() as usize));
    // SAFETY: see above.
    unsafe { errand.library.call(errand.call.number, &arguments) }
}

/// Makes a call whose second and third arguments get an address, and gives that too.
fn with_address(errand: Errand<'_>, number: i64, fd: BorrowedFd<'_>, flags: i32) -> Result<(i64, Vec<u8>)> {
    let (mut address, mut len) = (vec![0; LONGEST_ADDRESS], LONGEST_ADDRESS as u32);
    // SAFETY: there is room for `len` bytes.
    let result = unsafe {
        errand.library.call(
            number,
            &[fd.as_raw_fd() as usize, address.as_mut_ptr() as usize, &raw mut len as usize, flags as usize],
        )
    }?;
    address.truncate(len as usize);
    Ok((result, address))
}

fn get_option(errand: Errand<'_>, fd: BorrowedFd<'_>) -> Result<i64> {
    let (Errand { call, caller, library, .. }, mut value) = (errand, [0; LONGEST_VALUE]);
    let [_, _, _, value_at, len_at, _] = call.arguments;
    let len =
        library.get_option(fd, [call.int(1), call.int(2)], &mut value, i32::from_ne_bytes(caller.array(len_at)?))?;
    caller.scatter(&[(value_at, len), (len_at, 4)], &[&value[..len], &(len as u32).to_ne_bytes()].concat()).map(|()| 0)
}

fn connect(errand: Errand<'_>, fd: BorrowedFd<'_>, tag: Tag) -> Result<Reply> {
    let attempt = || with_input(errand, fd, 1, LONGEST_ADDRESS);
    if tag.kind == Kind::Udp || !blocks(fd) {
        return attempt().map(Reply::Value);
    }
    match without_blocking(fd, || {
        attempt().or_else(|errno| if errno == Errno::INPROGRESS { attempt() } else { Err(errno) })
    }) {
        Err(Errno::ALREADY) => Ok(Reply::Wait(0)),
        outcome => outcome.map(Reply::Value),
    }
}

fn accept(errand: Errand<'_>, fd: BorrowedFd<'_>, tag: Tag) -> Result<Reply> {
    let [_, address_at, len_at, ..] = errand.call.arguments;
    let flags = if errand.call.number == libc::SYS_accept4 { errand.call.int(3) } else { 0 };
    let attempt = || with_address(errand, libc::SYS_accept4, fd, flags | SOCK_CLOEXEC);
    let is_idle = || rustix::event::poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
    let (number, peer) = match blocks(fd) {
        false => attempt()?,
        true if tag.phase == Phase::Listening && flags & !(SOCK_CLOEXEC | libc::SOCK_NONBLOCK) == 0 && is_idle() => {
            return Ok(Reply::Wait(libc::POLLIN));
        }
        true => match without_blocking(fd, attempt) {
            Err(Errno::AGAIN) => return Ok(Reply::Wait(libc::POLLIN)),
            outcome => outcome?,
        },
    };
    // SAFETY: the descriptor is new.
    let accepted = unsafe { OwnedFd::from_raw_fd(number as i32) };
    errand.library.look(accepted.as_fd());
    if let Err(errno) = if address_at == 0 { Ok(()) } else { errand.caller.write_address(&peer, address_at, len_at) } {
        errand.library.close(accepted);
        return Err(errno);
    }
    errand.give(accepted, tag.kind, flags & SOCK_CLOEXEC != 0)
}

/// `None` for a call that is not of this kind.
pub fn serve(errand: Errand<'_>, fd: BorrowedFd<'_>, tag: Tag) -> Option<Result<Reply>> {
    let (call, own) = (errand.call, fd.as_raw_fd() as usize);
    let result = match call.number {
        libc::SYS_connect => return Some(connect(errand, fd, tag)),
        libc::SYS_accept | libc::SYS_accept4 => return Some(accept(errand, fd, tag)),
        libc::SYS_bind => with_input(errand, fd, 1, LONGEST_ADDRESS),
        libc::SYS_setsockopt => with_input(errand, fd, 3, LONGEST_VALUE),
        libc::SYS_getsockopt => get_option(errand, fd),
        // SAFETY: no pointers.
        libc::SYS_listen | libc::SYS_shutdown => unsafe {
            errand.library.call(call.number, &[own, call.int(1) as usize])
        },
        libc::SYS_getsockname | libc::SYS_getpeername => {
            with_address(errand, call.number, fd, 0).and_then(|(_, address)| {
                errand.caller.write_address(&address, call.arguments[1], call.arguments[2]).map(|()| 0)
            })
        }
        libc::SYS_ioctl => {
            let mut count = [0; 4];
            // SAFETY: the requests that come this far store one int.
            let outcome =
                unsafe { errand.library.call(call.number, &[own, call.int(1) as usize, count.as_mut_ptr() as usize]) };
            outcome.and_then(|_| errand.caller.write(call.arguments[2], &count).map(|()| 0))
        }
        _ => return None,
    };
    Some(result.map(Reply::Value))
}
