//! Datagrams that are sent in parts, with `MSG_MORE` or `UDP_CORK`. The parts wait in the sending process.

use wire::frame::largest_datagram;
use wire::tag::Flags;

use super::send::Plan;
use crate::socket::Socket;
use crate::sys::Result;
use crate::sys::errno::{EMSGSIZE, ENOBUFS};
use crate::sys::memory::Scratch;
use crate::sys::sync::ProcessLock;
use crate::sys::user::Data;

/// The plan that the first part made, the bytes so far, and their number.
type Parts = (Plan, Scratch, usize);

/// Each with its socket's cookie, oldest first. When all are taken the oldest is lost, its socket most likely closed.
static WAITING: ProcessLock<[Option<(u64, Parts)>; 16]> = ProcessLock::new([const { None }; 16]);

/// Adds a part, and returns the whole datagram unless there is `more` to come.
pub fn add(
    socket: &mut Socket,
    data: Data<'_>,
    more: bool,
    plan: impl FnOnce() -> Result<Plan>,
) -> Result<Option<Parts>> {
    let (cookie, mut waiting) = (socket.fd.number_option(libc::SO_COOKIE)?, WAITING.lock());
    let earlier = waiting.iter_mut().find_map(|slot| slot.take_if(|(owner, _)| *owner == cookie));
    let (plan, mut bytes, len) = match earlier {
        Some((_, parts)) => parts,
        None => (plan()?, Scratch::new(1 << 16)?, 0),
    };
    socket.tag.flags.set(Flags::HOLDS_PART, more);
    socket.save()?;
    data.check()?;
    let total =
        Some(len.saturating_add(data.len())).filter(|&total| total <= largest_datagram(plan.envelope.flow.to.family()));
    data.copy_to(bytes.get_mut(len..total.ok_or(EMSGSIZE)?).ok_or(ENOBUFS)?);
    let parts = (plan, bytes, len + data.len());
    if !more {
        return Ok(Some(parts));
    }
    let gap = waiting.iter().position(Option::is_none).unwrap_or(0);
    let later = waiting.get_mut(gap..).ok_or(ENOBUFS)?;
    later.rotate_left(1);
    *later.last_mut().ok_or(ENOBUFS)? = Some((cookie, parts));
    Ok(None)
}
