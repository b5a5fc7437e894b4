//! `swrap events`, and reading the events file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::thread;

use anyhow::{Context, Result, ensure};
use clap::Args;
use lab::events::{Ending, Event, Kind, Outcome, VERSION};
use lab::folder::Folder;

use crate::target::{self, Target};
use crate::{logs, table};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    lab: Target,
    /// Go on printing until the lab ends
    #[arg(short, long)]
    follow: bool,
    /// Print one JSON object on each line, for scripts
    #[arg(long)]
    json: bool,
}

pub struct Reader {
    file: BufReader<File>,
    shown: String,
    line: Vec<u8>,
    count: usize,
}

impl Reader {
    pub fn new(folder: &Folder) -> Result<Self> {
        let shown = folder.events().display().to_string();
        let file = File::open(folder.events()).with_context(|| format!("cannot read {shown}"))?;
        Ok(Self { file: BufReader::with_capacity(1 << 16, file), shown, line: Vec::new(), count: 0 })
    }

    /// The next event, with its line. `None` until a further whole line has been written.
    pub fn next(&mut self) -> Result<Option<(Event, &str)>> {
        if self.line.ends_with(b"\n") {
            self.line.clear();
        }
        self.file.read_until(b'\n', &mut self.line)?;
        if !self.line.ends_with(b"\n") {
            return Ok(None);
        }
        self.count += 1;
        let place = || format!("{}:{} is damaged", self.shown, self.count);
        let text = str::from_utf8(&self.line).with_context(place)?;
        let event: Event = serde_json::from_str(text).with_context(place)?;
        let is_newer = matches!(event.kind, Kind::Up { version } if version > VERSION);
        ensure!(!is_newer, "{} was written by a later release of swrap", self.shown);
        Ok(Some((event, text)))
    }
}

/// The time of day in UTC, to the millisecond.
pub fn clock(time: f64) -> String {
    let millis = (time * 1000.0) as u64;
    let seconds = millis / 1000;
    format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60, millis % 1000)
}

pub fn outcome_word(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Connected => "connected",
        Outcome::Refused => "refused",
        Outcome::TimedOut => "timed out",
        Outcome::Abandoned => "abandoned",
    }
}

/// The event's kind, and the rest in words.
pub fn describe(kind: &Kind) -> (&'static str, String) {
    match kind {
        Kind::Up { .. } => ("up", String::new()),
        Kind::Down { datagrams, unlisted } => {
            let sent: u64 = datagrams.values().copied().map(u64::from).sum();
            let more = (*unlisted > 0).then(|| format!(", and {unlisted} connections that are not listed"));
            ("down", format!("{sent} datagrams{}", more.unwrap_or_default()))
        }
        Kind::Start { command, .. } => ("start", command.join(" ")),
        Kind::Exit { process, status: Some(status), .. } => ("exit", format!("{} with status {status}", process.name)),
        Kind::Exit { process, signal, .. } => ("exit", format!("{} by signal {}", process.name, signal.unwrap_or(0))),
        Kind::Stop => ("stop", String::new()),
        Kind::Kill { signal } => ("kill", format!("with signal {signal}")),
        Kind::Restart => ("restart", String::new()),
        Kind::Pause => ("pause", String::new()),
        Kind::Unpause => ("unpause", String::new()),
        Kind::Poweroff => ("poweroff", String::new()),
        Kind::Publish { port, address } => ("publish", format!("port {port} at {address}")),
        Kind::Forward { port, address } => ("forward", format!("port {port} to {address}")),
        Kind::Fault { fault, words, seed, .. } => ("fault", format!("{fault}: {words} --seed {seed}")),
        Kind::Clear { fault, hits } => ("clear", format!("{fault}, after {hits} hits")),
        Kind::Dns { name, values, .. } if values.is_empty() => ("dns", format!("{name} is removed")),
        Kind::Dns { name, kind, values } => {
            ("dns", format!("{name} {} {}", kind.as_deref().unwrap_or("is"), values.join(", ")))
        }
        Kind::Connect { process, port, to, outcome, fault } => {
            let by = process.as_ref().map_or("a real caller".into(), |it| format!("{} ({})", it.name, it.pid));
            let cause = fault.map_or(String::new(), |fault| format!(", by fault {fault}"));
            ("connect", format!("{by} from port {port} to {to}: {}{cause}", outcome_word(*outcome)))
        }
        Kind::Close { port, to, sent, received, ending } => {
            let how = match ending {
                Ending::Closed => "closed",
                Ending::Reset => "reset",
                Ending::TimedOut => "timed out",
            };
            ("close", format!("port {port} to {to}: {how}, {sent} bytes sent and {received} received"))
        }
        Kind::Unknown => ("?", String::new()),
    }
}

pub fn show(options: &Options) -> Result<String> {
    let folder = options.lab.folder()?;
    let mut reader = Reader::new(&folder)?;
    let mut out = BufWriter::new(io::stdout().lock());
    loop {
        let goes_on = options.follow && target::live_network(&folder).is_some();
        while let Some((event, line)) = reader.next()? {
            if options.json {
                out.write_all(table::harmless_json(line).as_bytes())?;
            } else {
                let (kind, rest) = describe(&event.kind);
                let text =
                    format!("{}  {:12} {kind:8} {rest}", clock(event.time), event.host.as_deref().unwrap_or("-"));
                writeln!(out, "{}", table::plain(text.trim_end().as_bytes()))?;
            }
        }
        out.flush()?;
        if !goes_on {
            return Ok(String::new());
        }
        thread::sleep(logs::PERIOD);
    }
}
