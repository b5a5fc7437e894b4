//! Waiting for a lab's services to come up, and showing on a terminal which are waiting for what.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use lab::client::ask;
use lab::folder::Folder;
use lab::protocol::{Progress, Request, ServiceRow};

use crate::logs::Failure;
use crate::{parent, watch};

const PERIOD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Started,
    Ready,
}

/// What the service has yet to do.
fn lack(row: &ServiceRow, goal: Goal) -> Option<&str> {
    match &row.progress {
        Progress::Waiting(why) => Some(why),
        Progress::Starting(why) if goal == Goal::Ready => Some(why),
        _ => None,
    }
}

/// The lines at the bottom of the terminal, which are drawn over and in the end removed.
#[derive(Default)]
pub struct Board(Vec<String>);

impl Board {
    pub fn show(&mut self, rows: &[ServiceRow], goal: Goal) {
        let [height, width] = watch::size(io::stderr());
        let lines = rows.iter().filter_map(|row| Some(format!("{} {}", row.name, lack(row, goal)?)));
        let mut lines: Vec<String> = lines.map(|line| line.chars().take(width - 1).collect()).collect();
        let room = height.saturating_sub(2).min(20);
        if lines.len() > room + 1 {
            let more = lines.drain(room..).count();
            lines.push(format!("and {more} more"));
        }
        if io::stderr().is_terminal() && lines != self.0 {
            let text: String = lines.iter().map(|line| format!("\x1b[2m{line}\x1b[0m\n")).collect();
            eprint!("{}\x1b[J{text}", "\x1b[A".repeat(self.0.len()));
            self.0 = lines;
        }
    }

    pub fn clear(&mut self) {
        self.show(&[], Goal::Ready);
    }
}

/// The services that have failed, with the ends of their logs.
pub fn failure(rows: &[ServiceRow], folder: &Folder) -> Option<Failure> {
    let mut failure = None::<Failure>;
    for row in rows {
        if let Progress::Failed(why) = &row.progress {
            failure.get_or_insert_default().add(&format!("{} {why}", row.name), Some(folder), Some(row.host));
        }
    }
    failure
}

/// Gives the signal that has cut the wait short, if one has.
pub fn wait(network: &Path, folder: &Folder, goal: Goal) -> Result<Option<i32>> {
    let mut board = Board::default();
    loop {
        let rows: Vec<ServiceRow> = ask(network, &Request::Services)?;
        // Until the services are to be ready, only one that could not even start is a failure.
        let counts = |row: &ServiceRow| {
            matches!(row.progress, Progress::Failed(_)) && (goal == Goal::Ready || row.pid.is_none())
        };
        if let Some(failure) = rows.iter().any(counts).then(|| failure(&rows, folder)).flatten() {
            board.clear();
            return Err(failure.into());
        }
        board.show(&rows, goal);
        if rows.iter().all(|row| lack(row, goal).is_none()) {
            return Ok(None);
        }
        if let Some(signal) = parent::nap(PERIOD) {
            board.clear();
            return Ok(Some(signal));
        }
    }
}
