//! `swrap ls --watch`.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::fault;

const PERIOD: Duration = Duration::from_millis(500);

/// The rows and columns of the terminal.
pub fn size(terminal: impl AsRawFd) -> [usize; 2] {
    let mut size = [0_u16; 4];
    // SAFETY: the request stores a `winsize`, which is four of these.
    unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCGWINSZ, size.as_mut_ptr()) };
    [size[0], size[1]].map(|count| if count == 0 { usize::MAX } else { count.into() })
}

/// Draws over the last frame, so nothing flickers and no mode is left to undo when a signal ends us.
fn drawn(frame: &str) -> String {
    let ([rows, columns], lines) = (size(io::stdout()), frame.lines().count());
    let shown = if lines < rows { lines } else { rows.saturating_sub(2) };
    let more = (shown < lines).then(|| format!("and {} more lines", lines - shown));
    let line = |line: &str| format!("\x1b[2K{}\n", line.chars().take(columns).collect::<String>());
    format!("\x1b[H{}\x1b[J", frame.lines().take(shown).chain(more.as_deref()).map(line).collect::<String>())
}

/// Shows `view` whenever it changes, until the network is gone.
pub fn watch(network: &Path, view: impl Fn() -> Result<String>) -> Result<()> {
    let mut last = String::new();
    while network.exists() {
        let faults = fault::list(network).ok().filter(|faults| !faults.is_empty());
        // They go first, since a long list is cut short.
        let faults = faults.map(|faults| fault::table(&faults) + "\n").unwrap_or_default();
        let frame = match view() {
            Err(_) if !network.exists() => break,
            sockets => faults + &sockets?,
        };
        let text = if io::stdout().is_terminal() { drawn(&frame) } else { frame + "\n" };
        if text != last {
            io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())?;
            last = text;
        }
        thread::sleep(PERIOD);
    }
    Ok(())
}
