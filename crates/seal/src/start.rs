//! What every sealed process does before its program runs.

use stack::sys::runtime::Environment;

use crate::{badge, signals, trap, variables};

/// The stack has its runtime by now.
///
/// # Safety
/// `environment` is the process's first.
pub unsafe fn start(environment: Environment) {
    // SAFETY: as promised.
    unsafe { variables::remember(environment) };
    badge::wear();
    signals::start(trap::on_signal);
}
