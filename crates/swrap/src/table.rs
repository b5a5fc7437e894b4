//! Printing rows, as a table or as JSON. What they hold may come from any program, and must not act on a terminal.

use anyhow::Result;
use serde::Serialize;

/// Columns that are two spaces apart, under their heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let lines: Vec<[String; N]> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].len()).max().unwrap_or(0));
    let line = |cells: &[String; N]| {
        let padded: String =
            cells.iter().zip(widths).take(N - 1).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{padded}{}\n", cells[N - 1])
    };
    lines.iter().map(line).collect()
}

pub fn json(rows: &[impl Serialize]) -> Result<String> {
    // serde_json leaves DEL and the C1 controls as they are, and a terminal may act on those.
    let escape = |letter: char| {
        if letter.is_control() && letter != '\n' { format!("\\u{:04x}", u32::from(letter)) } else { letter.into() }
    };
    Ok(serde_json::to_string_pretty(rows)?.chars().map(escape).collect::<String>() + "\n")
}
