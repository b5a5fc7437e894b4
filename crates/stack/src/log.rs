//! Log lines. Each is formatted on the stack and goes to standard error in one write.

use core::fmt::{self, Write};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use wire::Buffer;
use wire::bytes::Escaped;

use crate::sys::{Fd, Result, environment, process, signal_free};

/// The least `SOCKET_WRAPPER_DEBUGLEVEL` that shows a line, and the line's label.
pub struct Level(u8, &'static str);

pub const ERROR: Level = Level(0, "ERROR");
pub const WARN: Level = Level(1, "WARN");
pub const DEBUG: Level = Level(2, "DEBUG");
pub const TRACE: Level = Level(3, "TRACE");

static VERBOSITY: AtomicU8 = AtomicU8::new(0);

/// `log!(WARN, "bind", "format", ...)`. The level is tested before any argument is worked out.
#[macro_export]
macro_rules! log_line {
    ($level:ident, $place:literal, $($message:tt)*) => {
        if $crate::log::wants($crate::log::$level) {
            $crate::log::apart(|| $crate::log::write($crate::log::$level, $place, format_args!($($message)*)));
        }
    };
}
pub use log_line as log;

pub fn set_verbosity(verbosity: u8) {
    VERBOSITY.store(verbosity, Relaxed);
}

#[inline]
pub fn wants(level: Level) -> bool {
    VERBOSITY.load(Relaxed) >= level.0
}

/// Keeps the making of a line off the caller's stack, and out of its code.
#[cold]
#[inline(never)]
pub fn apart(work: impl FnOnce()) {
    signal_free::run(work);
}

#[inline(never)]
pub fn write(level: Level, place: &str, message: fmt::Arguments<'_>) {
    const LONGEST: usize = 2048;
    let mut line = Buffer::<LONGEST>::new();
    let program = Escaped(environment::program());
    let _ = write!(line, "SWRAP_{}[{program} ({})] - {place}: {message}", level.1, process::id());
    line.truncate(LONGEST - 1);
    let _ = Fd::STDERR.write(line.put(b"\n"));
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
