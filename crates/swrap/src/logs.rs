//! `swrap logs`, and the end of a log in an error.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use std::{env, fmt, thread};

use anyhow::{Context, Result, ensure};
use clap::Args;
use lab::folder::{Folder, LogFiles};

use crate::table;
use crate::target::{self, Target};

/// How often a file is looked at for more.
pub const PERIOD: Duration = Duration::from_millis(50);
/// A longer line is shown in parts.
const LONGEST_LINE: usize = 1 << 20;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    lab: Target,
    /// Go on printing until the lab ends
    #[arg(short, long)]
    follow: bool,
    /// The hosts [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

/// Something has not come up, which gives status 1.
#[derive(Debug, Default)]
pub struct Failure(String);

impl Failure {
    /// Adds a line on what is wrong with `host`, and the end of its log.
    pub fn add(&mut self, complaint: &str, folder: Option<&Folder>, host: Option<u8>) {
        self.0 += &format!("swrap: {}\n", table::plain(complaint.as_bytes()));
        let logs = folder.and_then(|folder| folder.logs().ok()).unwrap_or_default();
        for log in logs.iter().filter(|log| Some(log.host) == host) {
            self.0.extend(tail(log, 15).iter().map(|line| format!("  {} | {line}\n", log.name)));
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Failure {}

/// The last lines of a log, as plain text.
pub fn tail(log: &LogFiles, count: usize) -> Vec<String> {
    const MOST_BYTES: u64 = 8 << 10;
    let mut bytes = Vec::new();
    for mut file in [&log.older, &log.newer].into_iter().filter_map(|path| File::open(path).ok()) {
        if file.metadata().is_ok_and(|it| it.len() > MOST_BYTES)
            && file.seek(SeekFrom::End(-(MOST_BYTES as i64))).is_ok()
        {
            bytes.clear();
        }
        let _ = file.take(MOST_BYTES).read_to_end(&mut bytes);
    }
    let lines: Vec<_> = bytes.split_inclusive(|&byte| byte == b'\n').collect();
    lines[lines.len().saturating_sub(count)..].iter().map(|line| table::plain(line)).collect()
}

/// How far one host's log has been read.
#[derive(Default)]
struct Cursor {
    file: Option<File>,
    /// A line that has no end yet.
    partial: Vec<u8>,
}

impl Cursor {
    /// Reads on, also past the moment at which the lab began a new file.
    fn read(&mut self, log: &LogFiles) -> io::Result<()> {
        let inode = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|it| it.ino());
        let is_replaced =
            self.file.as_ref().is_none_or(|file| inode(file.metadata()) != inode(fs::metadata(&log.newer)));
        if let Some(mut file) = self.file.take().or_else(|| File::open(&log.older).ok()) {
            file.read_to_end(&mut self.partial)?;
            self.file = Some(file);
        }
        if let (true, Ok(mut file)) = (is_replaced, File::open(&log.newer)) {
            file.read_to_end(&mut self.partial)?;
            self.file = Some(file);
        }
        Ok(())
    }
}

/// Prints what the logs have gained since the last look.
pub struct Printer {
    folder: Folder,
    /// `None` for all hosts.
    hosts: Option<Vec<u8>>,
    cursors: BTreeMap<u8, Cursor>,
}

impl Printer {
    pub fn new(folder: Folder, hosts: Option<Vec<u8>>) -> Self {
        Self { folder, hosts, cursors: BTreeMap::new() }
    }

    /// The last look prints unfinished lines too.
    pub fn print(&mut self, is_last: bool) -> Result<()> {
        const COLOURS: [u8; 10] = [36, 33, 32, 35, 34, 96, 93, 92, 95, 94];
        let mut logs = self.folder.logs().unwrap_or_default();
        logs.retain(|log| self.hosts.as_ref().is_none_or(|hosts| hosts.contains(&log.host)));
        let width = logs.iter().map(|log| log.name.len()).max().unwrap_or(0);
        let is_coloured = io::stdout().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let mut out = BufWriter::new(io::stdout().lock());
        for log in logs {
            let label = match format!("{:width$} | ", log.name) {
                _ if self.hosts.as_ref().is_some_and(|hosts| hosts.len() == 1) => String::new(),
                label if is_coloured => {
                    format!("\x1b[{}m{label}\x1b[0m", COLOURS[usize::from(log.host) % COLOURS.len()])
                }
                label => label,
            };
            let cursor = self.cursors.entry(log.host).or_default();
            cursor.read(&log)?;
            let whole = cursor.partial.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
            let ready =
                if is_last || cursor.partial.len() - whole > LONGEST_LINE { cursor.partial.len() } else { whole };
            for line in cursor.partial[..ready].split_inclusive(|&byte| byte == b'\n') {
                writeln!(out, "{label}{}", table::plain(line))?;
            }
            cursor.partial.drain(..ready);
        }
        Ok(out.flush()?)
    }
}

/// The hosts that `name` stands for. Once the lab has ended, only the logs' own names are left.
fn hosts_of(folder: &Folder, logs: &[LogFiles], name: &str) -> Result<Vec<u8>> {
    if let Some(network) = target::live_network(folder) {
        return Ok(target::hosts(&network, name)?.0.into_iter().collect());
    }
    let is_replica =
        |log: &LogFiles| log.name.rsplit_once('-').is_some_and(|(group, it)| group == name && it.parse::<u8>().is_ok());
    let is_named =
        |log: &&LogFiles| log.name.eq_ignore_ascii_case(name) || name.parse() == Ok(log.host) || is_replica(log);
    let hosts: Vec<_> = logs.iter().filter(is_named).map(|log| log.host).collect();
    ensure!(!hosts.is_empty(), "'{name}' is no host that has a log");
    Ok(hosts)
}

pub fn show(options: &Options) -> Result<String> {
    let folder = options.lab.folder()?;
    let logs = folder.logs().with_context(|| format!("cannot read the logs in {}", folder.0.display()))?;
    let hosts = options.names.iter().map(|name| hosts_of(&folder, &logs, name)).collect::<Result<Vec<_>>>()?;
    let mut printer = Printer::new(folder.clone(), (!hosts.is_empty()).then(|| hosts.concat()));
    while options.follow && target::live_network(&folder).is_some() {
        printer.print(false)?;
        thread::sleep(PERIOD);
    }
    printer.print(true).map(|()| String::new())
}
