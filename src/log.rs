//! Log lines: each is formatted on the stack and goes to standard error in one write.

use core::fmt::{self, Write};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8};

use tracing::field::Field;
use tracing::{Dispatch, Event, Level, Metadata, Subscriber, span};
use wire::Buffer;
use wire::bytes::Escaped;

use crate::sys::{Fd, Result, environment, process, section};

static VERBOSITY: AtomicU8 = AtomicU8::new(0);

/// `log!(WARN, "bind", "format", ...)`. The level is tested first, so a disabled line never reaches `tracing`.
macro_rules! log {
    ($level:ident, $place:literal, $($message:tt)*) => {
        if $crate::log::wants(tracing::Level::$level) {
            $crate::log::emit(|| tracing::event!(target: $place, tracing::Level::$level, $($message)*));
        }
    };
}
pub(crate) use log;

pub fn set_verbosity(verbosity: u8) {
    VERBOSITY.store(verbosity, Relaxed);
}

#[inline]
pub fn wants(level: Level) -> bool {
    let needed = match level {
        Level::ERROR => 0,
        Level::WARN => 1,
        Level::TRACE => 3,
        _ => 2,
    };
    VERBOSITY.load(Relaxed) >= needed
}

#[cold]
#[inline(never)]
pub fn emit(event: impl FnOnce()) {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    // In a section, no handler can log while `tracing` registers the subscriber or a call site.
    section::run(|| {
        if !INSTALLED.swap(true, Relaxed) {
            let _ = tracing::dispatcher::set_global_default(Dispatch::new(Lines));
        }
        event();
    });
}

/// Shows a call's result in a log line.
pub struct Shown<'a, T>(pub &'a Result<T>);

impl<T> fmt::Display for Shown<'_, T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Ok(_) => out.write_str("ok"),
            Err(errno) => errno.fmt(out),
        }
    }
}

struct Lines;

impl Subscriber for Lines {
    fn event(&self, event: &Event<'_>) {
        const LONGEST: usize = 2048;
        let (about, mut line) = (event.metadata(), Buffer::<LONGEST>::new());
        let program = Escaped(environment::program());
        let _ = write!(line, "SWRAP_{}[{program} ({})] - {}: ", about.level(), process::id(), about.target());
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(line, "{value:?}"));
        line.truncate(LONGEST - 1);
        let _ = Fd::STDERR.write(line.put(b"\n"));
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    // The library opens no spans.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_non_zero_u64(core::num::NonZeroU64::MIN)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
