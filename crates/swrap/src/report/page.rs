//! The report's page around its picture.

use lab::folder::LogFiles;

use super::run::{MOST_STEPS, Run, Talk, escaped};
use super::timeline;
use crate::events::{clock, outcome_word};
use crate::logs;

const STYLE: &str = include_str!("style.css");
const MOST_ROWS: usize = 200;
/// The lines of log that the page has room for, and the most from one host.
const LOG_LINES: usize = 1000;
const LINES_FOR_EACH: usize = 30;
const LEGEND: [(&str, &str, &str); 8] = [
    ("state running", "M0 7h22", "running"),
    ("state paused", "M0 7h22", "paused"),
    ("state stopped", "M0 7h22", "stopped"),
    ("state off", "M0 7h22", "off"),
    ("cut band", "M0 0h22v14H0", "cut, refused or reset"),
    ("slow band", "M0 0h22v14H0", "other fault"),
    ("mark struck", "M11 3l4 8h-8z", "connect failed by a fault"),
    ("mark", "M11 3l4 8h-8z", "connect failed otherwise"),
];

fn size(bytes: u64) -> String {
    let units = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    units
        .iter()
        .find(|(unit, _)| bytes as f64 >= *unit)
        .map_or(format!("{bytes} B"), |(unit, word)| format!("{:.1} {word}", bytes as f64 / unit))
}

/// A table of plain texts. A heading that begins with `>` is that of numbers.
fn table<const N: usize>(headings: [&str; N], rows: impl ExactSizeIterator<Item = [String; N]>, most: usize) -> String {
    let line = |tag: &str, cells: [String; N]| {
        let cell = |(text, heading): (String, &str)| {
            format!("<{tag}{}>{}</{tag}>", if heading.starts_with('>') { " class=n" } else { "" }, escaped(&text))
        };
        format!("<tr>{}</tr>\n", cells.into_iter().zip(headings).map(cell).collect::<String>())
    };
    let more = rows
        .len()
        .checked_sub(most + 1)
        .map_or(String::new(), |more| format!("<p class=note>{} more are left out.</p>", more + 1));
    let body: String = rows.take(most).map(|cells| line("td", cells)).collect();
    format!("<table>{}{body}</table>{more}", line("th", headings.map(|heading| heading.trim_start_matches('>').into())))
}

fn faults(run: &Run) -> String {
    let rows = run.faults.iter().map(|fault| {
        let [end, hits] = fault
            .end
            .map_or(["the end".into(), String::new()], |(time, hits)| [format!("{time:.2} s"), hits.to_string()]);
        [fault.id.to_string(), fault.words.clone(), format!("{:.2} s", fault.start), end, hits, fault.seed.to_string()]
    });
    let headings = [">No.", "Fault", ">From", ">Until", ">Hits", ">Seed"];
    if run.faults.is_empty() { String::new() } else { format!("<h2>Faults</h2>{}", table(headings, rows, MOST_ROWS)) }
}

/// The pairs with the most trouble come first.
fn talks(run: &Run) -> String {
    let mut all: Vec<_> = run.talks.iter().collect();
    all.sort_by_key(|(pair, talk)| (std::cmp::Reverse((talk.failures() + talk.broken, talk.connected)), *pair));
    let rows = all.into_iter().map(|((row, to), talk)| {
        let failed: Vec<_> =
            talk.failed.iter().map(|(&outcome, count)| format!("{count} {}", outcome_word(outcome))).collect();
        let broken = if talk.broken == 0 { String::new() } else { talk.broken.to_string() };
        let [sent, received] = talk.bytes.map(size);
        [run.rows[*row].name.clone(), to.clone(), talk.connected.to_string(), failed.join(", "), broken, sent, received]
    });
    let headings = ["From", "To", ">Connected", "Failed", ">Reset or timed out", ">Sent", ">Received"];
    format!(
        "<h2>Who talked to whom</h2>{}",
        if run.talks.is_empty() {
            "<p class=note>Nobody made a connection.</p>".into()
        } else {
            table(headings, rows, MOST_ROWS)
        }
    )
}

fn steps(run: &Run) -> String {
    let rows = run
        .steps
        .iter()
        .map(|(time, host, kind, rest)| [format!("{time:.2} s"), host.clone(), (*kind).into(), rest.clone()]);
    let which = if run.steps.len() < MOST_STEPS { "Each step".into() } else { format!("The first {MOST_STEPS} steps") };
    format!(
        "<details><summary>{which} of the hosts and faults</summary>{}</details>",
        table([">Time", "Host", "Kind", ""], rows, MOST_STEPS)
    )
}

fn ends_of_logs(all: &[LogFiles]) -> String {
    let one = |log: &LogFiles| {
        let lines = logs::tail(log, LINES_FOR_EACH.min(LOG_LINES / all.len()));
        let text: String = lines.iter().map(|line| escaped(line) + "\n").collect();
        let open = if all.len() <= 8 && !lines.is_empty() { " open" } else { "" };
        format!("<details{open}><summary>{}</summary><pre>{text}</pre></details>\n", escaped(&log.name))
    };
    if all.is_empty() {
        String::new()
    } else {
        format!("<h2>The end of each log</h2>{}", all.iter().map(one).collect::<String>())
    }
}

fn summary(run: &Run) -> String {
    let sum = |of: fn(&Talk) -> u64| run.talks.values().map(of).sum::<u64>();
    let figures = [
        (run.rows.len() as u64, "hosts"),
        (run.faults.len() as u64, "faults"),
        (sum(|talk| talk.connected) + run.unlisted, "connections"),
        (sum(Talk::failures), "failed connects"),
        (sum(|talk| talk.broken), "reset or timed out"),
        (run.datagrams, "datagrams"),
    ];
    let item = |(count, what): (u64, &str)| {
        let what = what.strip_suffix('s').filter(|_| count == 1).unwrap_or(what);
        format!("<li><b>{count}</b> {what}</li>")
    };
    figures.map(item).concat()
}

pub fn page(run: &Run, logs: &[LogFiles]) -> String {
    let key = |(class, outline, what)| {
        format!(r#"<li><svg viewBox="0 0 22 14"><path class="{class}" d="{outline}"/></svg>{what}</li>"#)
    };
    let title = format!("A run of {:.1} s, from {} UTC", run.length, &clock(run.begun.unwrap_or(0.0))[..8]);
    let head = format!(
        r#"<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title><style>{STYLE}</style>"#
    );
    let top = format!(
        "<h1>{title}</h1><ul class=figures>{}</ul>{}<ul class=legend>{}</ul>",
        summary(run),
        timeline::draw(run),
        LEGEND.map(key).concat()
    );
    let rest = [steps(run), faults(run), talks(run), ends_of_logs(logs)].join("\n");
    format!("<!doctype html>\n<html lang=en><head>{head}</head><body>\n{top}\n{rest}</body></html>\n")
}
