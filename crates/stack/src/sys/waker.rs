//! Waking a thread that sleeps in an epoll set, for an event that the kernel does not know of.
//!
//! The waker is a socket that is always writable. It is made when it is first needed, and joins the set as a
//! one-shot entry whose event the program never sees.

use super::epoll::{Entry, OWN_DATA};
use super::errno::Result;
use super::fd::Fd;
use super::mutex::Mutex;
use super::{limits, process, socket};

/// The socket and its inode, by which it is told from whatever the program may have put at its number.
static WAKER: Mutex<Option<(Fd, u64)>> = Mutex::new(None);

fn open() -> Result<(Fd, u64)> {
    let socket = limits::lifting(|| socket::helper(libc::SOCK_DGRAM)?.copy_high())?;
    let inode = socket.inode()?;
    Ok((socket.release(), inode))
}

/// Without a free descriptor nobody is woken, and the event waits for the next one.
#[cold]
pub fn wake(set: Fd) {
    WAKER.with(|waker| {
        if waker.is_none_or(|(fd, inode)| fd.inode() != Ok(inode)) {
            if !process::owns_memory() {
                return;
            }
            *waker = open().ok();
        }
        if let Some((fd, _)) = *waker {
            let entry = Entry { set, fd, events: (libc::EPOLLOUT | libc::EPOLLONESHOT) as u32, data: OWN_DATA };
            let _ = entry.apply(libc::EPOLL_CTL_MOD).or_else(|_| entry.apply(libc::EPOLL_CTL_ADD));
        }
    });
}
