//! Keeping the badge on, by which the lab knows a process's host. See `wire::badge`.

use stack::calls::{Arguments, Next};
use stack::ops::{Outcome, Stop};
use stack::raw;
use wire::Host;
use wire::badge::LabId;
use wire::variable::{self, DEFAULT_IFACE, LAB};

use crate::variables::inherited_value;

fn own() -> Option<u64> {
    let lab = LabId::parse(inherited_value(LAB.as_bytes())?)?;
    Some(lab.badge(inherited_value(DEFAULT_IFACE.as_bytes()).and_then(variable::host).unwrap_or(Host::FIRST)))
}

/// At each program's start, since its variables may name another host than its parent's.
pub fn wear() {
    if let Some(badge) = own() {
        let limit = [badge, libc::RLIM_INFINITY];
        // SAFETY: the limit is readable.
        let _ = unsafe { raw!(SYS_prlimit64, 0, libc::RLIMIT_LOCKS, limit.as_ptr(), 0) };
    }
}

/// `setrlimit` or `prlimit64` for the limit that is the badge. `pam_limits` resets them all. Linux ignores this one, so
/// nothing is lost when the change is left out.
#[cold]
pub fn keep(number: i64, [process, resource, _, old, ..]: Arguments, next: impl Next) -> Outcome<usize> {
    own().ok_or(Stop::PassThrough)?;
    Ok(if number == libc::SYS_prlimit64 { next([process, resource, 0, old, 0, 0])? } else { 0 })
}
