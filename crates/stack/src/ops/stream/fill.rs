//! `MSG_WAITALL`. The Unix socket's own would swallow a reset that cuts it short, and a cut-off stream would look
//! whole.

use core::ffi::c_int;

use libc::{MSG_DONTWAIT, MSG_OOB, MSG_WAITALL};

use super::reset;
use crate::ops::message::Arrival;
use crate::socket::Socket;
use crate::sys::errno::{EAGAIN, ECONNRESET};
use crate::sys::user::Room;
use crate::sys::{Fd, Result, poll, socket, time};

/// One receive that takes what is there.
type Take<'a> = &'a dyn Fn(Room<'_>, c_int) -> Result<Arrival>;

#[inline(never)]
pub fn fill(fd: Fd, room: Room<'_>, flags: c_int, take: Take<'_>) -> Result<Arrival> {
    let wanted = room.data().len();
    let once = flags & !MSG_WAITALL;
    let mut all = take(room, once)?;
    if !(1..wanted).contains(&all.len) || flags & (MSG_DONTWAIT | MSG_OOB) != 0 || fd.is_nonblocking() {
        return Ok(all);
    }
    let deadline = socket::timeout(fd, libc::SO_RCVTIMEO).map(|timeout| time::monotonic().saturating_add(timeout));
    // As on Linux, a signal ends this wait whatever its handler asks for, and so does urgent data.
    let comes = || {
        let left = deadline.map(|deadline| deadline.saturating_sub(time::monotonic()));
        poll::wait(&mut [libc::pollfd { fd: fd.0, events: libc::POLLIN, revents: 0 }], left) == Ok(1)
            && !fd.is_at_mark()
    };
    while all.len < wanted && comes() {
        match take(room.after(all.len), once | MSG_DONTWAIT) {
            Ok(Arrival { len: len @ 1.., .. }) => all.len += len,
            // Another reader was quicker.
            Err(EAGAIN) => {}
            Err(ECONNRESET) => {
                Socket::look(fd).iter_mut().for_each(|socket| _ = reset::note(socket));
                break;
            }
            _ => break,
        }
    }
    Ok(all)
}
