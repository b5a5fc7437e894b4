//! Datagrams that are sent in parts, with `MSG_MORE` or `UDP_CORK`. The parts wait in the sending process.

use wire::frame::largest_datagram;
use wire::tag::Flags;

use crate::socket::{Change, Socket};
use crate::sys::Result;
use crate::sys::errno::{EMSGSIZE, ENOBUFS};
use crate::sys::memory::Scratch;
use crate::sys::mutex::Mutex;
use crate::sys::user::Data;
use crate::table::plan::Plan;

/// The plan that the first part made, the bytes so far, and their number.
type Parts = (Plan, Scratch, usize);

/// Each with its socket's inode, oldest first. When all are taken the oldest is lost, its socket most likely closed.
static WAITING: Mutex<[Option<(u64, Parts)>; 16]> = Mutex::new([const { None }; 16]);

/// Adds a part, and returns the whole datagram unless there is `more` to come.
pub fn add(
    socket: &mut Socket,
    data: Data<'_>,
    more: bool,
    plan: impl FnOnce(&mut Socket) -> Result<Plan>,
) -> Result<Option<Parts>> {
    WAITING.with(|waiting| add_among(waiting, socket, data, more, plan))
}

fn add_among(
    waiting: &mut [Option<(u64, Parts)>],
    socket: &mut Socket,
    data: Data<'_>,
    more: bool,
    plan: impl FnOnce(&mut Socket) -> Result<Plan>,
) -> Result<Option<Parts>> {
    let inode = socket.fd.inode()?;
    let earlier = waiting.iter_mut().find_map(|slot| slot.take_if(|(owner, _)| *owner == inode));
    let (plan, mut bytes, len) = match earlier {
        Some((_, parts)) => parts,
        None => (plan(socket)?, Scratch::new(1 << 16)?, 0),
    };
    Change::of(socket).flag(Flags::HOLDS_PART, more).commit(socket)?;
    data.check()?;
    let total =
        Some(len.saturating_add(data.len())).filter(|&total| total <= largest_datagram(plan.header.flow.to.family()));
    data.copy_to(bytes.get_mut(len..total.ok_or(EMSGSIZE)?).ok_or(ENOBUFS)?);
    let parts = (plan, bytes, len + data.len());
    if !more {
        return Ok(Some(parts));
    }
    let gap = waiting.iter().position(Option::is_none).unwrap_or(0);
    let later = waiting.get_mut(gap..).ok_or(ENOBUFS)?;
    later.rotate_left(1);
    *later.last_mut().ok_or(ENOBUFS)? = Some((inode, parts));
    Ok(None)
}
