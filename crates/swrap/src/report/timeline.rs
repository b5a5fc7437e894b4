//! The picture: a row for each host along time, with the faults above and across them.

use std::collections::BTreeMap;

use lab::protocol::HostState;

use super::run::{Fault, Row, Run, escaped};

const WIDTH: f64 = 1100.0;
/// The room for the hosts' names, and the width of one of their letters.
const LEFT: f64 = 130.0;
const LETTER: f64 = 6.6;
const RIGHT: f64 = WIDTH - 14.0;
const AXIS: f64 = 24.0;
const LANE: f64 = 19.0;
const MOST_LANES: usize = 8;
/// Failures that lie closer than this are one mark.
const MARK_STEP: f64 = 5.0;

struct Canvas {
    length: f64,
    top: f64,
    row_height: f64,
    svg: String,
}

/// The class that gives a fault its colour.
fn family(fault: &Fault) -> &'static str {
    match fault.words.split(' ').next() {
        Some("drop" | "refuse" | "reset") => "cut",
        _ => "slow",
    }
}

fn shortened(text: &str, room: f64) -> String {
    let most = (room / LETTER) as usize;
    if text.chars().count() <= most {
        text.into()
    } else {
        text.chars().take(most.saturating_sub(1)).chain(['…']).collect()
    }
}

/// Draws many small shapes as one element.
fn path(class: &str, outline: &str) -> String {
    if outline.is_empty() { String::new() } else { format!(r#"<path class="{class}" d="{outline}"/>"#) }
}

impl Canvas {
    fn x(&self, time: f64) -> f64 {
        (LEFT + (RIGHT - LEFT) * time / self.length).round()
    }

    fn span(&self, fault: &Fault) -> (f64, f64) {
        let start = self.x(fault.start);
        (start, (self.x(fault.end.map_or(self.length, |(time, _)| time)) - start).max(2.0))
    }

    fn axis(&mut self, bottom: f64) {
        let magnitude = 10_f64.powf((self.length / 10.0).log10().floor());
        let step = [1.0, 2.0, 5.0, 10.0]
            .map(|it| it * magnitude)
            .into_iter()
            .find(|step| self.length / step <= 12.0)
            .unwrap_or(1.0);
        let digits = (-magnitude.log10()).max(0.0).round() as usize;
        for time in (0..).map(|tick| f64::from(tick) * step).take_while(|&time| time <= self.length).take(14) {
            let x = self.x(time);
            self.svg += &format!(
                r#"<path class="grid" d="M{x} 18V{bottom}"/><text class="tick" x="{x}" y="12">{time:.digits$} s</text>"#
            );
        }
    }

    /// Puts each fault's label in the first lane that has room for it, and gives the height of the lanes.
    fn labels(&mut self, faults: &[Fault]) -> f64 {
        let mut free_from: Vec<f64> = Vec::new();
        for fault in faults {
            let (x, width) = self.span(fault);
            let lane = free_from.iter().position(|&free| free <= x).unwrap_or(free_from.len());
            if lane == MOST_LANES {
                continue;
            }
            let label = shortened(&format!("{}: {}", fault.id, fault.words), (WIDTH - x - 4.0).min(width.max(250.0)));
            free_from.resize(free_from.len().max(lane + 1), 0.0);
            free_from[lane] = x + width.max(label.chars().count() as f64 * LETTER + 10.0);
            let y = AXIS + lane as f64 * LANE;
            let title = escaped(&format!("fault {}: {}", fault.id, fault.words));
            self.svg += &format!(
                r#"<g><title>{title}</title><rect class="{} label" x="{x}" y="{y}" width="{width}" height="16" rx="3"/>"#,
                family(fault)
            );
            self.svg +=
                &format!(r#"<text class="fault" x="{}" y="{}">{}</text></g>"#, x + 4.0, y + 12.0, escaped(&label));
        }
        free_from.len() as f64 * LANE
    }

    /// The stretches in which a fault of each family names the host. Those that touch are joined.
    fn bands(&mut self, faults: &[Fault], row: &Row, y: f64) {
        for class in ["slow", "cut"] {
            let mut stretches: Vec<(f64, f64)> = Vec::new();
            let strikes =
                |fault: &&Fault| family(fault) == class && (fault.hosts.is_empty() || fault.hosts.contains(&row.name));
            for (x, width) in faults.iter().filter(strikes).map(|fault| self.span(fault)) {
                match stretches.last_mut().filter(|(_, end)| *end >= x) {
                    Some((_, end)) => *end = end.max(x + width),
                    None => stretches.push((x, x + width)),
                }
            }
            let outline: String =
                stretches.iter().map(|(x, end)| format!("M{x} {y}H{end}v{}H{x}", self.row_height)).collect();
            self.svg += &path(&format!("{class} band"), &outline);
        }
    }

    fn states(&mut self, row: &Row, middle: f64) {
        // Of the changes within one point, the last counts.
        let changes: BTreeMap<u64, HostState> =
            row.states.iter().map(|&(time, state)| (self.x(time) as u64, state)).collect();
        let ends = changes.keys().skip(1).copied().chain([RIGHT as u64]);
        let stretches: Vec<_> = changes.iter().zip(ends).collect();
        for state in [HostState::Running, HostState::Stopped, HostState::Paused, HostState::Off] {
            let own = stretches.iter().filter(|((_, it), _)| **it == state);
            self.svg += &path(
                &format!("state {}", state.word()),
                &own.map(|((x, _), end)| format!("M{x} {middle}H{end}")).collect::<String>(),
            );
        }
        if changes.is_empty() {
            self.svg += &path("state guest", &format!("M{LEFT} {middle}H{RIGHT}"));
        }
    }

    fn marks(&mut self, row: &Row, middle: f64) {
        let mut places: BTreeMap<u64, bool> = BTreeMap::new();
        for mark in &row.marks {
            *places.entry((self.x(mark.time) / MARK_STEP).round() as u64).or_default() |= mark.is_by_fault;
        }
        for (class, is_by_fault) in [("mark", false), ("mark struck", true)] {
            let own = places.iter().filter(|(_, it)| **it == is_by_fault).map(|(place, _)| *place as f64 * MARK_STEP);
            self.svg += &path(class, &own.map(|x| format!("M{x} {}l3 6h-6z", middle + 1.0)).collect::<String>());
        }
    }
}

pub fn draw(run: &Run) -> String {
    let row_height = if run.rows.len() > 16 { 18.0 } else { 32.0 };
    let mut canvas = Canvas { length: run.length.max(0.001), top: 0.0, row_height, svg: String::new() };
    canvas.top = AXIS + canvas.labels(&run.faults) + 4.0;
    let labels = std::mem::take(&mut canvas.svg);
    let bottom = canvas.top + row_height * run.rows.len() as f64;
    canvas.axis(bottom);
    for (index, row) in run.rows.iter().enumerate() {
        let y = canvas.top + row_height * index as f64;
        let middle = y + row_height / 2.0;
        canvas.bands(&run.faults, row, y);
        canvas.states(row, middle);
        canvas.marks(row, middle);
        let name = escaped(&shortened(&row.name, LEFT - 14.0));
        canvas.svg += &format!(r#"<text class="host" x="{}" y="{}">{name}</text>"#, LEFT - 10.0, middle + 4.0);
    }
    let label = "Each host's states, the faults and the failed connects, along time";
    format!(
        r#"<svg viewBox="0 0 {WIDTH} {}" role="img" aria-label="{label}">{}{labels}</svg>"#,
        bottom + 4.0,
        canvas.svg
    )
}
